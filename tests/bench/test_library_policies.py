"""Policies as other libraries leave them: under PettingZoo's wrappers, with tensors, or with inputs of their own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3 import PPO

from d2d_bench import EVALUATION_SEEDS, Entry, PolicyFailedWarning, evaluate
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from tests.helpers import BATTERY, DELAYED, SMALL, V2X


class WithIndex(BaseParallelWrapper):
    """Adds each pair's number to its row, shifts its choice, and drops the options of `reset`."""

    def observation_space(self, agent):
        return gym.spaces.Box(-99, 99, (self.env.observation_space(agent).shape[0] + 1,))

    def rows(self, seen):
        return {agent: np.append(row, np.float32(n)) for n, (agent, row) in enumerate(seen.items())}

    def reset(self, seed=None, options=None):
        seen, infos = self.env.reset(seed=seed)
        return self.rows(seen), infos

    def step(self, actions):
        seen, *rest = self.env.step({agent: (x + 1) % self.action_space(agent).n for agent, x in actions.items()})
        return self.rows(seen), *rest


def scores(policy, env_id, **settings):
    report = evaluate({"mine": policy}, env_id, 2, settings=settings, bound=False, references=False)
    return report.per_cell("mine", "objective")[0].tolist()


def by_hand(env, choose):
    found = []
    for seed in EVALUATION_SEEDS[:2]:
        seen, _ = env.reset(seed=seed)
        while env.agents:
            seen, *_, infos = env.step({agent: choose(row) for agent, row in seen.items()})
        found.append(infos["pair_0"]["objective"])
    return pytest.approx(found, rel=1e-12)


def model_for(env):
    pair = gym.Env()
    pair.observation_space, pair.action_space = env.observation_space("pair_0"), env.action_space("pair_0")
    return PPO("MlpPolicy", pair, seed=0)


@pytest.mark.parametrize(
    ("kind", "env_id", "settings"),
    [
        (D2DParallelEnv, SMALL, {}),
        (D2DSlotsParallelEnv, DELAYED, {"num_slots": 3}),
        (D2DSlotsParallelEnv, V2X, {"num_slots": 3}),
    ],
)
def test_pettingzoo_wrappers_play_as_in_training(kind, env_id, settings):
    env = WithIndex(kind(env_id, **settings))
    model = model_for(env)

    def choose(row):
        return model.predict(row, deterministic=True)[0]

    expected = by_hand(env, choose)
    with pytest.raises(ValueError, match="give them as `wrappers`"):
        scores(model, env_id, **settings)
    for policy in (model, choose):
        for wrappers in (WithIndex, env):
            assert scores(Entry(policy, wrappers=wrappers), env_id, **settings) == expected


def test_the_training_env_brings_its_observation_and_its_rounds():
    def choose(row):
        return int(abs(row.sum()) * 100) % 4

    env = WithIndex(D2DSlotsParallelEnv(BATTERY, observation="local_history", num_slots=3))
    assert scores(Entry(choose, wrappers=env), BATTERY, num_slots=3) == by_hand(env, choose)
    env = WithIndex(D2DParallelEnv(SMALL, rounds=2))
    assert scores(Entry(choose, wrappers=env), SMALL) == by_hand(env, choose)


def test_pettingzoo_wrappers_that_do_not_fit_are_explained():
    env = WithIndex(D2DParallelEnv(SMALL))
    with pytest.raises(ValueError, match="under these PettingZoo wrappers a pair has Discrete"):
        scores(Entry(model_for(env), wrappers=[WithIndex, WithIndex]), SMALL)
    with pytest.raises(ValueError, match="Give them as functions"):
        scores(Entry(model_for(env), wrappers=env), SMALL, num_pairs=3)
    with pytest.raises(ValueError, match="must wrap a D2DSlotsParallelEnv"):
        scores(Entry(model_for(env), wrappers=env), BATTERY)


def test_a_librarys_own_policy_is_told_what_it_got_and_what_to_write():
    class Actor(torch.nn.Module):
        def forward(self, batch):
            return batch.obs.argmax()

    class Classifier:
        def predict(self, observation):
            return np.zeros(2, int)

    told = r"this Actor was given .* a NumPy array of shape \(\d+,\).* function of PettingZoo's dict of `observations`"
    for policy, message in (Actor(), told), (Classifier(), r"predict must return \(action, state\)"):
        with pytest.warns(PolicyFailedWarning, match=message):
            evaluate({"mine": policy}, BATTERY, 1, settings={"num_slots": 2}, bound=False, references=False)
    with pytest.raises(TypeError, match="write a function of one pair's `row`"):
        scores(object(), SMALL)


@pytest.mark.parametrize("env_id", [SMALL, BATTERY])
def test_tensors_of_integers_are_actions(env_id):
    settings = {"num_pairs": 3} | ({"num_slots": 2} if env_id == BATTERY else {})
    one, ones = torch.tensor(1), torch.ones(3, dtype=torch.int32)
    expected = scores(lambda cell: [1, 1, 1], env_id, **settings)
    for policy in (lambda cell: ones, lambda cell: list(ones), lambda observation: one, lambda row: one):
        assert scores(policy, env_id, **settings) == expected
    pairs = (D2DSlotsParallelEnv if env_id == BATTERY else D2DParallelEnv)(env_id, **settings)
    assert by_hand(pairs, lambda _: one) == expected
    for env, action in (gym.make(env_id, **settings), one), (gym.make_vec(env_id, 3, **settings), ones):
        env.reset(seed=0)
        reward = env.step(action)[1]
        env.reset(seed=0)
        np.testing.assert_array_equal(reward, env.step(action.tolist())[1])
        for wrong in (action.float().requires_grad_(), action.bool()):
            with pytest.raises(TypeError, match="integer"):
                env.step(wrong)


def test_a_tensor_is_an_action_on_any_id():
    assert scores(lambda observation: torch.tensor(1), "CartPole-v1") == scores(lambda observation: 1, "CartPole-v1")
