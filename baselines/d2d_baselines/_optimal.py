"""The best assignment, with a proof: column generation, and then an integer programme over all columns that matter."""

import dataclasses
import math

import numpy as np

from d2d_baselines._auction import auction
from d2d_baselines._local_search import improve
from d2d_baselines._matching import first_bids
from d2d_baselines.exact.budget import Budget
from d2d_baselines.exact.master import Duals, Master
from d2d_baselines.exact.pricing import Column, Pricer
from d2d_gym import Cell, Config, solve, solve_batch
from d2d_gym.kernels.packages import PAIR_TERM
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell

RELATIVE_GAP = 1e-8
MAX_COLUMNS = 200_000
_FIRST_KICKS = 20
_MOST_PAIRS_TO_BOUND = 200  # beyond, even the highest prices leave too much to search
_FIRST_EFFORT = 30.0  # of work for each channel, while that is enough to find new columns
_PRICING_SHARE, _BOUNDING_SHARE = 0.5, 0.7  # of the budget, by the end of each stage


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The best assignment found, and how much better any other can be."""

    assignment: Ints
    total_utility: float
    upper_bound: float
    proven: bool
    bound_is_approximate: bool  # the bound needs the true equilibrium, and `tolerance_w` stops short of it


def optimal(cell: Cell, time_limit_s: float | None = None, *, work_limit: float | None = None) -> Optimum:
    """Find the best assignment and prove it, or at a limit return the best so far, never worse than the auction's.

    `work_limit` counts work, in units of roughly a microsecond, so its result does not depend on the machine's load.
    """
    checked_cell(cell)
    for name, limit in (("time_limit_s", time_limit_s), ("work_limit", work_limit)):
        if limit is not None:
            checks.number(name, limit, 0.0)
    search = _Search(cell, Budget(time_limit_s, work_limit))
    search.kick(range(_FIRST_KICKS), share=0.2)
    duals = search.generate_columns()
    if duals is not None and not search.closed():
        search.close_gap(duals)
    if duals is None:
        search.tighten_bound()
    if not search.closed() and (time_limit_s, work_limit) != (None, None):
        search.kick(range(_FIRST_KICKS, 2**62), share=1.0)
    loose = is_loose(cell.config)
    bound = search.utility if search.closed() else search.bound
    return Optimum(search.assignment, search.utility, bound, search.closed() and not loose, loose)


def is_loose(config: Config) -> bool:
    """Return whether games stop too early for a proof: above 1e-6 W at the default circuit power."""
    return config.fixed_power_w is None and config.tolerance_w > 2.000001e-5 * config.circuit_power_w


class _Search:
    """The best assignment and the lowest bound so far."""

    def __init__(self, cell: Cell, budget: Budget) -> None:
        self._cell, self._budget = cell, budget
        self.assignment = auction(cell)
        self.utility = solve(cell, self.assignment).total_utility
        market = first_bids(cell)
        self._idle = market.channel_objective
        self._centre = market.offers[:, PAIR_TERM].max(axis=0)  # at these prices, no pair has a surplus anywhere
        self.bound = float(self._idle.sum() + self._centre.sum())
        self._pricer = Pricer(cell, budget)
        self._master = Master(self._idle, cell.config.num_pairs, self.utility / 100 or 1.0, budget)

    def closed(self) -> bool:
        return self.bound <= self.utility * (1 + RELATIVE_GAP)

    def kick(self, numbers: range, share: float) -> None:
        """Run local search with these kicks, within a share of the budget."""
        channels, pairs = self._cell.config.num_channels, self._cell.config.num_pairs
        crowd = np.bincount(self.assignment)[self.assignment].mean()  # the size of the average pair's package
        work = (channels + pairs) * (1 + pairs / channels) * (1 + crowd) / 2
        batch = max(1, min(_FIRST_KICKS, int(20_000 / work)))
        for first in numbers[::batch]:
            if not self._budget.lasts(share):
                break
            self._consider(improve(self._cell, self.assignment, range(first, first + batch)))
            self._budget.charge(work * batch)

    def generate_columns(self) -> Duals | None:
        """Solve the relaxation over all packages and return its duals, or None if the budget ends first."""
        self._master.add(self._columns_of_best())
        effort = _FIRST_EFFORT
        while len(self._master.columns) < MAX_COLUMNS and (duals := self._master.relax(_PRICING_SHARE)):
            self._consider(self._master.relaxed_assignment())
            while True:
                added, complete = self._price(duals, effort, _PRICING_SHARE)
                if self.closed() or (complete and not added):
                    return duals
                if not self._budget.lasts(_PRICING_SHARE):
                    return None
                if added:
                    break
                effort *= 4
        return None

    def _price(self, duals: Duals, effort: float, share: float) -> tuple[int, bool]:
        """Search every channel once. Return how many columns are new, and whether every search ended."""
        slack = self.utility * RELATIVE_GAP / (4 * len(self._idle))
        findings = [
            self._pricer.search(channel, duals.prices, threshold + slack, work=effort, share=share)
            for channel, threshold in enumerate(duals.thresholds.tolist())
        ]
        self.bound = min(self.bound, float(duals.prices.sum()) + sum(found.bound for found in findings))
        added = self._master.add(column for found in findings for column in found.columns)
        return added, all(found.complete for found in findings)

    def tighten_bound(self) -> None:
        """Lower the prices step by step toward what each pair adds to the best assignment, while searches still end.

        Searches that are cut short bound little, and high prices keep them short.
        """
        assignment, pairs = self.assignment, self._cell.config.num_pairs
        if not self._budget.lasts(_BOUNDING_SHARE) or pairs > _MOST_PAIRS_TO_BOUND:
            return
        marginal = self.utility - solve_batch(self._cell, np.where(np.eye(pairs), -1, assignment)).total_utility
        for weight in (0.6, 0.45, 0.3, 0.2, 0.1, 0.05):
            prices = marginal + weight * (self._centre - marginal)
            self._price(Duals(prices, self._idle), math.inf, _BOUNDING_SHARE)
            if not self._budget.lasts(_BOUNDING_SHARE):
                return

    def close_gap(self, duals: Duals) -> None:
        """An assignment better than the best so far uses only columns whose reduced cost is within the gap."""

        def floors() -> list[float]:
            gap = duals.prices.sum() + duals.thresholds.sum() - self.utility * (1 - RELATIVE_GAP)
            return list(duals.thresholds - gap)

        floor = floors()
        near = [c for c in self._master.columns if c.utility - duals.prices[list(c.package)].sum() > floor[c.channel]]
        self._consider(self._master.best_partition(near + self._columns_of_best())[0])
        columns = self._columns_of_best()
        for channel, lowest in enumerate(floors()):
            room = MAX_COLUMNS - len(columns)
            found = self._pricer.search(channel, duals.prices, lowest, work=math.inf, share=1.0, collect=max(room, 1))
            if not found.complete or len(found.columns) > room:
                return
            columns += found.columns
        assignment, finished = self._master.best_partition(columns)
        self._consider(assignment)
        if finished:
            self.bound = self.utility

    def _consider(self, assignment: Ints | None) -> None:
        if assignment is not None and (utility := solve(self._cell, assignment).total_utility) > self.utility:
            self.assignment, self.utility = assignment, utility

    def _columns_of_best(self) -> list[Column]:
        utilities = solve(self._cell, self.assignment).channel_utility
        return [
            Column(channel, tuple(np.flatnonzero(self.assignment == channel).tolist()), utilities[channel])
            for channel in np.unique(self.assignment).tolist()
        ]
