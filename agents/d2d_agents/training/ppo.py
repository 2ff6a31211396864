"""Recipes on Stable-Baselines3's PPO, which learn from the reward alone."""

from pathlib import Path
from typing import Any, ClassVar

from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from d2d_agents.sb3.models import described, save_model
from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import Recipe
from d2d_baselines.toolkit import WITH_PACKETS
from d2d_gym.support import seeds


class PPORecipe(Recipe):
    """Collects one rollout at a time from `envs`. `options` are the keywords of `PPO`."""

    def __init__(self, plan: RunPlan, device: str, policy: Any, envs: VecEnv, **options: Any) -> None:
        super().__init__(plan, device)
        self._envs = envs
        self.model = PPO(policy, envs, seed=plan.seed, device=device, **options)
        self.model.set_logger(Logger(None, []))

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(self) -> dict[str, float]:
        self.model.learn(1, reset_num_timesteps=False)
        logged = self.model.logger.name_to_value.items()
        return {name.removeprefix("train/"): float(value) for name, value in logged if name.startswith("train/")}

    def save_checkpoint(self, folder: Path) -> None:
        save_model(folder / "checkpoint.zip", self.model)

    def restore(self, folder: Path) -> None:
        if (path := folder / "checkpoint.zip").exists():  # its pickles are not read, so its classes may have moved
            self.model.num_timesteps = described(path)["num_timesteps"]
            self.model.set_parameters(str(path), device=self.device)
        self._envs.seed(seeds.training(self.plan.seed)[self.steps])  # a resumed run goes on with new episodes

    def close(self) -> None:
        self._envs.close()


class StockPPO(PPORecipe):
    """An MLP on the default observation."""

    DEFAULT_STEPS = 2_000_000
    _NUM_ENVS = 256
    _OPTIONS: ClassVar[dict[str, Any]] = {
        "gamma": 1.0,  # the rewards add up to the objective
        "batch_size": 256,
    }

    def __init__(self, plan: RunPlan, device: str) -> None:
        options = {"n_steps": plan.config.num_pairs} | self._OPTIONS  # by default a rollout is one episode of each env
        envs = D2DVecEnv(plan.env_id, self._NUM_ENVS, **plan.env_keywords)
        super().__init__(plan, device, "MlpPolicy", envs, **options)

    def policy(self) -> PPO:
        return self.model

    def save_best(self, folder: Path, info: dict[str, Any]) -> Path:
        return save_model(folder / "best.zip", self.model)


class StockSlotPPO(StockPPO):
    """An MLP on the default observation of a slotted id, with a short horizon."""

    SUPPORTS = WITH_PACKETS
    DEFAULT_STEPS = 1_000_000
    _OPTIONS: ClassVar[dict[str, Any]] = {
        "gamma": 0.9,  # most of a choice's effect is its own reward
        "gae_lambda": 0.5,  # later rewards are mostly the noise of the fading
        "n_steps": 24,  # a rollout covers the horizon of that discount, and not a whole episode
        "batch_size": 512,
        "n_epochs": 3,  # new steps cost less than further passes over old ones
        "learning_rate": 1e-3,
    }
