"""Depth-first search for the packages of one channel that are worth more than their pairs' prices.

The profit of a package S is the channel's objective with S, less the prices of the pairs in S, and a member's surplus
is its own term less its price. A newcomer lowers every co-channel term, which prunes the search in three ways:

- Adding pairs to S raises the profit by no more than the sum of the surpluses that each would have alone with S, at
  its best level. That also bounds whatever the search has not reached when it is stopped.
- Those surpluses leave out the harm that a newcomer does to S, and the largest such harm is sure to be done.
- Members with a negative surplus keep it in every larger package, whose profit would be higher without them by at
  least that deficit.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.packages import offer
from d2d_gym.kernels.radio import Radio, level_of, limit_w, pair_of, player_of
from d2d_gym.kernels.workspace import TERM, Games, lanes_for
from d2d_gym.support.arrays import Floats, Ints

FOUND = 256  # packages that one call can hand over


class Query(NamedTuple):
    """What to search for.

    With an `allowance` of 0 only the best package matters, and the threshold rises with each find. With a positive
    `allowance`, all packages above the threshold are wanted.
    """

    channel: int
    prices: Floats  # [pair]
    allowance: float  # the most by which any profit exceeds the threshold
    haste: float  # the share of a newcomer's harm to others that is taken to last. Above 0, the search is not exact.


class Tree(NamedTuple):
    """The open branches, a row for each depth, so that a search can pause."""

    # [depth, branch]: the pair and level that the branch adds. A pair's levels stand together, the most profitable
    # first.
    player: Ints
    profit: Floats  # [depth, branch]
    surplus: Floats  # [depth, branch]: of the pair that it adds
    shortfall: Floats  # [depth, branch]: how far its surplus is below what `bound` counts for its pair
    bound: Floats  # [depth, branch]: on the branch and all that grows from it with later branches' pairs
    size: Ints  # [depth]: how many branches
    entered: Ints  # [depth]: how many of them the search has entered
    priority: Floats  # [pair]: the highest priority among the pair's levels, at the newest depth
    best_surplus: Floats  # [pair]: the highest surplus among the pair's levels there, and at least 0
    offers: Floats
    found: Ints  # [row, pair | choice, member], the pairs ended by -1
    found_value: Floats


def new_tree(channels: int, pairs: int, levels: int) -> Tree:
    """Allocate a tree. It takes O(levels × (KD + D²)) of memory."""
    shape = (pairs + 1, pairs * levels)
    return Tree(
        player=np.empty(shape, np.int64),
        profit=np.empty(shape),
        surplus=np.empty(shape),
        shortfall=np.empty(shape),
        bound=np.empty(shape),
        size=np.empty(pairs + 1, np.int64),
        entered=np.empty(pairs + 1, np.int64),
        priority=np.empty(pairs),
        best_surplus=np.empty(pairs),
        offers=np.empty((levels * channels, 1, pairs)),
        found=np.empty((FOUND, 2, pairs + 1), np.int64),
        found_value=np.empty(FOUND),
    )


@inline
def _path(tree: Tree, depth: int, out: Ints) -> None:
    """Write the package that leads to a depth."""
    for step in range(depth):
        player, place = tree.player[step, tree.entered[step] - 1], step
        while place and pair_of(out[place - 1]) > pair_of(player):
            out[place] = out[place - 1]
            place -= 1
        out[place] = player


@inline
def _read_branches(games: Games, tree: Tree, query: Query, depth: int, count: int) -> None:
    """Add a branch for each lane whose members' deficit is within the allowance."""
    prices, haste = query.prices, query.haste if depth else 0.0
    before = tree.profit[depth - 1, tree.entered[depth - 1] - 1] if depth else 0.0
    for lane in range(count):
        paid = deficit = 0.0
        for place in range(1, depth + 2):
            price = prices[pair_of(games.players[place, lane])]
            paid += price
            deficit += max(0.0, price - games.results[place, TERM, lane])
        if deficit <= query.allowance:
            branch, place = tree.size[depth], games.places[lane]
            player = games.players[place, lane]
            pair, profit = pair_of(player), games.total[lane] - paid
            surplus = games.results[place, TERM, lane] - prices[pair]
            surplus -= haste * (surplus - (profit - before))
            tree.player[depth, branch], tree.profit[depth, branch] = player, profit
            tree.surplus[depth, branch] = surplus
            # A quick search wants the best branch first. An exact search wants the pairs with much surplus and much
            # harm first, so that little surplus is left to add to the bounds of the later branches.
            tree.priority[pair] = max(tree.priority[pair], profit if query.haste else 2 * surplus - profit)
            tree.best_surplus[pair] = max(tree.best_surplus[pair], surplus)
            tree.size[depth] += 1


@inline
def _sort_branches(tree: Tree, depth: int) -> None:
    """Sort by insertion, which is stable and so keeps each pair's levels together."""
    players, profits, surpluses = tree.player[depth], tree.profit[depth], tree.surplus[depth]
    for branch in range(1, tree.size[depth]):
        player, profit, surplus, place = players[branch], profits[branch], surpluses[branch], branch
        pair = pair_of(player)
        while place:
            other = pair_of(players[place - 1])
            if not (profits[place - 1] < profit if other == pair else tree.priority[other] < tree.priority[pair]):
                break
            players[place], profits[place] = players[place - 1], profits[place - 1]
            surpluses[place] = surpluses[place - 1]
            place -= 1
        players[place], profits[place], surpluses[place] = player, profit, surplus


@inline
def _bound_branches(tree: Tree, depth: int) -> None:
    later = 0.0
    for branch in range(tree.size[depth] - 1, -1, -1):
        pair = pair_of(tree.player[depth, branch])
        tree.bound[depth, branch] = tree.profit[depth, branch] + later
        tree.shortfall[depth, branch] = tree.best_surplus[pair] - tree.surplus[depth, branch]
        if branch and pair_of(tree.player[depth, branch - 1]) != pair:
            later += tree.best_surplus[pair]


@routine
def _grow(
    links: Floats,
    radio: Radio,
    games: Games,
    tree: Tree,
    query: Query,
    depth: int,
    count: int,
) -> None:
    """Make a depth's branches from the first `count` of `games.candidates`."""
    _path(tree, depth, games.package)
    tree.size[depth] = tree.entered[depth] = 0
    for index in range(count):
        pair = pair_of(games.candidates[index])
        tree.priority[pair], tree.best_surplus[pair] = -np.inf, 0.0
    lanes = lanes_for(games, depth + 2)
    for first in range(0, count, lanes):
        newcomers = games.candidates[first : min(first + lanes, count)]
        offer(links, radio, games, query.channel, query.channel + 1, games.package[:depth], newcomers, tree.offers)
        _read_branches(games, tree, query, depth, len(newcomers))
    _sort_branches(tree, depth)
    _bound_branches(tree, depth)


@inline
def _list_candidates(games: Games, tree: Tree, depth: int, branch: int, room: float) -> int:
    """List the later branches' players that may join a branch without costing it all its `room`, and count them."""
    count, pair = 0, pair_of(tree.player[depth, branch])
    harm = tree.surplus[depth, branch] - tree.profit[depth, branch]  # up to a constant that all branches share
    for later in range(branch + 1, tree.size[depth] if room > 0 else 0):
        games.candidates[count] = player = tree.player[depth, later]
        more_harm = max(0.0, tree.surplus[depth, later] - tree.profit[depth, later] - harm)
        count += (tree.shortfall[depth, later] + more_harm < room) & (pair_of(player) != pair)
    return count


@inline
def _hand_over(radio: Radio, games: Games, tree: Tree, query: Query, depth: int, row: int) -> None:
    """Write the package of the branch that was last entered into a row of `found`."""
    _path(tree, depth + 1, games.package)
    tree.found[row, 0, depth + 1], tree.found_value[row] = -1, tree.profit[depth, tree.entered[depth] - 1]
    for place in range(depth + 1):
        pair, level = pair_of(games.package[place]), level_of(games.package[place])
        tree.found[row, 0, place], tree.found[row, 1, place] = pair, level * radio.num_channels + query.channel
        tree.found_value[row] += query.prices[pair]


@kernel
def explore(
    links: Floats,
    radio: Radio,
    games: Games,
    tree: Tree,
    query: Query,
    threshold: float,
    depth: int,
    work_limit: float,
) -> tuple[int, float, int, float]:
    """Start a search, with a `depth` of -1, or go on with a search that has paused at `depth`.

    Return the depth at which it pauses (-1 if it has ended), the new threshold, the number of rows that it has written
    to `tree.found`, and the work done.
    """
    found, work, count = 0, 0.0, 0
    if depth < 0:
        for pair in range(radio.num_pairs):
            for level in range(len(radio.limits_w)):
                games.candidates[count] = player = player_of(pair, level)
                count += limit_w(radio, player) > 0
        depth = 0
        _grow(links, radio, games, tree, query, depth, count)
    while depth >= 0 and found < FOUND and work < work_limit:
        branch = tree.entered[depth]
        if branch == tree.size[depth]:
            depth -= 1
            continue
        tree.entered[depth] += 1
        if tree.profit[depth, branch] > threshold:
            _hand_over(radio, games, tree, query, depth, found)
            found += 1
            if query.allowance == 0:
                threshold = tree.profit[depth, branch]
        count = _list_candidates(games, tree, depth, branch, tree.bound[depth, branch] - threshold)
        if count:
            depth += 1
            _grow(links, radio, games, tree, query, depth, count)
            work += (count + 8) * (depth + 2) * (depth + 12) / 400
    return depth, threshold, found, work
