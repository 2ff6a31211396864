"""Train BenchMARL's MAPPO, with a GRU in each pair, and put it into a table: python benchmarl_mappo.py [FRAMES]"""

import sys
import tempfile

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import GruConfig, MlpConfig
from tensordict import TensorDict
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

import d2d_bench
from d2d_gym.multiagent import D2DSlotsParallelEnv

ENV_ID = "D2DBattery-v0"
NUM_ENVS = 10
FRAMES_PER_BATCH = 1000  # a frame is one slot of one env


class D2DTask(PettingZooClass):
    """A slotted id as a task of BenchMARL. `name` is the id, and `config` holds any changed settings."""

    def make_env(self):
        return D2DSlotsParallelEnv(self.name, reward="team", **self.config)

    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        def make():
            # With `seed`, all envs would play the same episodes. BenchMARL has seeded torch, so each draws its own.
            own_seed = int(torch.randint(2**32, ()))
            return PettingZooWrapper(self.make_env(), return_state=True, seed=own_seed, device=device)

        return make

    def max_steps(self, env):
        return self.make_env().dynamics.num_slots

    def supports_discrete_actions(self):
        return True

    def supports_continuous_actions(self):
        return False

    def has_render(self, env):
        return False

    def info_spec(self, env):
        return None

    @staticmethod
    def env_name():
        return "d2d_gym"


class PairsPolicy:
    """BenchMARL's policy as a function of PettingZoo's observations. `evaluate` calls `reset` before each episode."""

    def __init__(self, experiment):
        self.network = experiment.policy
        self.fresh_memory = experiment.test_env.reset()["pair"].exclude("observation", "info").zero_()
        self.reset()

    def reset(self):
        self.memory = self.fresh_memory.clone()
        self.is_first = True

    def state_dict(self):  # for the checksum in results.json
        return dict(self.network.named_parameters())

    def __call__(self, observations):
        rows = torch.stack([torch.as_tensor(row) for row in observations.values()])
        step = TensorDict(pair=self.memory.set("observation", rows), is_init=torch.tensor([self.is_first]))
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            step = self.network(step)
        self.memory = step.get(("next", "pair"), self.memory)  # a network with no memory gives no "next"
        self.is_first = False
        return dict(zip(observations, step["pair", "action"], strict=True))


def train(task, frames, folder, seed=0):
    """Return the experiment after about this many frames of training."""
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = frames
    config.lr = 1e-3
    config.on_policy_n_envs_per_worker = NUM_ENVS
    config.on_policy_collected_frames_per_batch = min(frames, FRAMES_PER_BATCH)
    config.on_policy_minibatch_size = min(frames, 500)
    config.on_policy_n_minibatch_iters = 4
    config.evaluation = False
    config.loggers = []
    config.create_json = False
    config.save_folder = folder
    experiment = Experiment(
        task=task,
        algorithm_config=MappoConfig.get_from_yaml(),
        model_config=GruConfig.get_from_yaml(),
        critic_model_config=MlpConfig.get_from_yaml(),
        seed=seed,
        config=config,
    )
    experiment.run()
    return experiment


if __name__ == "__main__":
    frames = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    with tempfile.TemporaryDirectory() as folder:
        policy = PairsPolicy(train(D2DTask(ENV_ID, {}), frames, folder))
    print(d2d_bench.evaluate({"MAPPO": policy}, ENV_ID, episodes=30))
