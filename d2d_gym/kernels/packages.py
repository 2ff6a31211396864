"""Valuing packages: a single package, a package with each of many newcomers, and all packages of an assignment.

A *package* lists the pairs that send on a channel, as players, in rising order of the pairs. Its *value* is the
channel's share of the objective.
"""

import numpy as np

from d2d_gym.compiler.jit import inline, kernel, macro, routine
from d2d_gym.compiler.tuples import with_field
from d2d_gym.kernels.lockstep import play
from d2d_gym.kernels.radio import NOBODY, Radio, has_limits, level_of, pair_of, player_of, sends_on, split
from d2d_gym.kernels.workspace import LIFETIME, POWER, QUANTITIES, TERM, UTILITY, WHOLE_TERM, Games, lanes_for
from d2d_gym.support.arrays import Floats, Ints

# The parts of an offer to join a package: the channel's value, the newcomer's term, the cellular UE's term, and the
# newcomer's power.
TOTAL, PAIR_TERM, CELLULAR_TERM, PAIR_POWER = range(4)


@inline
def _list_members(radio: Radio, assignment: Ints, channel: int, without: int, out: Ints) -> int:
    size = 0
    if has_limits(radio):
        for pair in range(len(assignment)):
            out[size] = player_of(pair, split(radio, assignment[pair])[0])
            size += (sends_on(radio, pair, assignment[pair]) == channel) & (pair != without)
    else:
        for pair in range(len(assignment)):
            out[np.uint64(size)] = pair
            size += (assignment[pair] == channel) & (pair != without)
    return size


@macro
def members(radio: Radio, assignment: Ints, channel: int, without: int, out: Ints) -> Ints:
    """Return the package of a channel, less the pair `without` (or `NOBODY`), as a slice of `out`."""
    return out[: _list_members(radio, assignment, channel, without, out)]


@inline
def seat(games: Games, lane: int, channel: int, package: Ints) -> None:
    """Set the players of a lane to a channel's cellular UE and a package."""
    games.players[0, lane] = channel
    for i in range(len(package)):
        games.players[1 + i, lane] = package[i]


@kernel
def list_players(radio: Radio, games: Games, assignment: Ints, channel: int) -> int:
    """Put a channel's game into lane 0, silent pairs too, and return how many players it has."""
    games.players[0, 0], n = channel, 1
    for pair in range(len(assignment)):
        level, home = split(radio, assignment[pair])
        if home == channel:
            games.players[n, 0] = player_of(pair, level)
            n += 1
    return n


@routine
def value(links: Floats, radio: Radio, games: Games, channel: int, package: Ints) -> float:
    """Return a package's value on a channel. The details stay in lane 0."""
    seat(games, 0, channel, package)
    play(links, radio, games, 1, len(package) + 1, False)
    return float(games.total[0])


@routine
def value_everywhere(links: Floats, radio: Radio, games: Games, package: Ints, out: Floats) -> None:
    """Fill `out[channel]` with a package's value on each channel."""
    lanes = lanes_for(games, len(package) + 1)
    for first in range(0, radio.num_channels, lanes):
        count = min(lanes, radio.num_channels - first)
        for lane in range(count):
            seat(games, lane, first + lane, package)
        play(links, radio, games, count, len(package) + 1, False)
        for lane in range(count):
            out[first + lane] = games.total[lane]


@routine
def value_without_each(links: Floats, radio: Radio, games: Games, channel: int, package: Ints, out: Floats) -> None:
    """For each member of a package, fill `out[pair]` with the value of the package without that member."""
    size = len(package)
    lanes = lanes_for(games, size)
    for first in range(0, size, lanes):
        count = min(lanes, size - first)
        for lane in range(count):
            games.players[0, lane] = channel
            for i in range(size - 1):
                games.players[1 + i, lane] = package[i + (i >= first + lane)]
        play(links, radio, games, count, size, False)
        for lane in range(count):
            out[pair_of(package[first + lane])] = games.total[lane]


@inline
def _read_offers(radio: Radio, games: Games, count: int, out: Floats) -> None:
    for lane in range(count):
        place = np.uint64(games.places[lane])
        player = games.players[place, lane]
        choice = np.uint64(level_of(player) * radio.num_channels + games.players[0, lane])
        pair = np.uint64(pair_of(player))
        out[choice, TOTAL, pair] = games.total[lane]
        if out.shape[1] > 1:
            out[choice, PAIR_TERM, pair] = games.results[place, TERM, lane]
            out[choice, CELLULAR_TERM, pair] = games.results[0, TERM, lane]
            out[choice, PAIR_POWER, pair] = games.results[place, POWER, lane]


@routine
def offer(
    links: Floats, radio: Radio, games: Games, first: int, stop: int, package: Ints, newcomers: Ints, out: Floats
) -> None:
    """Add each player of `newcomers` in turn to a package, on each channel from `first` to `stop`.

    Fill `out[choice, part, pair]`: with the TOTAL value alone, or with all four parts.
    """
    n = len(package) + 2
    count, lanes = 0, lanes_for(games, n)
    for channel in range(first, stop):
        for index in range(len(newcomers)):
            player, place, lane = newcomers[index], 1, np.uint64(count)
            for i in range(len(package)):
                before = pair_of(package[i]) < pair_of(player)
                games.players[np.uint64(2 + i - before), lane] = package[i]
                place += before
            games.players[0, lane], games.players[np.uint64(place), lane], games.places[lane] = channel, player, place
            count += 1
            if count == lanes or (channel == stop - 1 and index == len(newcomers) - 1):
                play(links, radio, games, count, n, True)
                _read_offers(radio, games, count, out)
                count = 0


@inline
def record(games: Games, count: int, n: int, ues: Floats, channel_objective: Floats) -> None:
    """Copy the lanes' results to `ues[quantity, UE]`, K cellular UEs and then D pairs, and to `channel_objective`."""
    for lane in range(count):
        channel_objective[games.players[0, lane]] = games.total[lane]
        for i in range(n):
            ue = np.uint64(pair_of(games.players[i, lane]) + (len(channel_objective) if i else 0))
            for quantity in range(QUANTITIES):
                ues[quantity, ue] = games.results[i, quantity, lane]


@routine
def settle(
    links: Floats, radio: Radio, games: Games, assignment: Ints, ues: Floats, channel_objective: Floats
) -> float:
    """Play every channel's game under an assignment, `record` the results, and return the objective.

    Channels with equally many pairs are played side by side.
    """
    for channel in range(radio.num_channels):
        games.load[channel] = 0
    heaviest = 0
    for pair in range(radio.num_pairs):
        channel = sends_on(radio, pair, assignment[pair])
        if channel != NOBODY:
            games.load[channel] += 1
            heaviest = max(heaviest, games.load[channel])
        else:
            for quantity in range(QUANTITIES):
                ues[quantity, radio.num_channels + pair] = radio.idle_h if quantity == LIFETIME else 0.0
            if len(radio.silent):
                ues[WHOLE_TERM, radio.num_channels + pair] = radio.silent[pair]
    for size in range(heaviest + 1):
        count, lanes = 0, lanes_for(games, size + 1)
        for channel in range(radio.num_channels):
            if games.load[channel] == size:
                scanned = assignment if size else assignment[:0]
                seat(games, count, channel, members(radio, scanned, channel, NOBODY, games.package))
                count += 1
            if count == lanes or (count and channel == radio.num_channels - 1):
                play(links, radio, games, count, size + 1, False)
                record(games, count, size + 1, ues, channel_objective)
                count = 0
    return total(channel_objective)


@inline
def total(by_channel: Floats) -> float:
    """Add up the channels' values, or the UEs' terms."""
    result = 0.0
    for channel in range(len(by_channel)):
        result += by_channel[channel]
    return result


@inline
def total_utility(radio: Radio, assignment: Ints, ues: Floats, channel_utility: Floats) -> float:
    """Add up the utilities of recorded UEs by channel, whatever the objective, and return their total."""
    for channel in range(radio.num_channels):
        channel_utility[channel] = ues[UTILITY, channel]
    for pair in range(radio.num_pairs):
        if assignment[pair] != NOBODY:
            channel_utility[split(radio, assignment[pair])[1]] += ues[UTILITY, radio.num_channels + pair]
    return total(channel_utility)


@kernel
def settle_each(
    links: Floats, states: Floats, radio: Radio, games: Games, assignments: Ints, out: tuple[Floats, Floats, Floats]
) -> None:
    """Apply `settle` to each row of `assignments`.

    `links` and `states`, the pair states, have either a row for each assignment or one row for all. `out` receives the
    UEs' results [row, quantity, UE], the channels' values [row, 2, channel] and the totals [row, 2]. Along the axes of
    length 2, the objective comes first and the utility second.
    """
    ues, channels, totals = out
    for row in range(len(assignments)):
        drop = row % len(links)
        radio = with_field(radio, "pair_state", states[drop])
        totals[row, 0] = settle(links[drop], radio, games, assignments[row], ues[row], channels[row, 0])
        totals[row, 1] = total_utility(radio, assignments[row], ues[row], channels[row, 1])
