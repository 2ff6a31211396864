"""Disturbances that take local search out of a local optimum. Each needs tables that are up to date."""

import numpy as np

from d2d_baselines.search.climb import Tables, exchange, put
from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.sampling import branch, uniform


@inline
def _rotate(tables: Tables, first: int, length: int) -> None:
    """Pass packages round a cycle of channels, each next channel being the best one at which to close the cycle."""
    source = first
    for _ in range(min(length, len(tables.utility) - 1)):
        best, highest = first, -np.inf
        for channel in range(len(tables.utility)):
            gain = tables.host[source, channel] + tables.host[channel, first] - tables.utility[channel]
            if gain > highest and channel != first and not tables.stale[channel]:
                best, highest = channel, gain
        exchange(tables, first, best)  # `first` holds the package that has no place yet
        source = best


@inline
def _scatter(tables: Tables, one: int, other: int) -> None:
    """Send each pair of two channels to its best other channel."""
    for pair in range(len(tables.assignment)):
        if tables.assignment[pair] in (one, other):
            best = tables.assignment[pair]
            for channel in range(len(tables.utility)):
                if tables.join[channel, pair] > tables.join[best, pair]:
                    best = channel
            put(tables, pair, best)


@routine
def kick(tables: Tables, number: int) -> None:
    """Make the kick with this number: in turn a rotation, a new deal of three channels, a rotation and a scattering."""
    key = branch(np.uint64(0), number)
    channels, pairs = len(tables.utility), len(tables.assignment)
    one = tables.assignment[int(uniform(key, 0) * pairs)]
    other = tables.assignment[int(uniform(key, 1) * pairs)]
    if number % 2 == 0:
        _rotate(tables, one, 2 + int(uniform(key, 1) * 3))
    elif number % 4 == 1:
        chosen = (one, other, int(uniform(key, 2) * channels))
        for pair in range(pairs):
            if tables.assignment[pair] in chosen:
                put(tables, pair, chosen[int(uniform(key, 3 + pair) * 3)])
    else:
        _scatter(tables, one, other)
