"""Finding the packages that are worth more than their pairs' prices, within a budget."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from d2d_baselines.exact.branching.tree import Query, explore, new_tree
from d2d_baselines.exact.incumbent import SLICE, Budget
from d2d_gym import Cell
from d2d_gym.compiler.jit import specialised
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import kernel_inputs


class Package(NamedTuple):
    """A column: the pairs that send on a channel, their choices, and the channel's objective with them."""

    channel: int
    pairs: tuple[int, ...]
    choices: tuple[int, ...]
    value: float


class Findings(NamedTuple):
    """The result of a search."""

    columns: list[Package]
    bound: float  # on the profit of every package, and no less than the threshold
    complete: bool


class Pricer:
    """Searches the channels of one cell."""

    def __init__(self, cell: Cell, budget: Budget) -> None:
        self._inputs = kernel_inputs(cell)
        self._budget = budget
        self._tree = new_tree(cell.config.num_channels, cell.config.num_pairs, cell.config.num_levels)

    def best(
        self, channel: int, prices: Floats, threshold: float, *, work: float, share: float, haste: float = 0.0
    ) -> Findings:
        """Find a channel's most profitable package above `threshold`, within `work` and a `share` of the budget.

        The threshold must be at least the empty channel's value. With `haste`, up to 1, the search is much quicker,
        may miss packages and bounds nothing.
        """
        query = Query(channel=channel, prices=prices, allowance=0.0, haste=haste)
        found = self._search(query, threshold, work, share, np.inf)
        return found._replace(bound=np.inf) if haste else found

    def between(self, channel: int, prices: Floats, floor: float, ceiling: float, *, most: int) -> Findings:
        """Find all packages with a profit above the floor, up to about `most`, with the best levels for their pairs.

        No profit may be above the ceiling, the empty channel's included.
        """
        query = Query(channel=channel, prices=prices, allowance=ceiling - floor, haste=0.0)
        return self._search(query, floor, np.inf, 1.0, most)

    def _search(self, query: Query, threshold: float, work: float, share: float, most: float) -> Findings:
        tree, depth = self._tree, -1
        columns: dict[tuple[int, ...], Package] = {}
        while True:
            depth, threshold, count, done = _explore()(*self._inputs, tree, query, threshold, depth, min(work, SLICE))
            for (row, choices), value in zip(
                tree.found[:count].tolist(), tree.found_value[:count].tolist(), strict=True
            ):
                pairs = tuple(row[: row.index(-1)])
                if pairs not in columns or value > columns[pairs].value:
                    columns[pairs] = Package(
                        channel=query.channel, pairs=pairs, choices=tuple(choices[: len(pairs)]), value=value
                    )
            work -= done
            self._budget.charge(done + 10)
            if depth < 0:
                return Findings(columns=list(columns.values()), bound=threshold, complete=True)
            if work <= 0 or not self._budget.lasts(share) or len(columns) > most:
                open_bounds = [
                    tree.bound[i, tree.entered[i] : tree.size[i]].max(initial=threshold) for i in range(depth + 1)
                ]
                return Findings(columns=list(columns.values()), bound=float(max(open_bounds)), complete=False)


@functools.cache
def _explore() -> Callable[..., tuple[int, float, int, float]]:
    query = Query(channel=0, prices=np.empty(1), allowance=0.0, haste=0.0)
    return specialised(explore, *kernel_inputs(Cell.sample(seed=0)), new_tree(1, 1, 1), query, 0.0, 0, 0.0)
