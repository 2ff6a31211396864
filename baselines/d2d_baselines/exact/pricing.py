"""Depth-first search for the packages of one channel that are worth more than their pairs' prices.

A package's profit is U(S) − π(S). A newcomer lowers every co-channel utility, so adding pairs T to S raises the profit
by no more than the sum over T of each pair's surplus, u_d(S ∪ {d}) − π_d. That prunes the search, and it bounds
whatever the search has not reached when it is stopped.
"""

from typing import NamedTuple

import numpy as np

from d2d_baselines.exact.budget import Budget
from d2d_gym import Cell
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.packages import PAIR_TERM, TOTAL, offer
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs

_SLICE = 2000.0  # of work between two looks at the clock
_FOUND = 256  # packages that one slice can hand over


class Column(NamedTuple):
    """A package on a channel, and the channel's total utility with it."""

    channel: int
    package: tuple[int, ...]
    utility: float


class Findings(NamedTuple):
    """The result of a search."""

    columns: list[Column]
    bound: float  # on the profit of every package, and no less than the threshold
    complete: bool


class _Tree(NamedTuple):
    """The open branches, a level to a row, so that a search can pause."""

    pair: Ints  # [depth, branch]: the pair that it adds, most profitable first
    profit: Floats  # [depth, branch]
    surplus: Floats  # [depth, branch]
    bound: Floats  # [depth, branch]: on the branch and all that grows from it with later branches' pairs
    size: Ints  # [depth]: how many branches
    entered: Ints  # [depth]: how many of them the search has entered
    offers: Floats
    found: Ints  # [row, pair], ended by -1
    found_utility: Floats


class Pricer:
    """Searches the channels of one cell, in O(KD + D²) of memory."""

    def __init__(self, cell: Cell, budget: Budget) -> None:
        channels, pairs = cell.config.num_channels, cell.config.num_pairs
        self._inputs, self._budget = kernel_inputs(cell), budget
        levels = (pairs + 1, pairs)
        self._tree = _Tree(
            pair=np.empty(levels, np.int64),
            profit=np.empty(levels),
            surplus=np.empty(levels),
            bound=np.empty(levels),
            size=np.empty(pairs + 1, np.int64),
            entered=np.empty(pairs + 1, np.int64),
            offers=np.empty((channels, 4, pairs)),
            found=np.empty((_FOUND, pairs + 1), np.int64),
            found_utility=np.empty(_FOUND),
        )

    def search(
        self, channel: int, prices: Floats, threshold: float, *, work: float, share: float, collect: int = 0
    ) -> Findings:
        """Look for profits above the threshold, within `work` and a `share` of the budget.

        Return ever better packages up to the best one or, with `collect`, all of them up to about that many.
        """
        tree, depth, columns = self._tree, -1, []
        while True:
            depth, threshold, count, done = _search(
                *self._inputs, tree, channel, prices, threshold, not collect, depth, min(work, _SLICE)
            )
            for row, utility in zip(tree.found[:count].tolist(), tree.found_utility[:count].tolist(), strict=True):
                columns.append(Column(channel, tuple(sorted(row[: row.index(-1)])), utility))
            work -= done
            self._budget.charge(done + 10)
            if depth < 0:
                return Findings(columns, threshold, complete=True)
            if work <= 0 or not self._budget.lasts(share) or 0 < collect < len(columns):
                open_bounds = [
                    tree.bound[i, tree.entered[i] : tree.size[i]].max(initial=threshold) for i in range(depth + 1)
                ]
                return Findings(columns, float(max(open_bounds)), complete=False)


@inline
def _path(tree: _Tree, depth: int, out: Ints) -> None:
    """Write the pairs that lead to a level, in rising order."""
    for level in range(depth):
        pair, place = tree.pair[level, tree.entered[level] - 1], level
        while place and out[place - 1] > pair:
            out[place] = out[place - 1]
            place -= 1
        out[place] = pair


@routine
def _grow(
    links: Floats,
    radio: Radio,
    games: Games,
    tree: _Tree,
    channel: int,
    prices: Floats,
    depth: int,
    count: int,
    best_only: bool,
) -> None:
    """Make a level's branches from the first `count` of `games.candidates`."""
    _path(tree, depth, games.package)
    offer(links, radio, games, channel, channel + 1, games.package[:depth], games.candidates[:count], tree.offers)
    paid = 0.0
    for level in range(depth):
        paid += prices[games.package[level]]
    pairs, profits, size = tree.pair[depth], tree.profit[depth], 0
    for i in range(count):
        pair = games.candidates[i]
        if best_only and tree.offers[channel, PAIR_TERM, pair] <= prices[pair]:
            continue  # any package from here on is better off without it
        profit, place = tree.offers[channel, TOTAL, pair] - paid - prices[pair], size
        while place and profits[place - 1] < profit:
            pairs[place], profits[place] = pairs[place - 1], profits[place - 1]
            place -= 1
        pairs[place], profits[place] = pair, profit
        size += 1
    later = 0.0
    for i in range(size - 1, -1, -1):
        tree.surplus[depth, i] = tree.offers[channel, PAIR_TERM, pairs[i]] - prices[pairs[i]]
        tree.bound[depth, i] = profits[i] + later
        later += max(0.0, tree.surplus[depth, i])
    tree.size[depth], tree.entered[depth] = size, 0


@kernel
def _search(
    links: Floats,
    radio: Radio,
    games: Games,
    tree: _Tree,
    channel: int,
    prices: Floats,
    threshold: float,
    best_only: bool,
    depth: int,
    work_limit: float,
) -> tuple[int, float, int, float]:
    """Start (at depth -1) or go on. Return the depth (-1 at the end), the threshold, the rows found and the work."""
    found, work = 0, 0.0
    if depth < 0:
        for pair in range(radio.num_pairs):
            games.candidates[pair] = pair
        depth = 0
        _grow(links, radio, games, tree, channel, prices, depth, radio.num_pairs, best_only)
    while depth >= 0 and found < _FOUND and work < work_limit:
        branch = tree.entered[depth]
        if branch == tree.size[depth]:
            depth -= 1
            continue
        tree.entered[depth] += 1
        if tree.profit[depth, branch] > threshold:
            utility = tree.profit[depth, branch]
            for level in range(depth + 1):
                tree.found[found, level] = tree.pair[level, tree.entered[level] - 1]
                utility += prices[tree.found[found, level]]
            tree.found[found, depth + 1], tree.found_utility[found] = -1, utility
            found += 1
            if best_only:
                threshold = tree.profit[depth, branch]
        count = 0
        for later in range(branch + 1, tree.size[depth] if tree.bound[depth, branch] > threshold else 0):
            games.candidates[count] = tree.pair[depth, later]
            count += tree.bound[depth, branch] + min(0.0, tree.surplus[depth, later]) > threshold
        if count:
            depth += 1
            _grow(links, radio, games, tree, channel, prices, depth, count, best_only)
            work += (count + 8) * (depth + 2) * (depth + 12) / 400
    return depth, threshold, found, work
