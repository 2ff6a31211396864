"""The native vector environment of one cell an episode."""

from typing import Any

from gymnasium.vector import AutoresetMode

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.keywords import CellSource, Setup
from d2d_gym.envs.one_shot.simulator import OneShotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv


class D2DVectorEnv(NativeVectorEnv[OneShotSimulator]):
    """`num_envs` copies of `D2DChannelAuctionEnv`, with the trajectories that `SyncVectorEnv` would give.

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
        cells: CellSource | None = None,
        **settings: Any,
    ) -> None:
        setup = Setup.of(action_mode, observation, config, cells, **settings)
        super().__init__(OneShotSimulator, setup, num_envs, autoreset_mode, num_threads, render_mode)

    @property
    def cells(self) -> list[Cell]:
        """Each env's current cell."""
        return [self._current().cell(env) for env in range(self.num_envs)]
