"""What both exact solvers keep as they go: the best assignment so far, and the budget that tells them when to stop."""

import dataclasses
import math
import time

import numpy as np

from d2d_baselines._local_search import improve
from d2d_baselines._precision import magnitude, silent_terms
from d2d_baselines.fixed_power.coupling import is_plain_sum_of_rates
from d2d_gym import Cell, Outcome, solve
from d2d_gym.support.arrays import Ints

SLICE = 2000.0  # units of work between two looks at the clock
RELATIVE_GAP = 1e-8  # an optimum is proven once the bound is this near to it
_MOST_KICKS_AT_ONCE = 20


class Budget:
    """A limit on the clock, on counted work, or on both. Work alone gives the same result on every run.

    A unit of work is roughly a microsecond on a current desktop processor.
    """

    def __init__(self, time_limit_s: float | None, work_limit: float | None) -> None:
        self._start = time.perf_counter()
        self._time_limit_s = math.inf if time_limit_s is None else time_limit_s
        self._work_limit = math.inf if work_limit is None else work_limit
        self._work = 0.0

    def charge(self, work: float) -> None:
        """Count work that has been done."""
        self._work += work

    def seconds_left(self, share: float = 1.0) -> float:
        """Return the time until a share of the limit is used up."""
        return max(0.0, share * self._time_limit_s - (time.perf_counter() - self._start))

    def work_left(self, share: float = 1.0) -> float:
        """Return the work until a share of the limit is used up."""
        return max(0.0, share * self._work_limit - self._work)

    def lasts(self, share: float = 1.0) -> bool:
        """Return whether less than a share of the budget is used up."""
        return self.seconds_left(share) > 0 and self.work_left(share) > 0


class Incumbent:
    """The best assignment and the lowest upper bound so far.

    As in the kernels, each pair's silent term is taken off its term, in both `best` and `bound`.
    """

    def __init__(self, cell: Cell, start: Ints, budget: Budget) -> None:
        self._cell = cell
        self._budget = budget
        self.bound = math.inf
        self._keep(solve(cell, start))

    def _keep(self, outcome: Outcome[float]) -> None:
        """Make an outcome the best so far."""
        self.best, self._objective, self._magnitude = outcome, outcome.objective, magnitude(outcome)
        if len(silent := silent_terms(self._cell)):
            outcome.term[self._cell.config.num_channels :] -= silent
            self.best = dataclasses.replace(outcome, objective=float(outcome.channel_objective.sum()))

    def upper_bound(self) -> float:
        """Return the bound on the objective with its silent terms."""
        return self._objective + (0.0 if self.closed() else self.bound - self.best.objective)

    def closed(self) -> bool:
        """Return whether the best assignment meets the bound."""
        return self.bound <= self.best.objective + RELATIVE_GAP * self._size()

    def _size(self, weight_of_losses: float = 1.0) -> float:
        """Return what tolerances are relative to: the objective itself, unless penalties and prices cancel it.

        The size never exceeds the sum of the sizes of the true terms, however large the silent terms are.
        """
        losses = -float(np.minimum(self.best.term, 0.0).sum())
        return min(max(self.best.objective + losses, weight_of_losses * losses), self._magnitude)

    def kick(self, numbers: range, share: float) -> None:
        """Run local search with these perturbations, within a share of the budget."""
        work = self._work_of_a_kick()
        batch = max(1, min(_MOST_KICKS_AT_ONCE, int(20_000 / work)))
        for first in numbers[::batch]:
            if not self._budget.lasts(share):
                break
            kicks = range(first, min(first + batch, numbers.stop))
            self._consider(improve(self._cell, self.best.assignment, kicks))
            self._budget.charge(work * len(kicks))

    def _work_of_a_kick(self) -> float:
        config = self._cell.config
        channels, pairs = config.num_channels, config.num_pairs
        if is_plain_sum_of_rates(self._cell):
            return pairs * (pairs + 30) * (config.num_choices + 2) / 60
        crowd = np.bincount(self.best.channel)[self.best.channel].mean()  # the size of the average pair's package
        return float((channels + pairs) * (1 + pairs / channels) * (1 + crowd) / 2 * config.num_levels)

    def _consider(self, assignment: Ints | None) -> None:
        if assignment is not None:
            outcome = solve(self._cell, assignment)
            if outcome.objective > self._objective:
                self._keep(outcome)
