"""The recipes that train a network over slots with Stable-Baselines3's PPO."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv

from d2d_agents import storage
from d2d_agents.slots.direct.agent import CentralAgent, DirectAgent, LocalAgent
from d2d_agents.slots.direct.envs import CentralEnvs, LocalEnvs
from d2d_agents.slots.direct.policy import PairsBuffer, PairsPolicy
from d2d_agents.slots.task import SlotTask, slot_settings_for
from d2d_agents.training.ppo import StockPPO
from d2d_agents.training.recipe import Plan, Task, register_recipe
from d2d_agents.vec_env import D2DVecEnv
from d2d_gym import SLOT_ENV_IDS, D2DSlotsVectorEnv
from d2d_gym.support.arrays import Floats

_SLOTS, _MINIBATCHES, _VALIDATED_AT_ONCE = 50, 16, 100
_LEARNING_RATE = 3e-3  # it falls to 0 over the second half of a run, as does the entropy bonus


@register_recipe
class SlotPPO(StockPPO):
    """An MLP on the default observation, with a short horizon: most of a choice's effect shows in its own reward."""

    TASK: ClassVar[type[Task]] = SlotTask
    ENV_IDS: ClassVar[tuple[str, ...]] = SLOT_ENV_IDS
    DEFAULT_STEPS: ClassVar[int] = 1_000_000

    def __init__(self, plan: Plan, folder: Path, device: str) -> None:
        self._config, self._dynamics = slot_settings_for(plan)
        self._total_steps = plan.steps
        super().__init__(plan, folder, device)

    def _envs(self, plan: Plan) -> VecEnv:
        return D2DVecEnv(plan.env_id, **self._ENVS, **plan.settings)

    def _options(self, plan: Plan) -> dict[str, Any]:
        return {"gamma": 0.9, "gae_lambda": 0.5, "n_steps": 24, "batch_size": 512, "n_epochs": 3, "learning_rate": 1e-3}

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the objective of the deterministic policy on each trace."""
        return self._play(self._model, cases)

    def _play(self, policy: PPO | DirectAgent, cases: Sequence[Any], **interface: Any) -> Floats:
        settings, objectives = {"config": self._config, "num_threads": 1, **interface, **self._dynamics.to_dict()}, []
        for first in range(0, len(cases), _VALIDATED_AT_ONCE):
            traces = cases[first : first + _VALIDATED_AT_ONCE]
            envs, ended = D2DSlotsVectorEnv(len(traces), **settings), np.zeros(1, bool)
            observation, info = envs.reset(options={"trace": traces})
            while not ended.any():
                observation, _, ended, _, info = envs.step(policy.predict(observation, deterministic=True)[0])
            objectives.append(info["objective"])
        return np.concatenate(objectives)


class PairsPPO(SlotPPO):
    """Each pair's choice is a step, which earns what the pair adds to the slot's objective."""

    _POLICY: ClassVar[Any] = PairsPolicy
    _AGENT: ClassVar[type[DirectAgent]]
    _CELLS: ClassVar[int]
    _ENTROPY_BONUS: ClassVar[float]

    def _size(self) -> dict[str, Any]:
        return {"caps": [cap_w / self._config.circuit_power_w for cap_w in self._config.power_caps_w]}

    def _options(self, plan: Plan) -> dict[str, Any]:
        pairs = self._config.num_pairs
        return {
            "gamma": 0.7 if self._dynamics.charge_range is None else 1.0,  # only a battery remembers for long
            "gae_lambda": 0.6,
            "n_steps": _SLOTS,
            "n_epochs": 2,
            "batch_size": self._CELLS * _SLOTS // _MINIBATCHES * pairs,
            "policy_kwargs": {"kind": self._AGENT.NETWORK, "size": self._size()},
            "rollout_buffer_class": PairsBuffer,
            "rollout_buffer_kwargs": {"num_pairs": pairs},
        }

    def learn(self) -> dict[str, float]:
        """Play some slots of each episode and learn from them."""
        share = min(1.0, 2 * (1 - self.steps / self._total_steps))
        self._model.lr_schedule = ConstantSchedule(share * _LEARNING_RATE)
        self._model.ent_coef = share * self._ENTROPY_BONUS
        return super().learn()

    def _agent(self, info: dict[str, Any] | None = None) -> DirectAgent:
        assert isinstance(self._model.policy, PairsPolicy)
        return self._AGENT(self._model.policy.network, info)

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the objective of the deterministic policy on each trace."""
        agent = self._agent()
        return self._play(agent, cases, **agent.env_settings)

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the network without its critic."""
        storage.save(path := self._folder / "best.safetensors", self._agent(info))
        return path


@register_recipe
class CentralPPO(PairsPPO):
    """The network at the eNB."""

    NAME: ClassVar[str] = "ppo"
    DEFAULT_STEPS: ClassVar[int] = 2_750_000
    _AGENT: ClassVar[type[DirectAgent]] = CentralAgent
    _CELLS, _ENTROPY_BONUS = 32, 0.02

    def _size(self) -> dict[str, Any]:
        trust = self._dynamics.correlation ** (2 * self._dynamics.report_delay)
        return super()._size() | {"trust": trust, "rounds": 4 if self._config.power_caps_w else 6}  # caps make it dear

    def _envs(self, plan: Plan) -> VecEnv:
        return CentralEnvs(self._config, self._dynamics, self._CELLS, self._size()["trust"])


@register_recipe
class LocalPPO(PairsPPO):
    """One network that every pair runs on its own measurements, trained in the PettingZoo env."""

    NAME: ClassVar[str] = "local"
    DEFAULT_STEPS: ClassVar[int] = 1_000_000
    _AGENT: ClassVar[type[DirectAgent]] = LocalAgent
    _CELLS, _ENTROPY_BONUS = 16, 0.005

    def _envs(self, plan: Plan) -> VecEnv:
        return LocalEnvs(self._config, self._dynamics, self._CELLS)

    def _options(self, plan: Plan) -> dict[str, Any]:
        options = super()._options(plan)
        options["policy_kwargs"]["hints"] = 4, self._config.num_channels
        return options
