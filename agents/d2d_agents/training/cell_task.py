"""The task of the ids with one cell and one assignment: drawn cells, or a user's own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from d2d_agents.training.recipe import Plan
from d2d_agents.training.teacher import Solver, exact
from d2d_baselines import auction
from d2d_gym import Cell, Config, solve
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import DRAWING_FIELDS, CellSource, Setup, config_of, settings_of


def own_cells(env_id: str, source: CellSource, settings: Mapping[str, Any]) -> tuple[Cell, ...]:
    """Return a user's cells under the id's physics and objective, and the user's changes to those."""
    physics = {name: value for name, value in settings_of(env_id).items() if name not in DRAWING_FIELDS}
    return Setup.of(cells=source, **physics | dict(settings)).cells


def config_for(plan: Plan) -> Config:
    """Return the config of a run's cells."""
    return plan.cells[0].config if plan.cells else config_of(plan.env_id, **plan.settings)


def training_cells(plan: Plan, numbers: range) -> list[Cell]:
    """Return a run's training cells of these numbers. A user's own come round again."""
    if own := plan.training_cells:
        return [own[number % len(own)] for number in numbers]
    config, block = config_for(plan), seeds.training(plan.seed)
    return [Cell.sample(config, block[number]) for number in numbers]


def objectives_of(solver: Solver, cells: Iterable[Cell]) -> Floats:
    """Return the objective that a solver reaches on each cell."""
    return np.array([solve(cell, solver(cell)).objective for cell in cells])


class CellTask:
    """Validates between the auction and the exact solver, on the validation seeds or the last of a user's cells."""

    CEILING: ClassVar[str | None] = "optimum"
    DEFAULT_CASES: ClassVar[int] = 200
    KEEP_LAST: ClassVar[bool] = False

    def __init__(self, plan: Plan) -> None:
        config, count = config_for(plan), plan.validation_cells
        self.cases: Sequence[Any] = plan.cells[-count:] or [Cell.sample(config, s) for s in seeds.VALIDATION[:count]]

    @staticmethod
    def checked_settings(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's changes to an id, checked and tidied."""
        config = config_of(env_id, **settings)
        return {name: getattr(config, name) for name in settings}

    def references(self) -> dict[str, float]:
        """Return the mean objective of the auction and of the exact solver."""
        solvers: dict[str, Solver] = {"auction": auction, "optimum": exact}
        return {name: float(objectives_of(solver, self.cases).mean()) for name, solver in solvers.items()}
