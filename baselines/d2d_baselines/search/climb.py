"""The climb to an assignment that no move, change of level, swap, chain or exchange of packages improves."""

import numpy as np

from d2d_baselines.search.gains import deepen, postpone_replacements, refresh, refresh_off_air
from d2d_baselines.search.tables import Tables, copy_channel, copy_replacements, exchange, has_levels, put, same_package
from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.packages import total
from d2d_gym.kernels.radio import NOBODY, Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats

_NEGLIGIBLE = 1e-12  # of the channels' values: rounding must not look like progress


@routine
def _best_relocation(tables: Tables, enough: float) -> tuple[float, int, int, int]:
    """Return the best (gain, pair, channel, follower): the pair goes there and the follower, if any, takes its place.

    With no follower that is a move or a change of level; with one from that channel, a swap; with one from a third
    channel, a chain.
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
