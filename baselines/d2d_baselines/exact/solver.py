"""Column generation, and then branch and bound over all columns that matter."""

import math

import numpy as np

from d2d_baselines._heuristics import first_bids
from d2d_baselines.exact.incumbent import RELATIVE_GAP, Budget, Incumbent
from d2d_baselines.exact.partition import best_partition
from d2d_baselines.exact.pricing import Package, Pricer
from d2d_baselines.exact.relaxation import Duals, Master, Rows
from d2d_gym import Cell, solve_batch
from d2d_gym.kernels.packages import PAIR_POWER, PAIR_TERM
from d2d_gym.support.arrays import Ints

MAX_COLUMNS = 200_000  # limits the memory
_MOST_PAIRS_TO_BOUND = 200  # with more pairs, even the highest prices leave too much to search
# Inexact searches for columns, tried in this order before an exact search: the work for each channel, and the haste.
_HASTY = (
    (25.0, 1.0),
    (1000.0, 0.7),
)
_KNOWN_PER_ROW = 4  # for each row, so many of the known columns with the least shortfall join every search
_FIRST_PER_ROW = 2.5  # for each row, so many of the known columns lie within the first width of `close_gap`
_FIRST_NODES = 25  # the most nodes of the first branch and bound in `close_gap`
_GROWTH = 1.5  # the factor by which its width and its number of nodes grow from one search to the next
_PRICING_SHARE = 0.75  # the share of the budget that may be used up when column generation ends
_BOUNDING_SHARE = 0.85  # the share that may be used up when `tighten_bound` ends


class Solver(Incumbent):
    """Solves any drop, as set partitioning over the channels' packages."""

    def __init__(self, cell: Cell, start: Ints, budget: Budget) -> None:
        super().__init__(cell, start, budget)
        market = first_bids(cell)
        self._idle = market.channel_objective
        self._centre = market.offers[:, PAIR_TERM].max(axis=0)  # at these prices, no pair has a surplus anywhere
        self.bound = float(self._idle.sum() + self._centre.sum())
        silent = market.offers[:, PAIR_POWER] == 0
        silence = np.where(silent.any(axis=0), silent.argmax(axis=0), -1)
        self._pricer = Pricer(cell, budget)
        self._master = Master(Rows(idle=self._idle, silence=silence, scale=self._size(1e-6) / 100 or 1.0), budget)

    @property
    def _slack(self) -> float:
        """By how much a new column must beat a channel's threshold."""
        return self._size() * RELATIVE_GAP / (4 * len(self._idle))

    def prove(self, kicks: range) -> None:
        """Solve the relaxation. Unless it proves the best assignment, make the perturbations in `kicks`, and branch."""
        if self._cell.config.num_choices == 1:
            self.bound = self.best.objective
            return
        duals = self.generate_columns()
        if not self.closed():
            self.kick(kicks, share=0.8)
        if duals is None:
            self.tighten_bound()
        elif not self.closed():
            self.close_gap(duals)

    def generate_columns(self) -> Duals | None:
        """Solve the relaxation over all packages. Return duals that no package beats, or None if the budget ends."""
        share = _PRICING_SHARE if self._cell.config.num_pairs <= _MOST_PAIRS_TO_BOUND else 0.5
        self._master.add(self._columns_of_best())
        while len(self._master.columns) < MAX_COLUMNS and (duals := self._master.relax(share)):
            if not any(self._price(duals, share, work, haste)[0] for work, haste in _HASTY):
                self._consider(self._master.assignment())
                added, proven = self._price(duals, share)
                if proven and (not added or self.closed()):
                    return proven
            if not self._budget.lasts(share):
                break
        return None

    def _price(
        self, duals: Duals, share: float, work: float = math.inf, haste: float = 0.0
    ) -> tuple[int, Duals | None]:
        """Search every channel. Return how many columns are new and, if all searches ended, duals that none beats."""
        findings = [
            self._pricer.best(channel, duals.prices, threshold, work=work, share=share, haste=haste)
            for channel, threshold in enumerate((duals.thresholds + self._slack).tolist())
        ]
        valid = Duals(prices=duals.prices, thresholds=np.array([found.bound for found in findings]))
        self.bound = min(self.bound, valid.value)
        added = self._master.add(column for found in findings for column in found.columns)
        return added, valid if all(found.complete for found in findings) else None

    def tighten_bound(self) -> None:
        """Lower the prices step by step toward what each pair adds to the best assignment, while searches still end.

        Searches that are cut short bound little, and high prices keep them short.
        """
        assignment, pairs = self.best.assignment, self._cell.config.num_pairs
        if not self._budget.lasts(_BOUNDING_SHARE) or pairs > _MOST_PAIRS_TO_BOUND:
            return
        without = solve_batch(self._cell, np.where(np.eye(pairs), -1, assignment)).channel_objective.cumsum(1)[:, -1]
        marginal = np.maximum(self.best.objective - without, self._master.lowest_prices)
        for weight in (0.6, 0.45, 0.3, 0.2, 0.1, 0.05):
            prices = marginal + weight * (self._centre - marginal)
            self._price(Duals(prices=prices, thresholds=self._idle), _BOUNDING_SHARE)
            if not self._budget.lasts(_BOUNDING_SHARE):
                return

    def close_gap(self, duals: Duals) -> None:
        """Run branch and bound on all columns whose shortfall is within a width, for ever larger widths.

        Once the width spans the gap between the bound and the best assignment, no other column can help. The number of
        columns soars with the width, so short searches at smaller widths narrow the gap first.
        """
        known, rows = self._master.columns, len(duals.prices) + len(duals.thresholds)
        shortfalls = duals.shortfalls(known)
        nearest, first = np.argsort(shortfalls, kind="stable")[: _KNOWN_PER_ROW * rows], int(_FIRST_PER_ROW * rows)
        first_width = float(shortfalls[nearest[first]]) if len(known) > first else math.inf
        width, nodes = 0.0, float(_FIRST_NODES)
        listed: list[Package] | None = []
        while listed is not None:
            gap, slack = self._gap(duals), RELATIVE_GAP * self._size() / 2
            columns = listed + [known[i] for i in nearest if shortfalls[i] < gap] + self._columns_of_best()
            nodes = math.inf if width >= gap else nodes
            found, bound = best_partition(self._master.rows, columns, self.best.objective, slack, self._budget, nodes)
            self._consider(found)
            self.bound = min(self.bound, max(bound, duals.value - width))
            if self.closed() or width >= gap or not self._budget.lasts():
                return
            gap, nodes = self._gap(duals), nodes * _GROWTH
            if width < gap:
                width = min(gap, max(first_width, _GROWTH * width, gap / 8))
                listed = self._columns_within(duals, width)

    def _gap(self, duals: Duals) -> float:
        return duals.value - self.best.objective

    def _columns_within(self, duals: Duals, width: float) -> list[Package] | None:
        """Return all columns with a shortfall below the width, or None if memory or the budget cannot hold them."""
        columns: list[Package] = []
        for channel, threshold in enumerate(duals.thresholds.tolist()):
            room = MAX_COLUMNS - len(columns)
            found = self._pricer.between(channel, duals.prices, threshold - width, threshold, most=room)
            if not found.complete or len(found.columns) > room:
                return None
            columns += found.columns
        return columns

    def _columns_of_best(self) -> list[Package]:
        best, columns = self.best, []
        home = np.where(best.silent, -1, best.channel)
        for channel in np.unique(home[home >= 0]).tolist():
            pairs = np.flatnonzero(home == channel)
            choices, value = tuple(best.assignment[pairs].tolist()), best.channel_objective[channel]
            columns.append(Package(channel=channel, pairs=tuple(pairs.tolist()), choices=choices, value=value))
        return columns
