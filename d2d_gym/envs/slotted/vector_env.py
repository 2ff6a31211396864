"""The native vector environment over slots."""

from typing import Any

from gymnasium.vector import AutoresetMode

from d2d_gym.config import Config
from d2d_gym.envs.slotted.keywords import SlotSetup, TraceSource
from d2d_gym.envs.slotted.simulator import SlotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv
from d2d_gym.kernels.radio import CHARGE
from d2d_gym.kernels.workspace import TERM
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Floats


class D2DSlotsVectorEnv(NativeVectorEnv[SlotSimulator]):
    """`num_envs` copies of `D2DSlotsEnv`, with the trajectories that `SyncVectorEnv` would give.

    It takes that env's keywords, an `autoreset_mode` and `num_threads` (by default all cores).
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
        setup = SlotSetup.of_slots(action_mode, observation, config, traces, render_mode=render_mode, **settings)
        super().__init__(SlotSimulator, setup, num_envs, autoreset_mode, num_threads, render_mode)
        self.dynamics = setup.dynamics

    @property
    def views(self) -> list[SlotView]:
        """What an allocator may know in each env."""
        return [self._current().view(env) for env in range(self.num_envs)]

    @property
    def charges(self) -> Floats:
        """The charge that is left, of shape (num_envs, D)."""
        return self._current().state.pair_state[..., CHARGE].copy()

    @property
    def terms(self) -> Floats:
        """Each UE's term of the objective in the last slot that each env played, of shape (num_envs, K + D)."""
        return self._current().state.last_ues[:, TERM].copy()
