"""The climb to an assignment that no move, swap, chain or exchange of packages improves."""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.packages import TOTAL, members, offer, total, value_everywhere, value_without_each
from d2d_gym.kernels.radio import NOBODY, Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Bools, Floats, Ints

_NEGLIGIBLE = 1e-12  # of the total utility: rounding must not look like progress


class Tables(NamedTuple):
    """The present assignment, and how each small change would alter one channel's utility."""

    assignment: Ints
    stale: Bools  # [channel]: its entries are out of date
    utility: Floats  # [channel]
    join: Floats  # [channel, pair]: the pair joins
    leave: Floats  # [pair]: it leaves its channel
    replace: Floats  # [pair, newcomer]: the newcomer takes the pair's place
    host: Floats  # [channel, other]: the utility of the other with this channel's package in place of its own
    offers: Floats  # scratch


def new_tables(assignment: Ints, channels: int) -> Tables:
    """Allocate tables for a copy of a valid, complete assignment."""
    pairs = len(assignment)
    return Tables(
        assignment=assignment.copy(),
        stale=np.ones(channels, bool),
        utility=np.empty(channels),
        join=np.empty((channels, pairs)),
        leave=np.empty(pairs),
        replace=np.empty((pairs, pairs)),
        host=np.empty((channels, channels)),
        offers=np.empty((channels, 1, pairs)),
    )


@routine
def copy_tables(source: Tables, target: Tables) -> None:
    """Copy tables that are up to date, which is much quicker than playing their games again."""
    channels, pairs = source.join.shape
    for channel in range(channels):
        target.stale[channel], target.utility[channel] = False, source.utility[channel]
        for pair in range(pairs):
            target.join[channel, pair] = source.join[channel, pair]
        for other in range(channels):
            target.host[channel, other] = source.host[channel, other]
    for pair in range(pairs):
        target.assignment[pair], target.leave[pair] = source.assignment[pair], source.leave[pair]
        for other in range(pairs):
            target.replace[pair, other] = source.replace[pair, other]


@routine
def _offer_to_outsiders(
    links: Floats, radio: Radio, games: Games, tables: Tables, channel: int, without: int, out: Floats
) -> None:
    """Fill `out[pair]` with the change in a channel's utility if the pair joins and `without` leaves."""
    count = 0
    for pair in range(radio.num_pairs):
        games.candidates[count] = pair
        count += tables.assignment[pair] != channel
    package = members(radio, tables.assignment, channel, without, games.package)
    offer(links, radio, games, channel, channel + 1, package, games.candidates[:count], tables.offers)
    for pair in range(radio.num_pairs):
        change = tables.offers[channel, TOTAL, pair] - tables.utility[channel]
        out[pair] = change if tables.assignment[pair] != channel else -np.inf


@routine
def _refresh(links: Floats, radio: Radio, games: Games, tables: Tables, channel: int) -> None:
    package = members(radio, tables.assignment, channel, NOBODY, games.package)
    value_everywhere(links, radio, games, package, tables.host[channel])
    tables.utility[channel] = tables.host[channel, channel]
    if len(package):
        value_without_each(links, radio, games, channel, package, tables.leave)
    _offer_to_outsiders(links, radio, games, tables, channel, NOBODY, tables.join[channel])
    for pair in range(radio.num_pairs):
        if tables.assignment[pair] == channel:
            tables.leave[pair] -= tables.utility[channel]
            _offer_to_outsiders(links, radio, games, tables, channel, pair, tables.replace[pair])
    tables.stale[channel] = False


@inline
def put(tables: Tables, pair: int, channel: int) -> None:
    """Move a pair."""
    if channel != tables.assignment[pair]:
        tables.stale[channel] = tables.stale[tables.assignment[pair]] = True
        tables.assignment[pair] = channel


@inline
def exchange(tables: Tables, one: int, other: int) -> None:
    """Let two channels exchange their packages."""
    for pair in range(len(tables.assignment)):
        if tables.assignment[pair] in (one, other):
            put(tables, pair, one + other - tables.assignment[pair])


@routine
def _best_relocation(tables: Tables, enough: float) -> tuple[float, int, int, int]:
    """Return the best (gain, pair, channel, follower): the pair goes there and the follower, if any, takes its place.

    With no follower that is a move; with one from that channel, a swap; with one from a third channel, a chain.
    """
    best = (enough, NOBODY, NOBODY, NOBODY)
    for pair in range(len(tables.assignment)):
        first = second = NOBODY
        first_gain = second_gain = -np.inf
        for channel in range(len(tables.utility)):
            gain = tables.join[channel, pair]
            if gain > first_gain:
                first, first_gain, second, second_gain = channel, gain, first, first_gain
            elif gain > second_gain:
                second, second_gain = channel, gain
        if first_gain + tables.leave[pair] > best[0]:
            best = (first_gain + tables.leave[pair], pair, first, NOBODY)
        for follower in range(len(tables.assignment)):
            origin = tables.assignment[follower]
            swap = tables.replace[pair, follower] + tables.replace[follower, pair]
            if swap > best[0]:
                best = (swap, pair, origin, follower)
            channel, gain = (second, second_gain) if first == origin else (first, first_gain)
            chain = gain + tables.replace[pair, follower] + tables.leave[follower]
            if chain > best[0]:
                best = (chain, pair, channel, follower)
    return best


@routine
def climb(links: Floats, radio: Radio, games: Games, tables: Tables) -> float:
    """Make the best change until none is left, and return the total utility."""
    while True:
        for channel in range(radio.num_channels):
            if tables.stale[channel]:
                _refresh(links, radio, games, tables, channel)
        utility = total(tables.utility)
        gain, pair, channel, follower = _best_relocation(tables, _NEGLIGIBLE * utility)
        one = other = NOBODY
        for a in range(radio.num_channels):
            for b in range(a):
                change = tables.host[a, b] + tables.host[b, a] - (tables.utility[a] + tables.utility[b])
                if change > gain:
                    gain, one, other = change, a, b
        if one != NOBODY:
            exchange(tables, one, other)
        elif pair != NOBODY:
            if follower != NOBODY:
                put(tables, follower, tables.assignment[pair])
            put(tables, pair, channel)
        else:
            return utility
