"""Column generation, and then an integer programme over all columns that matter."""

import math

import numpy as np

from d2d_baselines._local_search import improve
from d2d_baselines._matching import first_bids
from d2d_baselines.exact.budget import Budget
from d2d_baselines.exact.master import Duals, Master
from d2d_baselines.exact.pricing import Column, Pricer
from d2d_gym import Cell, solve, solve_batch
from d2d_gym.kernels.packages import PAIR_POWER, PAIR_TERM
from d2d_gym.support.arrays import Ints

RELATIVE_GAP = 1e-8
MAX_COLUMNS = 200_000
_MOST_KICKS_AT_ONCE = 20
_MOST_PAIRS_TO_BOUND = 200  # beyond, even the highest prices leave too much to search
_HASTE, _HASTY_WORK = 0.7, 1000.0  # for each channel, while that is enough to find new columns
_PRICING_SHARE, _BOUNDING_SHARE = 0.5, 0.7  # of the budget, by the end of each stage


class Solver:
    """The best assignment and the lowest bound so far."""

    def __init__(self, cell: Cell, start: Ints, budget: Budget) -> None:
        self._cell, self._budget = cell, budget
        self.best = solve(cell, start)
        market = first_bids(cell)
        self._idle = market.channel_objective
        self._centre = market.offers[:, PAIR_TERM].max(axis=0)  # at these prices, no pair has a surplus anywhere
        self.bound = float(self._idle.sum() + self._centre.sum())
        silent = market.offers[:, PAIR_POWER] == 0
        silence = np.where(silent.any(axis=0), silent.argmax(axis=0), -1)
        self._pricer = Pricer(cell, budget)
        self._master = Master(self._idle, silence, self._size(1e-6) / 100 or 1.0, budget)

    @property
    def _slack(self) -> float:
        """By how much a new column must beat a channel's threshold."""
        return self._size() * RELATIVE_GAP / (4 * len(self._idle))

    def closed(self) -> bool:
        """Return whether the best assignment meets the bound."""
        return self.bound <= self.best.objective + RELATIVE_GAP * self._size()

    def _size(self, weight_of_losses: float = 1.0) -> float:
        """Return what tolerances are relative to: the objective itself, unless penalties and prices cancel it."""
        losses = -float(np.minimum(self.best.term, 0.0).sum())
        return max(self.best.objective + losses, weight_of_losses * losses)

    def kick(self, numbers: range, share: float) -> None:
        """Run local search with these kicks, within a share of the budget."""
        channels, pairs = self._cell.config.num_channels, self._cell.config.num_pairs
        crowd = np.bincount(self.best.channel)[self.best.channel].mean()  # the size of the average pair's package
        work = (channels + pairs) * (1 + pairs / channels) * (1 + crowd) / 2 * self._cell.config.num_levels
        batch = max(1, min(_MOST_KICKS_AT_ONCE, int(20_000 / work)))
        for first in numbers[::batch]:
            if not self._budget.lasts(share):
                break
            kicks = range(first, min(first + batch, numbers.stop))
            self._consider(improve(self._cell, self.best.assignment, kicks))
            self._budget.charge(work * len(kicks))

    def generate_columns(self) -> Duals | None:
        """Solve the relaxation over all packages. Return duals that no package beats, or None if the budget ends."""
        self._master.add(self._columns_of_best())
        while len(self._master.columns) < MAX_COLUMNS and (duals := self._master.relax(_PRICING_SHARE)):
            added, _ = self._price(duals, _PRICING_SHARE, _HASTY_WORK, _HASTE)
            if not added:
                self._consider(self._master.relaxed_assignment())
                added, proven = self._price(duals, _PRICING_SHARE)
                if proven and (not added or self.closed()):
                    return proven
            if not self._budget.lasts(_PRICING_SHARE):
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
        valid = Duals(duals.prices, np.array([found.bound for found in findings]))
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
        marginal = self.best.objective - solve_batch(self._cell, np.where(np.eye(pairs), -1, assignment)).objective
        for weight in (0.6, 0.45, 0.3, 0.2, 0.1, 0.05):
            prices = marginal + weight * (self._centre - marginal)
            self._price(Duals(prices, self._idle), _BOUNDING_SHARE)
            if not self._budget.lasts(_BOUNDING_SHARE):
                return

    def close_gap(self, duals: Duals) -> None:
        """An assignment better than the best so far uses only columns whose reduced cost is within the gap."""

        def floors() -> list[float]:
            gap = duals.value - self.best.objective + RELATIVE_GAP * self._size()
            return list(duals.thresholds - gap)

        floor = floors()
        near = [c for c in self._master.columns if c.value - duals.prices[list(c.pairs)].sum() > floor[c.channel]]
        self._consider(self._master.best_partition(near + self._columns_of_best())[0])
        columns = self._columns_of_best()
        for channel, lowest in enumerate(floors()):
            room = MAX_COLUMNS - len(columns)
            found = self._pricer.between(channel, duals.prices, lowest, duals.thresholds[channel], most=room)
            if not found.complete or len(found.columns) > room:
                return
            columns += found.columns
        assignment, finished = self._master.best_partition(columns)
        self._consider(assignment)
        if finished:
            self.bound = self.best.objective

    def _consider(self, assignment: Ints | None) -> None:
        if assignment is not None and (outcome := solve(self._cell, assignment)).objective > self.best.objective:
            self.best = outcome

    def _columns_of_best(self) -> list[Column]:
        best, columns = self.best, []
        home = np.where(best.silent, -1, best.channel)
        for channel in np.unique(home[home >= 0]).tolist():
            pairs = np.flatnonzero(home == channel)
            choices, value = tuple(best.assignment[pairs].tolist()), best.channel_objective[channel]
            columns.append(Column(channel, tuple(pairs.tolist()), choices, value))
        return columns
