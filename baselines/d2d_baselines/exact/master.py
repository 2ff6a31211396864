"""Set partitioning on HiGHS: choose at most one package for each channel, so that each pair is in exactly one.

A pair that can be silent may also be in none.
"""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from d2d_baselines.exact.budget import Budget
from d2d_baselines.exact.pricing import Column
from d2d_gym.support.arrays import Floats, Ints

_WORK_PER_NODE = 20_000
# The relaxation has many optimal duals. Covering each pair a little less than once picks those with the highest
# prices, which prune the search for packages several times better.
_TILT = 1e-5
_SOLVED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kModelEmpty  # empty if all pairs are silent

if hasattr(os, "register_at_fork"):
    # A forked child would wait for ever on the threads of HiGHS's pool, which it does not inherit. Each thread has a
    # pool of its own, which starts again on demand.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class Duals(NamedTuple):
    """A solution of the linear relaxation, in units of the objective."""

    prices: Floats  # [pair]
    thresholds: Floats  # [channel]: the profit of its best package so far

    @property
    def value(self) -> float:
        """A bound on the objective, if no package beats its channel's threshold."""
        return float(self.prices.sum() + self.thresholds.sum())


class Master:
    """The columns so far, and their relaxation, which restarts from its last basis."""

    def __init__(self, idle: Floats, silence: Ints, scale: float, budget: Budget) -> None:
        """Take each empty channel's value, and for each pair a choice that silences it, or -1."""
        self._idle, self._silence, self._scale, self._budget = idle, silence, scale, budget
        self._lowest_prices = np.where(silence < 0, -math.inf, 0.0)
        self.columns: list[Column] = []
        self._known: set[tuple[int, tuple[int, ...], tuple[int, ...]]] = set()
        self._lp = self._new_problem(1 - _TILT, presolve="off", simplex_strategy=4, dual_feasibility_tolerance=1e-9)

    def add(self, columns: Iterable[Column]) -> int:
        """Add the columns that are new, and return how many those are."""
        new = list({column[:3]: column for column in columns if column[:3] not in self._known}.values())
        self._known.update(column[:3] for column in new)
        self.columns += new
        self._add_to(self._lp, new)
        return len(new)

    def relax(self, share: float) -> Duals | None:
        """Solve the relaxation, or return None if a share of the budget runs out first."""
        self._lp.setOptionValue("time_limit", self._lp.getRunTime() + self._budget.seconds_left(share))
        self._lp.run()
        self._budget.charge(200 + max(0, self._lp.getInfo().simplex_iteration_count) * (5 + len(self.columns) / 100))
        if self._lp.getModelStatus() not in _SOLVED:
            return None
        channel_duals, prices = np.split(-self._scale * np.array(self._lp.getSolution().row_dual), [len(self._idle)])
        return Duals(np.maximum(prices, self._lowest_prices), self._idle + np.maximum(channel_duals, 0.0))

    def relaxed_assignment(self) -> Ints | None:
        """Return the relaxation's whole columns, if the pairs that they leave out can be silent."""
        return self._assignment(self._lp, self.columns)

    def best_partition(self, columns: Sequence[Column]) -> tuple[Ints | None, bool]:
        """Return the best assignment found among the columns, and whether none of them is better."""
        nodes = int(min(self._budget.work_left() / _WORK_PER_NODE, 2**30))
        problem = self._new_problem(1.0, mip_rel_gap=0.0, mip_abs_gap=1e-8, mip_max_nodes=nodes)
        self._add_to(problem, columns)
        problem.changeColsIntegrality(
            len(columns), np.arange(len(columns), dtype=np.int32), np.ones(len(columns), np.uint8)
        )
        problem.setOptionValue("time_limit", self._budget.seconds_left())
        problem.run()
        self._budget.charge(_WORK_PER_NODE * max(1, problem.getInfo().mip_node_count))
        return self._assignment(problem, columns), problem.getModelStatus() in _SOLVED

    def _new_problem(self, cover: float, **options: Any) -> Any:
        problem: Any = highspy.Highs()
        for name, value in {"output_flag": False, "parallel": "off", **options}.items():
            problem.setOptionValue(name, value)
        lower = np.concatenate([np.full(len(self._idle), -math.inf), np.where(self._silence < 0, cover, -math.inf)])
        upper = np.concatenate([np.ones(len(self._idle)), np.full(len(self._silence), cover)])
        nothing = np.empty(0, np.int32)
        problem.addRows(len(lower), lower, upper, 0, nothing, nothing, np.empty(0))
        return problem

    def _add_to(self, problem: Any, columns: Sequence[Column]) -> None:
        channels, count = len(self._idle), len(columns)
        rows = [[column.channel, *(channels + pair for pair in column.pairs)] for column in columns]
        starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
        entries = np.fromiter(itertools.chain.from_iterable(rows), np.int32)
        cost = np.array([self._idle[column.channel] - column.value for column in columns]) / self._scale
        bounds = np.zeros(count), np.full(count, math.inf)
        problem.addCols(count, cost, *bounds, len(entries), starts[:-1], entries, np.ones(len(entries)))

    def _assignment(self, problem: Any, columns: Sequence[Column]) -> Ints | None:
        assignment = self._silence.copy()
        for index in np.flatnonzero(np.array(problem.getSolution().col_value) > 0.99).tolist():
            assignment[list(columns[index].pairs)] = columns[index].choices
        return assignment if assignment.min() >= 0 else None
