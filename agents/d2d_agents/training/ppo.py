"""Recipes on Stable-Baselines3's PPO, which learn from the reward alone."""

from pathlib import Path
from typing import Any, ClassVar

from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from d2d_agents.sb3.models import described, save_model
from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import Recipe, register_recipe
from d2d_gym import ENV_IDS, SLOT_ENV_IDS
from d2d_gym.support import seeds


class PPORecipe(Recipe):
    """Collects one rollout at a time from `envs`. `options` are the keywords of `PPO`."""

    def __init__(self, plan: RunPlan, device: str, policy: Any, envs: VecEnv, **options: Any) -> None:
        super().__init__(plan, device)
        self._envs, self.model = envs, PPO(policy, envs, seed=plan.seed, device=device, **options)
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


@register_recipe
class StockPPO(PPORecipe):
    """An MLP on the default observation. In slots its horizon is short: most of a choice's effect is its own reward."""

    NAME = "mlp"
    ENV_IDS: ClassVar[tuple[str, ...]] = (*ENV_IDS, *SLOT_ENV_IDS)

    def __init__(self, plan: RunPlan, device: str) -> None:
        options: dict[str, Any] = {"gamma": 1.0, "n_steps": plan.config.num_pairs, "batch_size": 256}
        if plan.task.slotted:
            options = {"gamma": 0.9, "gae_lambda": 0.5, "n_steps": 24, "batch_size": 512}
            options |= {"n_epochs": 3, "learning_rate": 1e-3}
        super().__init__(plan, device, "MlpPolicy", D2DVecEnv(plan.env_id, 256, **plan.env_keywords), **options)

    @classmethod
    def default_steps(cls, env_id: str) -> int:
        return 1_000_000 if env_id in SLOT_ENV_IDS else 2_000_000

    def policy(self) -> PPO:
        return self.model

    def save_best(self, folder: Path, info: dict[str, Any]) -> Path:
        return save_model(folder / "best.zip", self.model)
