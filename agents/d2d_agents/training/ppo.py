"""The two recipes that learn from the reward alone, with Stable-Baselines3's PPO."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from d2d_agents import storage
from d2d_agents.agent import Agent, check_size
from d2d_agents.network import needs_general
from d2d_agents.policy import EquivariantPolicy
from d2d_agents.training.cell_task import CellTask, config_for
from d2d_agents.training.recipe import Plan, Task, register_recipe
from d2d_agents.vec_env import D2DVecEnv
from d2d_gym import ENV_IDS, Cell, D2DVectorEnv
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.support.atomic import atomic_write


@register_recipe
class StockPPO:
    """An MLP on the default observation, with SB3's defaults but for γ = 1 and batches that suit many envs."""

    NAME: ClassVar[str] = "mlp"
    TASK: ClassVar[type[Task]] = CellTask
    ENV_IDS: ClassVar[tuple[str, ...]] = ENV_IDS
    DEFAULT_FOR: ClassVar[tuple[str, ...]] = ()
    DEFAULT_STEPS: ClassVar[int] = 2_000_000
    _POLICY: ClassVar[Any] = "MlpPolicy"
    _ENVS: ClassVar[dict[str, Any]] = {"num_envs": 256}
    _OPTIONS: ClassVar[dict[str, Any]] = {"batch_size": 256}

    def __init__(self, plan: Plan, folder: Path, device: str) -> None:
        self._folder, self._checkpoint = folder, folder / "checkpoint.zip"
        envs = self._envs(plan)
        if self._checkpoint.exists():
            self._model = PPO.load(self._checkpoint, envs, device=device)
        else:
            self._model = PPO(self._POLICY, envs, seed=plan.seed, device=device, **self._options(plan))
        self._model.set_logger(Logger(None, []))
        envs.seed(seeds.training(plan.seed)[self.steps])  # a resumed run goes on with new cells

    def _envs(self, plan: Plan) -> VecEnv:
        source = {"cells": plan.training_cells} if plan.cells else {"config": config_for(plan)}
        return D2DVecEnv(ENV_IDS[0], **self._ENVS, **source)

    def _options(self, plan: Plan) -> dict[str, Any]:
        return {"gamma": 1.0, "n_steps": config_for(plan).num_pairs, **self._OPTIONS}

    @property
    def steps(self) -> int:
        """How many env steps it has learned from."""
        return self._model.num_timesteps

    def learn(self) -> dict[str, float]:
        """Collect one episode from each env and learn from them."""
        self._model.learn(1, reset_num_timesteps=False)
        logged = self._model.logger.name_to_value
        return {
            name.removeprefix("train/"): float(value) for name, value in logged.items() if name.startswith("train/")
        }

    def objectives(self, cases: Sequence[Cell]) -> Floats:
        """Return the objective of one deterministic pass on each cell."""
        envs = D2DVectorEnv(len(cases), config=cases[0].config)
        observation, info = envs.reset(options={"cell": cases})
        for _ in range(envs.config.num_pairs):
            observation, _, _, _, info = envs.step(self._model.predict(observation, deterministic=True)[0])
        return np.asarray(info["objective"])

    def save_checkpoint(self) -> None:
        """Write SB3's checkpoint."""
        self._save(self._checkpoint)

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write SB3's checkpoint under the name that `evaluate` looks for."""
        return self._save(self._folder / "best.zip")

    def _save(self, path: Path) -> Path:
        with atomic_write(path) as file:
            self._model.save(file)  # type: ignore[arg-type]
        return path

    def close(self) -> None:
        """Close the envs."""
        if self._model.env is not None:
            self._model.env.close()


@register_recipe
class NetworkPPO(StockPPO):
    """Our network, which also chooses the order of the pairs."""

    NAME: ClassVar[str] = "ppo"
    DEFAULT_STEPS: ClassVar[int] = 60_000
    _POLICY: ClassVar[Any] = EquivariantPolicy
    _ENVS: ClassVar[dict[str, Any]] = {"num_envs": 32, "action_mode": "auction"}
    _OPTIONS: ClassVar[dict[str, Any]] = {"batch_size": 32, "n_epochs": 2, "gae_lambda": 0.8}

    def __init__(self, plan: Plan, folder: Path, device: str) -> None:
        check_size(config_for(plan))
        super().__init__(plan, folder, device)

    def _options(self, plan: Plan) -> dict[str, Any]:
        return super()._options(plan) | {"policy_kwargs": {"general": needs_general(config_for(plan))}}

    def _agent(self, info: dict[str, Any] | None = None) -> Agent:
        assert isinstance(self._model.policy, EquivariantPolicy)
        return Agent(self._model.policy.network, info)

    def objectives(self, cases: Sequence[Cell]) -> Floats:
        """Return the objective of one deterministic pass on each cell."""
        return self._agent().roll_out(cases)[1]

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the network alone, which then runs at any size."""
        storage.save(path := self._folder / "best.safetensors", self._agent(info))
        return path
