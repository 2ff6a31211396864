"""The native vector environment of the one-shot ids."""

from typing import Any

from gymnasium.vector import AutoresetMode, VectorEnv

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.keywords import CellSource, Setup
from d2d_gym.envs.one_shot.simulator import OneShotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv


class D2DVectorEnv(NativeVectorEnv[OneShotSimulator], VectorEnv[Any, Any, Any]):  # skrl looks at the direct bases alone
    """`num_envs` copies of `D2DChannelAuctionEnv`, with the trajectories that `SyncVectorEnv` would give.

    Args:
        num_envs: How many. A batch that cannot fit in memory is refused at once.
        autoreset_mode: Any of Gymnasium's three.
        num_threads: By default one for every 32 envs, up to the number of cores or a container's CPU quota.
        action_mode: As for `D2DChannelAuctionEnv`, like `observation`, `config`, `cells` and the `settings`.
        render_mode: None, "rgb_array" or "ansi".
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
        """Each env's current drop."""
        return [self._current().cell(env) for env in range(self.num_envs)]
