"""The native vector environment of one cell an episode."""

from typing import Any

from gymnasium.vector import AutoresetMode

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.setup import CellSource, Setup
from d2d_gym.envs.simulator import Simulator
from d2d_gym.envs.vectorised import VectorisedEnv


class D2DVectorEnv(VectorisedEnv[Simulator]):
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
        super().__init__(Simulator, setup, num_envs, autoreset_mode, num_threads, render_mode)

    @property
    def cells(self) -> list[Cell]:
        """Each env's current cell."""
        return [self._current().cell(env) for env in range(self.num_envs)]
