"""The relaxation over the packages found so far, whose duals are the prices for finding more."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from d2d_baselines.exact.budget import Budget
from d2d_baselines.exact.pricing import Package
from d2d_baselines.exact.relaxation import Relaxation, Rows
from d2d_gym.support.arrays import Floats

# The relaxation has many optimal duals. Covering each pair a little less than once picks those with the highest
# prices, which prune the search for packages several times better. Any prices give a valid bound.
_TILT = 1e-5
_PRIMAL_SIMPLEX = 4


class Duals(NamedTuple):
    """A solution of the linear relaxation, in units of the objective."""

    prices: Floats  # [pair]
    thresholds: Floats  # [channel]: the profit of its best package so far

    @property
    def value(self) -> float:
        """A bound on the objective, if no package beats its channel's threshold."""
        return float(self.prices.sum() + self.thresholds.sum())

    def shortfalls(self, columns: Iterable[Package]) -> Floats:
        """Return how far each column keeps any assignment that has it below `value`."""
        prices, thresholds = self.prices.tolist(), self.thresholds.tolist()
        return np.array([thresholds[c.channel] + sum(prices[pair] for pair in c.pairs) - c.value for c in columns])


class Master(Relaxation):
    """A relaxation that grows."""

    def __init__(self, rows: Rows, budget: Budget) -> None:
        super().__init__(rows, budget, 1 - _TILT, simplex_strategy=_PRIMAL_SIMPLEX)
        self.lowest_prices = np.where(rows.silence < 0, -math.inf, 0.0)
        self._known: set[tuple[int, tuple[int, ...], tuple[int, ...]]] = set()

    def add(self, columns: Iterable[Package]) -> int:
        """Add the columns that are new, and return how many those are."""
        new = {column[:3]: column for column in columns if column[:3] not in self._known}
        self._known.update(new)
        if new:
            self.extend(list(new.values()))
        return len(new)

    def relax(self, share: float) -> Duals | None:
        """Solve the relaxation, or return None if a share of the budget runs out first."""
        if self.solve(share) in (None, -math.inf):
            return None
        channel_duals, prices = np.split(self.row_duals(), [len(self.rows.idle)])
        return Duals(np.maximum(prices, self.lowest_prices), self.rows.idle + np.maximum(channel_duals, 0.0))
