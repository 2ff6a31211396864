"""Climbing in turn with perturbations, which leave a local optimum. Each needs tables that are up to date."""

import numpy as np

from d2d_baselines.search.climb import climb
from d2d_baselines.search.tables import Tables, begin, copy_tables, exchange, put
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.sampling import Key, branch, uniform
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats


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
