"""The value of packages: of one, of one with each of many newcomers, and of a whole assignment."""

import numpy as np

from d2d_gym.compiler.jit import inline, kernel, macro, routine
from d2d_gym.kernels.game import LIFETIME, POWER, UTILITY, Games, Radio, idle_lifetime_h, lanes_for, play
from d2d_gym.support.arrays import Floats, Ints

TOTAL, PAIR_UTILITY, CELLULAR_UTILITY, PAIR_POWER = range(4)
NOBODY = -1


@macro
def members(assignment: Ints, channel: int, without: int, out: Ints) -> Ints:
    """Return the pairs on a channel but one, in rising order, as a slice of `out`."""
    size = 0
    for pair in range(len(assignment)):
        out[size] = pair
        size += (assignment[pair] == channel) & (pair != without)
    return out[:size]


@inline
def seat(games: Games, lane: int, channel: int, package: Ints) -> None:
    """Put a package, in rising order, into a lane."""
    games.players[0, lane] = channel
    for i in range(len(package)):
        games.players[1 + i, lane] = package[i]


@routine
def value(links: Floats, radio: Radio, games: Games, channel: int, package: Ints) -> float:
    """Return a channel's total utility with a package. The details stay in lane 0."""
    seat(games, 0, channel, package)
    play(links, radio, games, 1, len(package) + 1)
    return float(games.total[0])


@routine
def value_everywhere(links: Floats, radio: Radio, games: Games, package: Ints, out: Floats) -> None:
    """Fill `out[channel]` with each channel's total utility if it carried this package alone."""
    lanes = lanes_for(games, len(package) + 1)
    for first in range(0, radio.num_channels, lanes):
        count = min(lanes, radio.num_channels - first)
        for lane in range(count):
            seat(games, lane, first + lane, package)
        play(links, radio, games, count, len(package) + 1)
        for lane in range(count):
            out[first + lane] = games.total[lane]


@routine
def value_without_each(links: Floats, radio: Radio, games: Games, channel: int, package: Ints, out: Floats) -> None:
    """Fill `out[pair]` with the channel's total utility if that member left the package."""
    size = len(package)
    lanes = lanes_for(games, size)
    for first in range(0, size, lanes):
        count = min(lanes, size - first)
        for lane in range(count):
            games.players[0, lane] = channel
            for i in range(size - 1):
                games.players[1 + i, lane] = package[i + (i >= first + lane)]
        play(links, radio, games, count, size)
        for lane in range(count):
            out[package[first + lane]] = games.total[lane]


@inline
def _read_offers(games: Games, count: int, n: int, out: Floats) -> None:
    for lane in range(count):
        channel, place = np.uint64(games.players[0, lane]), np.uint64(games.places[lane])
        pair = np.uint64(games.players[place, lane])
        out[channel, TOTAL, pair] = games.total[lane]
        if out.shape[1] > 1:
            out[channel, PAIR_UTILITY, pair] = games.results[place, UTILITY, lane]
            out[channel, CELLULAR_UTILITY, pair] = games.results[0, UTILITY, lane]
            out[channel, PAIR_POWER, pair] = games.results[place, POWER, lane]


@routine
def offer(
    links: Floats, radio: Radio, games: Games, first: int, stop: int, package: Ints, newcomers: Ints, out: Floats
) -> None:
    """Add each newcomer in turn to a package, on each channel from `first` to `stop`.

    Fill `out[channel, part, newcomer]`: with the channel's TOTAL utility alone, or with all four parts.
    """
    n = len(package) + 2
    count, lanes = 0, lanes_for(games, n)
    for channel in range(first, stop):
        for index in range(len(newcomers)):
            pair, place, lane = newcomers[index], 1, np.uint64(count)
            for i in range(len(package)):
                before = package[i] < pair
                games.players[np.uint64(2 + i - before), lane] = package[i]
                place += before
            games.players[0, lane], games.players[np.uint64(place), lane], games.places[lane] = channel, pair, place
            count += 1
            if count == lanes or (channel == stop - 1 and index == len(newcomers) - 1):
                play(links, radio, games, count, n)
                _read_offers(games, count, n, out)
                count = 0


@inline
def record(games: Games, count: int, n: int, ues: Floats, channel_utility: Floats) -> None:
    """Copy the lanes' results to `ues[quantity, UE]`, K cellular UEs and then D pairs, and to `channel_utility`."""
    for lane in range(count):
        channel_utility[games.players[0, lane]] = games.total[lane]
        for i in range(n):
            ue = games.players[i, lane] + (len(channel_utility) if i else 0)
            for quantity in range(4):
                ues[quantity, ue] = games.results[i, quantity, lane]


@routine
def settle(links: Floats, radio: Radio, games: Games, assignment: Ints, ues: Floats, channel_utility: Floats) -> float:
    """Play every channel's game, those of equal load together, `record` them and return the total utility."""
    idle_h = idle_lifetime_h(radio)
    for channel in range(radio.num_channels):
        games.load[channel] = 0
    heaviest = 0
    for pair in range(radio.num_pairs):
        if assignment[pair] >= 0:
            games.load[assignment[pair]] += 1
            heaviest = max(heaviest, games.load[assignment[pair]])
        else:
            for quantity in range(4):
                ues[quantity, radio.num_channels + pair] = idle_h if quantity == LIFETIME else 0.0
    for size in range(heaviest + 1):
        count, lanes = 0, lanes_for(games, size + 1)
        for channel in range(radio.num_channels):
            if games.load[channel] == size:
                scanned = assignment if size else assignment[:0]
                seat(games, count, channel, members(scanned, channel, NOBODY, games.package))
                count += 1
            if count == lanes or (count and channel == radio.num_channels - 1):
                play(links, radio, games, count, size + 1)
                record(games, count, size + 1, ues, channel_utility)
                count = 0
    return total(channel_utility)


@inline
def total(channel_utility: Floats) -> float:
    """Return the objective."""
    result = 0.0
    for channel in range(len(channel_utility)):
        result += channel_utility[channel]
    return result


@kernel
def settle_each(
    links: Floats, radio: Radio, games: Games, assignments: Ints, ues: Floats, channel_utility: Floats, totals: Floats
) -> None:
    """`settle` each row of `assignments`."""
    for row in range(len(assignments)):
        totals[row] = settle(links, radio, games, assignments[row], ues[row], channel_utility[row])
