"""The native vector environment over slots."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from d2d_gym.config import Config
from d2d_gym.envs.keywords import Setup, TraceSource
from d2d_gym.envs.slotted.simulator import SlotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv
from d2d_gym.kernels.radio import CHARGE, PAYLOAD
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Floats


class D2DSlotsVectorEnv(
    NativeVectorEnv[SlotSimulator], VectorEnv[Any, Any, Any]
):  # skrl looks at the direct bases alone
    """`num_envs` copies of `D2DSlotsEnv`, with the trajectories that `SyncVectorEnv` would give.

    Args:
        num_envs: As for `D2DVectorEnv`, like `autoreset_mode`, `num_threads` and `render_mode`.
        action_mode: As for `D2DSlotsEnv`, like `observation`, `config`, `traces` and the `settings`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        action_mode: str = "sequential",
        observation: str | None = None,
        render_mode: str | None = None,
        config: Config | None = None,
        traces: TraceSource | None = None,
        **settings: Any,
    ) -> None:
        setup = Setup.of_slots(action_mode, observation, config, traces, render_mode=render_mode, **settings)
        super().__init__(SlotSimulator, setup, num_envs, autoreset_mode, num_threads, render_mode)

    @property
    def dynamics(self) -> Dynamics:
        """The settings of the slots, which cannot change."""
        return self._simulator.dynamics

    @property
    def views(self) -> list[SlotView]:
        """What an allocator may know in each env."""
        return [self._current().view(env) for env in range(self.num_envs)]

    @property
    def charges(self) -> Floats:
        """The charge that is left, of shape (num_envs, D)."""
        return self._current().state.pair_state[..., CHARGE].copy()

    @property
    def payloads(self) -> Floats:
        """The payload that is left, as in `SlotView`, of shape (num_envs, D)."""
        return self._current().state.pair_state[..., PAYLOAD].copy()

    @property
    def terms(self) -> Floats:
        """Each UE's term of the objective in the last slot that each env played, of shape (num_envs, K + D)."""
        return np.array(self._before_autoreset.get("terms", self._current().terms()))

    @property
    def pair_rewards(self) -> Floats:
        """Each env's `D2DSlotsEnv.pair_rewards`, of shape (num_envs, D). A reset within the step does not lose them."""
        return np.array(self._before_autoreset.get("pair_rewards", self._current().pair_rewards()))

    def _last_step(self) -> dict[str, Any]:
        return super()._last_step() | {"terms": self.terms, "pair_rewards": self.pair_rewards}
