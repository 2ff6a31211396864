"""An assignment, what each small change to it would gain, and the games that keep that up to date.

Silent pairs are *off the air*, which the tables treat as one more channel, K, where nobody gains or disturbs anything.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.lockstep import play
from d2d_gym.kernels.packages import TOTAL, members, offer, seat, value_everywhere, value_without_each
from d2d_gym.kernels.radio import NOBODY, Radio, level_of, limit_w, pair_of, player_of, sends_on, split
from d2d_gym.kernels.workspace import Games, lanes_for
from d2d_gym.support.arrays import Bools, Floats, Ints


class Tables(NamedTuple):
    """Each gain is the change in one channel's objective, with the pair that comes at its best level."""

    assignment: Ints
    home: Ints  # [pair]: the channel that it sends on, or K
    stale: Bools  # [channel or K]: its entries are out of date
    shallow: Bools  # [channel]: its pairs' rows of `replace` are still to be filled
    value: Floats  # [channel]
    join: Floats  # [channel or K, pair]: the gain if the pair joins the channel
    join_level: NDArray[np.int8]  # the level at which the pair joins; on its own channel, the level of `retune`
    leave: Floats  # [pair]: the gain if the pair leaves its channel
    retune: Floats  # [pair]: the gain if the pair stays, at another level
    replace: Floats  # [pair, newcomer]: the gain if the newcomer takes the pair's place
    replace_level: NDArray[np.int8]
    host: Floats  # [channel, other]: the other channel's value if it had this channel's pairs instead of its own
    offers: Floats  # scratch


def new_tables(channels: int, pairs: int, levels: int) -> Tables:
    """Allocate tables, for `begin`."""
    return Tables(
        assignment=np.empty(pairs, np.int64),
        home=np.empty(pairs, np.int64),
        stale=np.empty(channels + 1, bool),
        shallow=np.zeros(channels, bool),
        value=np.empty(channels),
        join=np.empty((channels + 1, pairs)),
        join_level=np.zeros((channels + 1, pairs), np.int8),
        leave=np.empty(pairs),
        retune=np.full(pairs, -np.inf),
        replace=np.empty((pairs, pairs)),
        replace_level=np.zeros((pairs, pairs), np.int8),
        host=np.empty((channels, channels)),
        offers=np.empty((levels * channels, 1, pairs)),
    )


@inline
def has_levels(radio: Radio) -> bool:
    """Return whether there are caps to choose from."""
    return len(radio.limits_w) > 1


@inline
def _home(radio: Radio, pair: int, choice: int) -> int:
    channel = sends_on(radio, pair, choice)
    return radio.num_channels if channel == NOBODY else channel


@inline
def begin(radio: Radio, tables: Tables) -> None:
    """Start from `tables.assignment`, with any unplaced pair at choice 0."""
    for pair in range(radio.num_pairs):
        choice = max(tables.assignment[pair], 0)
        tables.assignment[pair], tables.home[pair] = choice, _home(radio, pair, choice)
    for channel in range(radio.num_channels + 1):
        tables.stale[channel] = True


@inline
def _copy(source: NDArray[np.generic], target: NDArray[np.generic]) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@routine
def copy_tables(radio: Radio, source: Tables, target: Tables) -> None:
    """Copy tables, which is much quicker than playing their games again."""
    _copy(source.assignment, target.assignment)
    _copy(source.home, target.home)
    _copy(source.stale, target.stale)
    _copy(source.value, target.value)
    _copy(source.join, target.join)
    _copy(source.leave, target.leave)
    _copy(source.replace, target.replace)
    _copy(source.host, target.host)
    if has_levels(radio):
        _copy(source.shallow, target.shallow)
        _copy(source.retune, target.retune)
        _copy(source.join_level, target.join_level)
        _copy(source.replace_level, target.replace_level)


@inline
def same_package(radio: Radio, tables: Tables, other: Tables, channel: int) -> bool:
    """Return whether a channel has the same pairs, at the same levels, in both."""
    for pair in range(radio.num_pairs):
        if tables.assignment[pair] != other.assignment[pair] and channel in (tables.home[pair], other.home[pair]):
            return False
    return True


@inline
def copy_replacements(source: Tables, target: Tables, channel: int) -> None:
    """Copy the rows of `replace` for a channel with the `same_package`."""
    for pair in range(len(source.home)):
        if source.home[pair] == channel:
            _copy(source.replace[pair], target.replace[pair])
            _copy(source.replace_level[pair], target.replace_level[pair])


@inline
def copy_channel(source: Tables, target: Tables, channel: int) -> None:
    """Copy the entries of a channel with the `same_package`, apart from its rows of `replace`."""
    target.value[channel] = source.value[channel]
    _copy(source.host[channel], target.host[channel])
    _copy(source.join[channel], target.join[channel])
    _copy(source.join_level[channel], target.join_level[channel])
    for pair in range(len(source.home)):
        if source.home[pair] == channel:
            target.leave[pair], target.retune[pair] = source.leave[pair], source.retune[pair]


@routine
def put(radio: Radio, tables: Tables, pair: int, channel: int, level: int) -> None:
    """Give a pair a channel and a level. Channel K goes with the silent level."""
    choice = level * radio.num_channels + (channel if channel < radio.num_channels else 0)
    old, new = tables.home[pair], _home(radio, pair, choice)
    if choice != tables.assignment[pair] and min(old, new) < radio.num_channels:
        tables.stale[old] = tables.stale[new] = True
        tables.assignment[pair], tables.home[pair] = choice, new


@routine
def exchange(radio: Radio, tables: Tables, one: int, other: int) -> None:
    """Let two channels exchange their packages."""
    for pair in range(radio.num_pairs):
        if tables.home[pair] in (one, other):
            put(radio, tables, pair, one + other - tables.home[pair], split(radio, tables.assignment[pair])[0])


@inline
def _offer_to_outsiders(
    links: Floats,
    radio: Radio,
    games: Games,
    tables: Tables,
    channel: int,
    without: int,
    gains: Floats,
    levels: NDArray[np.int8],
) -> None:
    """Fill `gains[pair]` and `levels[pair]` with the best that the pair can bring if it joins and `without` leaves."""
    count = 0
    for level in range(len(radio.limits_w)):
        for pair in range(radio.num_pairs):
            games.candidates[count] = player = player_of(pair, level)
            count += (tables.home[pair] != channel) & (limit_w(radio, player) > 0)
    package = members(radio, tables.assignment, channel, without, games.package)
    offer(links, radio, games, channel, channel + 1, package, games.candidates[:count], tables.offers)
    for pair in range(radio.num_pairs):
        gains[pair] = -np.inf
    for index in range(count):
        pair, level = pair_of(games.candidates[index]), level_of(games.candidates[index])
        gain = tables.offers[level * radio.num_channels + channel, TOTAL, pair] - tables.value[channel]
        if gain > gains[pair]:
            gains[pair], levels[pair] = gain, level


@inline
def _read_retunes(games: Games, tables: Tables, channel: int, count: int) -> None:
    for lane in range(count):
        player, gain = games.players[games.places[lane], lane], games.total[lane] - tables.value[channel]
        if gain > tables.retune[pair_of(player)]:
            tables.retune[pair_of(player)], tables.join_level[channel, pair_of(player)] = gain, level_of(player)


@routine
def _try_other_levels(links: Floats, radio: Radio, games: Games, tables: Tables, channel: int, package: Ints) -> None:
    n, levels = len(package) + 1, len(radio.limits_w)
    count, lanes = 0, lanes_for(games, n)
    for place in range(1, n):
        pair = pair_of(package[place - 1])
        tables.retune[pair], tables.join_level[channel, pair] = -np.inf, level_of(package[place - 1])
        for level in range(levels):
            player = player_of(pair, level)
            if player != package[place - 1] and limit_w(radio, player) > 0:
                seat(games, count, channel, package)
                games.players[place, count], games.places[count] = player, place
                count += 1
            if count == lanes or (count and place == n - 1 and level == levels - 1):
                play(links, radio, games, count, n, False)
                _read_retunes(games, tables, channel, count)
                count = 0


@inline
def _forget_replacements(tables: Tables, pair: int) -> None:
    for newcomer in range(len(tables.home)):
        tables.replace[pair, newcomer] = -np.inf


@routine
def deepen(links: Floats, radio: Radio, games: Games, tables: Tables, channel: int) -> None:
    """Fill the rows of `replace` for a channel's pairs."""
    for pair in range(radio.num_pairs):
        if tables.home[pair] == channel:
            _offer_to_outsiders(
                links, radio, games, tables, channel, pair, tables.replace[pair], tables.replace_level[pair]
            )


@routine
def refresh(links: Floats, radio: Radio, games: Games, tables: Tables, channel: int) -> None:
    """Renew a channel's entries, other than those that `deepen` fills."""
    package = members(radio, tables.assignment, channel, NOBODY, games.package)
    value_everywhere(links, radio, games, package, tables.host[channel])
    tables.value[channel] = tables.host[channel, channel]
    if len(package):
        value_without_each(links, radio, games, channel, package, tables.leave)
    for place in range(len(package)):
        tables.leave[pair_of(package[place])] -= tables.value[channel]
    if has_levels(radio):
        _try_other_levels(links, radio, games, tables, channel, package)
    _offer_to_outsiders(links, radio, games, tables, channel, NOBODY, tables.join[channel], tables.join_level[channel])


@inline
def postpone_replacements(tables: Tables, channel: int) -> None:
    """Leave a channel `shallow`, unless it is empty."""
    tables.shallow[channel] = False
    for pair in range(len(tables.home)):
        if tables.home[pair] == channel:
            _forget_replacements(tables, pair)
            tables.shallow[channel] = True


@routine
def refresh_off_air(radio: Radio, tables: Tables) -> None:
    """Renew the entries of channel K, which a pair can join if there is a silent level."""
    off_air, silent = radio.num_channels, 0
    for level in range(len(radio.limits_w)):
        silent = level if radio.limits_w[level] == 0 else silent
    for pair in range(radio.num_pairs):
        tables.join[off_air, pair] = 0.0 if silent and tables.home[pair] != off_air else -np.inf
        tables.join_level[off_air, pair] = silent
        if tables.home[pair] == off_air:
            tables.leave[pair], tables.retune[pair] = 0.0, -np.inf
            _forget_replacements(tables, pair)
    tables.stale[off_air] = False
