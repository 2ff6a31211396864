"""The climb to an assignment that no small change improves, and the perturbations that leave it again.

A small change is a move, a change of level, a swap, a chain or an exchange of packages. A package is the set of pairs
on one channel. The gain of each change is read from `Tables`, which must be up to date.
"""

import numpy as np

from d2d_baselines.search.tables import (
    Tables,
    begin,
    copy_channel,
    copy_replacements,
    copy_tables,
    deepen,
    exchange,
    has_levels,
    postpone_replacements,
    put,
    refresh,
    refresh_off_air,
    same_package,
)
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.packages import total
from d2d_gym.kernels.radio import NOBODY, Radio
from d2d_gym.kernels.sampling import Key, branch, uniform
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats

_NEGLIGIBLE = 1e-12  # of the channels' values: rounding must not look like progress


@routine
def _best_relocation(tables: Tables, enough: float) -> tuple[float, int, int, int]:
    """Return the best (gain, pair, channel, follower): the pair goes there and the follower, if any, takes its place.

    With no follower the change is a move or a change of level. With a follower from the pair's new channel it is a
    swap, and with a follower from a third channel it is a chain.
    """
    best, off_air = (enough, NOBODY, NOBODY, NOBODY), len(tables.value)
    for pair in range(len(tables.home)):
        first = second = NOBODY
        first_gain = second_gain = -np.inf
        for channel in range(off_air + 1):
            gain = tables.join[channel, pair]
            if gain > first_gain:
                first, first_gain, second, second_gain = channel, gain, first, first_gain
            elif gain > second_gain:
                second, second_gain = channel, gain
        if first_gain + tables.leave[pair] > best[0]:
            best = (first_gain + tables.leave[pair], pair, first, NOBODY)
        if tables.retune[pair] > best[0]:
            best = (tables.retune[pair], pair, tables.home[pair], NOBODY)
        if tables.home[pair] == off_air or tables.shallow[tables.home[pair]]:
            continue
        taken = NOBODY if first == off_air else first  # a follower from there makes it a swap
        for follower in range(len(tables.home)):
            origin = tables.home[follower]
            swap = tables.replace[pair, follower] + tables.replace[follower, pair]
            if swap > best[0]:
                best = (swap, pair, origin, follower)
            channel, gain = (second, second_gain) if taken == origin else (first, first_gain)
            chain = gain + tables.replace[pair, follower] + tables.leave[follower]
            if chain > best[0]:
                best = (chain, pair, channel, follower)
    return best


@inline
def _relocate(radio: Radio, tables: Tables, pair: int, channel: int, follower: int) -> None:
    level = tables.join_level[channel, pair]
    if follower != NOBODY:
        if channel == tables.home[follower] and channel < radio.num_channels:
            level = tables.replace_level[follower, pair]
        put(radio, tables, follower, tables.home[pair], int(np.int64(tables.replace_level[pair, follower])))
    put(radio, tables, pair, channel, int(np.int64(level)))


@inline
def _improve(radio: Radio, tables: Tables) -> bool:
    """Make the best change that the tables know of, and return whether there was one."""
    size = 0.0
    for channel in range(radio.num_channels):
        size += abs(tables.value[channel])
    gain, pair, channel, follower = _best_relocation(tables, _NEGLIGIBLE * size)
    one = other = NOBODY
    for a in range(radio.num_channels):
        for b in range(a):
            change = tables.host[a, b] + tables.host[b, a] - (tables.value[a] + tables.value[b])
            if change > gain:
                gain, one, other = change, a, b
    if one != NOBODY:
        exchange(radio, tables, one, other)
    elif pair != NOBODY:
        _relocate(radio, tables, pair, channel, follower)
    return one != NOBODY or pair != NOBODY


@routine
def climb(links: Floats, radio: Radio, games: Games, tables: Tables, best: Tables, record: float) -> float:
    """Make the best change until none is left or the climb is back at the `record`, and return the objective.

    Packages often come back to where they are in `best`, the record's tables, and their entries are then copied.
    With levels, replacements take most of the games, so they wait until no other change helps.
    """
    wanted = NOBODY  # a channel whose replacements can wait no longer
    while True:
        for channel in range(radio.num_channels):
            if not tables.stale[channel] and channel != wanted:
                continue
            known = record > -np.inf and same_package(radio, tables, best, channel)
            if tables.stale[channel]:
                if known:
                    copy_channel(best, tables, channel)
                else:
                    refresh(links, radio, games, tables, channel)
            tables.stale[channel] = tables.shallow[channel] = False
            if has_levels(radio) and channel != wanted:
                postpone_replacements(tables, channel)
            elif known:
                copy_replacements(best, tables, channel)
            else:
                deepen(links, radio, games, tables, channel)
        if tables.stale[radio.num_channels]:
            refresh_off_air(radio, tables)
        wanted = NOBODY
        if not _improve(radio, tables):
            objective, wanted = total(tables.value), 0
            while wanted < radio.num_channels and not tables.shallow[wanted]:
                wanted += 1
            if wanted == radio.num_channels or objective == record:
                return objective


@inline
def _rotate(radio: Radio, tables: Tables, first: int, length: int) -> None:
    """Pass packages round a cycle of channels, each next channel being the best one at which to close the cycle."""
    source = first
    for _ in range(min(length, radio.num_channels - 1)):
        best, highest = first, -np.inf
        for channel in range(radio.num_channels):
            gain = tables.host[source, channel] + tables.host[channel, first] - tables.value[channel]
            if gain > highest and channel != first and not tables.stale[channel]:
                best, highest = channel, gain
        exchange(radio, tables, first, best)  # `first` holds the package that has no place yet
        source = best


@inline
def _deal(radio: Radio, tables: Tables, chosen: tuple[int, int, int], key: Key) -> None:
    """Give the pairs of these channels, and the silent ones, any of these channels and any level."""
    for pair in range(radio.num_pairs):
        if tables.home[pair] in chosen or tables.home[pair] == radio.num_channels:
            level = int(uniform(key, 3 + radio.num_pairs + pair) * len(radio.limits_w))
            put(radio, tables, pair, chosen[int(uniform(key, 3 + pair) * 3)], level)


@inline
def _scatter(radio: Radio, tables: Tables, one: int, other: int) -> None:
    """Send each pair of two channels to its best other channel."""
    for pair in range(radio.num_pairs):
        if tables.home[pair] in (one, other):
            best = tables.home[pair]
            for channel in range(radio.num_channels):
                if tables.join[channel, pair] > tables.join[best, pair]:
                    best = channel
            put(radio, tables, pair, best, int(np.int64(tables.join_level[best, pair])))


@inline
def _channel_of_any_pair(radio: Radio, tables: Tables, draw: float) -> int:
    pair = int(draw * radio.num_pairs)
    return int(tables.home[pair]) if tables.home[pair] < radio.num_channels else pair % radio.num_channels


@routine
def kick(radio: Radio, tables: Tables, number: int) -> None:
    """Make the perturbation of this number: a rotation, a new deal of three channels, a rotation or a scattering."""
    key = branch(np.uint64(0), number)
    one = _channel_of_any_pair(radio, tables, uniform(key, 0))
    other = _channel_of_any_pair(radio, tables, uniform(key, 1))
    if number % 2 == 0:
        _rotate(radio, tables, one, 2 + int(uniform(key, 1) * 3))
    elif number % 4 == 1:
        _deal(radio, tables, (one, other, int(uniform(key, 2) * radio.num_channels)), key)
    else:
        _scatter(radio, tables, one, other)


@kernel
def iterate(links: Floats, radio: Radio, games: Games, tables: Tables, best: Tables, first: int, stop: int) -> float:
    """Make the perturbations from `first` to `stop`, each from the best assignment so far, which starts in `tables`.

    Leave the result in `best`, and return its objective.
    """
    begin(radio, tables)
    record = -np.inf
    for number in range(first, stop + 1):
        objective = climb(links, radio, games, tables, best, record)
        if objective > record:
            record = objective
            copy_tables(radio, tables, best)
        else:
            copy_tables(radio, best, tables)
        kick(radio, tables, number)
    return record
