"""The cells of a comparison."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

from d2d_gym import Cell, Config
from d2d_gym.support import checks, seeds
from d2d_gym.toolkit import CellSource, Setup, config_of, settings_of


@dataclasses.dataclass(frozen=True)
class Suite:
    """The first cells of an id's evaluation seeds, or a user's own cells, whose "seeds" are their indices."""

    env_id: str
    config: Config
    seeds: tuple[int, ...]
    own_cells: Mapping[int, Cell] | None = None

    @classmethod
    def of(
        cls,
        env_id: str,
        episodes: int | None = None,
        settings: Mapping[str, Any] | None = None,
        cells: CellSource | None = None,
    ) -> Self:
        """Check the arguments of `evaluate`."""
        config = config_of(env_id, **settings or {})
        if cells is None:
            available, own = seeds.EVALUATION, None
        else:
            physics = {name: value for name, value in settings_of(env_id).items() if not name.startswith("num_")}
            setup = Setup.of(cells=cells, **physics | dict(settings or {}))
            config, available, own = setup.config, range(len(setup.cells)), dict(enumerate(setup.cells))
        count = len(available) if episodes is None else checks.integer("episodes", episodes, 1, len(available))
        return cls(env_id, config, tuple(available[:count]), own)

    @property
    def is_standard(self) -> bool:
        """Whether these are the id's own cells, unchanged."""
        return self.own_cells is None and self.config == config_of(self.env_id)

    def cell(self, seed: int) -> Cell:
        """Return one cell."""
        return Cell.sample(self.config, seed) if self.own_cells is None else self.own_cells[seed]

    def part(self, chosen: Iterable[int]) -> Self:
        """Return the suite of some of the seeds."""
        kept = tuple(chosen)
        own = None if self.own_cells is None else {seed: self.own_cells[seed] for seed in kept}
        return dataclasses.replace(self, seeds=kept, own_cells=own)
