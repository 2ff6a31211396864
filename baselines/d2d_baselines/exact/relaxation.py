"""The linear relaxation of set partitioning, on HiGHS.

Choose at most one package for each channel, so that each pair is in exactly one package. A pair that can be silent may
also be in no package. There is a row for each channel, and then a row for each pair.
"""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from d2d_baselines.exact.incumbent import Budget
from d2d_baselines.exact.pricing import Package
from d2d_gym.support.arrays import Bools, Floats, Ints

_STATUS = highspy.HighsModelStatus
_OPTIONS: dict[str, Any] = {"output_flag": False, "parallel": "off", "presolve": "off"}

if hasattr(os, "register_at_fork"):
    # A forked child does not inherit the threads of HiGHS's pool, and would wait for ever on any task that HiGHS gave
    # them. Each thread has a pool of its own, which starts again on demand.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))

# The relaxation has many optimal duals. Covering each pair a little less than once picks the duals with the highest
# prices, which prune the search for packages several times better. Any prices give a valid bound.
_TILT = 1e-5
_PRIMAL_SIMPLEX = 4


def new_highs(**options: Any) -> Any:
    """Return an empty linear programme that solves quietly, on one thread."""
    highs = highspy.Highs()
    for name, value in (_OPTIONS | options).items():
        highs.setOptionValue(name, value)
    return highs


class Rows(NamedTuple):
    """What all relaxations of one drop share."""

    idle: Floats  # [channel]: its value with no pair
    silence: Ints  # [pair]: a choice that silences it, or -1
    scale: float  # the objective that HiGHS sees as 1

    def of(self, column: Package) -> list[int]:
        """Return the rows that a column covers."""
        return [column.channel, *(len(self.idle) + pair for pair in column.pairs)]


class Relaxation:
    """A linear programme that restarts from its last basis. All its results are in units of the objective."""

    def __init__(self, rows: Rows, budget: Budget, cover: float = 1.0, **options: Any) -> None:
        self.rows = rows
        self._budget = budget
        self.columns: list[Package] = []
        self._highs = new_highs(dual_feasibility_tolerance=1e-9, **options)
        lower = np.concatenate([np.full(len(rows.idle), -math.inf), np.where(rows.silence < 0, cover, -math.inf)])
        upper = np.concatenate([np.ones(len(rows.idle)), np.full(len(rows.silence), cover)])
        nothing = np.empty(0, np.int32)
        self._highs.addRows(len(lower), lower, upper, 0, nothing, nothing, np.empty(0))

    def extend(self, columns: Sequence[Package], most: float = math.inf) -> None:
        """Add columns, each with a weight from 0 to `most`."""
        covered, count = list(map(self.rows.of, columns)), len(columns)
        starts = np.cumsum([0, *map(len, covered)], dtype=np.int32)
        entries = np.fromiter(itertools.chain.from_iterable(covered), np.int32)
        cost = np.array([self.rows.idle[column.channel] - column.value for column in columns]) / self.rows.scale
        bounds = np.zeros(count), np.full(count, most)
        self._highs.addCols(count, cost, *bounds, len(entries), starts[:-1], entries, np.ones(len(entries)))
        self.columns += columns

    def allow(self, indices: Ints, allowed: Bools) -> None:
        """Set the upper bound of each column in `indices` to 1 if it is `allowed`, and otherwise to 0."""
        self._highs.changeColsBounds(len(indices), indices.astype(np.int32), np.zeros(len(indices)), allowed * 1.0)

    def solve(self, share: float, floor: float = -math.inf) -> float | None:
        """Return the value, -inf if it cannot exceed the floor, or None if a share of the budget ends first."""
        highs, idle = self._highs, float(self.rows.idle.sum())
        highs.setOptionValue("time_limit", highs.getRunTime() + self._budget.seconds_left(share))
        highs.setOptionValue("objective_bound", (idle - floor) / self.rows.scale)
        highs.run()
        info, status, size = highs.getInfo(), highs.getModelStatus(), len(self.columns)
        self._budget.charge(200 + size / 2 + max(0, info.simplex_iteration_count) * (15 + size / 100))
        if status in (_STATUS.kOptimal, _STATUS.kModelEmpty):  # empty if all pairs are silent
            return idle - self.rows.scale * float(info.objective_function_value)
        return -math.inf if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound) else None

    def row_duals(self) -> Floats:
        """Return each row's dual: by how much the objective would rise for each unit added to the row's bound."""
        return np.asarray(-self.rows.scale * np.array(self._highs.getSolution().row_dual))

    def weights_and_costs(self) -> tuple[Floats, Floats]:
        """Return each column's weight and its reduced cost, which is the least cost of raising that weight to 1."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value), self.rows.scale * np.array(solution.col_dual)

    def assignment(self) -> Ints | None:
        """Return the choices of the columns with over half weight, or None if they omit a pair that must send."""
        assignment = self.rows.silence.copy()
        for index in np.flatnonzero(np.array(self._highs.getSolution().col_value) > 0.51).tolist():
            assignment[list(self.columns[index].pairs)] = self.columns[index].choices
        return assignment if assignment.min() >= 0 else None


class Duals(NamedTuple):
    """A solution of the linear relaxation, in units of the objective."""

    prices: Floats  # [pair]
    thresholds: Floats  # [channel]: the profit of its best package so far

    @property
    def value(self) -> float:
        """A bound on the objective, if no package beats its channel's threshold."""
        return float(self.prices.sum() + self.thresholds.sum())

    def shortfalls(self, columns: Iterable[Package]) -> Floats:
        """Return for each column the least by which an assignment with that column falls short of `value`."""
        prices, thresholds = self.prices.tolist(), self.thresholds.tolist()
        return np.array([thresholds[c.channel] + sum(prices[pair] for pair in c.pairs) - c.value for c in columns])


class Master(Relaxation):
    """The relaxation over the packages found so far, whose duals are the prices for finding more."""

    def __init__(self, rows: Rows, budget: Budget) -> None:
        super().__init__(rows, budget, 1 - _TILT, simplex_strategy=_PRIMAL_SIMPLEX)
        self.lowest_prices = np.where(rows.silence < 0, -math.inf, 0.0)
        self._known: set[tuple[int, tuple[int, ...], tuple[int, ...]]] = set()

    def add(self, columns: Iterable[Package]) -> int:
        """Add the columns that are new, and return how many those are."""
        keyed = {(column.channel, column.pairs, column.choices): column for column in columns}
        new = {key: column for key, column in keyed.items() if key not in self._known}
        self._known.update(new)
        if new:
            self.extend(list(new.values()))
        return len(new)

    def relax(self, share: float) -> Duals | None:
        """Solve the relaxation, or return None if a share of the budget runs out first."""
        if self.solve(share) in (None, -math.inf):
            return None
        channel_duals, prices = np.split(self.row_duals(), [len(self.rows.idle)])
        return Duals(
            prices=np.maximum(prices, self.lowest_prices),
            thresholds=self.rows.idle + np.maximum(channel_duals, 0.0),
        )
