"""One network for many settings: imitation of local search over a spread of sizes and physics."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from d2d_agents import storage
from d2d_agents.network import Network, generalised
from d2d_agents.training.cell_task import CellTask, objectives_of, training_cells
from d2d_agents.training.imitation import Batch, Imitation
from d2d_agents.training.recipe import Plan, Task, register_recipe
from d2d_agents.training.spread import draw_config
from d2d_agents.training.teacher import Teacher, searched
from d2d_baselines import auction
from d2d_gym import Cell
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of

START = "D2DAuctionDense-v0/imitation"
_VALIDATED = ("D2DAuctionDense-v0", "D2DAuctionAsPrinted-v0", "D2DPower-v0", "D2DUrban-v0")
_CELLS, _STATES = 16, 4  # of a lesson, and of each cell in one visit
_NEW_LESSONS, _OLD_LESSONS = 6, 18  # of a round
_OWN_EVERY = 8  # one lesson in so many is on the run's own setting


class Trial:
    """Validation cells of one config."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        self.cells = cells

    @functools.cached_property
    def _references(self) -> tuple[float, float]:
        return objectives_of(auction, self.cells).mean(), objectives_of(searched, self.cells).mean()

    def gap_closed(self, objectives: Floats) -> float:
        """Return the share of the teacher's lead over the auction that these results have, or 1 if it has none."""
        low, high = self._references
        return float((objectives.mean() - low) / (high - low)) if high > low else 1.0


class BroadTask(CellTask):
    """Validates on the run's own setting and on other ids. Their objectives differ, so the score is gap closed."""

    CEILING: ClassVar[str | None] = "teacher"
    DEFAULT_CASES: ClassVar[int] = 24
    KEEP_LAST: ClassVar[bool] = True  # so few cells show progress, but would choose a policy by luck

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        chosen = seeds.VALIDATION[: plan.validation_cells]
        configs = [config for config in map(config_of, _VALIDATED) if config != self.cases[0].config]
        self.cases = [Trial(self.cases), *(Trial([Cell.sample(config, seed) for seed in chosen]) for config in configs)]

    def references(self) -> dict[str, float]:
        """Return the ends of the scale."""
        return {"auction": 0.0, "teacher": 1.0}


@register_recipe
class Broad(Imitation):
    """Starts from the weights of `START`. Each round adds a few lessons and goes back to many earlier ones."""

    NAME: ClassVar[str] = "broad"
    TASK: ClassVar[type[Task]] = BroadTask
    DEFAULT_FOR: ClassVar[tuple[str, ...]] = ()
    DEFAULT_STEPS: ClassVar[int] = 480_000

    def _first_network(self) -> Network:
        return generalised(storage.load(START).network)

    def _new_teacher(self) -> Teacher:
        return Teacher(searched, self._lesson)

    @property
    def _steps_per_round(self) -> int:
        return (_NEW_LESSONS + _OLD_LESSONS) * _CELLS * _STATES

    def _learning_rate(self, done: float, rounds: int) -> float:
        return 1.5e-3 * min(0.02 + done / 3, 1, 5 * (1 - done / rounds))

    def _lesson(self, number: int) -> list[Cell]:
        turn, place = divmod(number, _OWN_EVERY)
        if place == 0:
            return training_cells(self._plan, range(turn * _CELLS, (turn + 1) * _CELLS))
        config = draw_config(np.random.default_rng([self._plan.seed, number, 1]))
        from_the_end = seeds.training(self._plan.seed)[::-1]
        return [Cell.sample(config, seed) for seed in from_the_end[number * _CELLS : (number + 1) * _CELLS]]

    def _batches(self, generator: np.random.Generator) -> list[Batch]:
        known = (self._round + 1) * _NEW_LESSONS
        new = range(known - _NEW_LESSONS, known)
        lessons = [*new, *generator.integers(known // 3, known, _OLD_LESSONS).tolist()]
        for number in (*lessons, *range(known, known + _NEW_LESSONS)):
            self._teacher.order(number)
        batches = []
        for number in lessons:
            # Early states count most when there are few passes.
            shares = ((np.arange(_STATES) + generator.random()) / _STATES) ** 1.5
            stops = (shares * self._teacher.collect(number).shape[1]).astype(int).tolist()
            batches += self._play(number, stops, generator)
        return batches

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the gap closed on each trial."""
        roll_out = super().objectives
        return np.array([trial.gap_closed(roll_out(trial.cells)) for trial in cases])

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the agent, with the record of the weights that it started from."""
        return super().save_best(info | {"start": storage.load(START).info})
