"""Playing the games that bring one channel's entries in the tables up to date."""

import numpy as np
from numpy.typing import NDArray

from d2d_baselines.search.tables import Tables, has_levels
from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.lockstep import play
from d2d_gym.kernels.packages import TOTAL, members, offer, seat, value_everywhere, value_without_each
from d2d_gym.kernels.radio import NOBODY, Radio, level_of, limit_w, pair_of, player_of
from d2d_gym.kernels.workspace import Games, lanes_for
from d2d_gym.support.arrays import Floats, Ints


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
