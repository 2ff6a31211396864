"""Playing many games at once, from a drop's gains to the objective."""

import functools
import threading

import numpy as np

from d2d_gym.compiler import simd
from d2d_gym.compiler.intrinsics import address_of, call_at
from d2d_gym.compiler.jit import inline, kernel, routine, stage
from d2d_gym.compiler.simd import WIDTH, store
from d2d_gym.config import Config
from d2d_gym.kernels.game import note_disturbances, respond, score
from d2d_gym.kernels.objective import is_the_papers, weigh
from d2d_gym.kernels.radio import MAX_ROUNDS, Radio, bare_radio, has_limits, limit_w, pair_of
from d2d_gym.kernels.workspace import LIMIT, POWER, RATE, Games, link_at, new_games, put
from d2d_gym.support.arrays import Floats

CROWD = 12  # from this many players on, it pays to compute a package's interference once for all offers to join it
NOT_CONVERGED = f"The power game did not converge in {MAX_ROUNDS} rounds. Raise tolerance_w."


class ConvergenceError(RuntimeError):
    """The power game did not settle."""


class ObjectiveError(ValueError):
    """A user's objective gave no finite number.

    A kernel can only raise this error without arguments. The Python callback therefore leaves the message and the cause
    in the thread's `noted`, from where the constructor takes them.
    """

    noted = threading.local()

    def __init__(self, message: str = "") -> None:
        if interrupt := vars(self.noted).pop("interrupt", None):  # such as Ctrl-C
            raise interrupt
        said, cause = (message, None) if message else getattr(self.noted, "failure", ("", None))
        super().__init__(said)
        self.__cause__ = cause


def scratch(config: Config) -> Games:
    """Return this thread's scratch space for the config's size, set up for the power game or for fixed powers."""
    size = config.num_channels, config.num_pairs, len(config.power_caps_w) + 1
    return _scratch(threading.get_ident(), size, config.fixed_power_w is None)


@functools.lru_cache(maxsize=256)
def _scratch(_thread: int, size: tuple[int, int, int], by_game: bool) -> Games:
    return new_games(*size, _play_address(by_game))


@functools.cache  # so that no pool thread takes Numba's compiler lock, which a forked child would find taken for good
def _play_address(by_game: bool) -> int:
    example = np.empty((2, 2)), bare_radio(Config()), new_games(1, 1, 1, 0), 0, 0, False
    return address_of(_play_games if by_game else _play_fixed, *example)


@inline
def pair_row(links: Floats, radio: Radio, channel: int, pair: int) -> int:
    """Return the row of `links` that holds the gains from a pair's transmitter on a channel."""
    layer_rows = radio.num_pairs if len(links) > radio.num_channels + radio.num_pairs else 0
    return radio.num_channels + channel * layer_rows + pair


@routine
def _apply_limits(radio: Radio, games: Games, block: int, count: int, n: int) -> None:
    """Set each pair's power limit in a block of games, and lower any fixed power to that limit."""
    for i in range(1, n):
        for lane in range(block, block + WIDTH):
            limit = limit_w(radio, games.players[i, min(lane, count - 1)])
            games.results[i, LIMIT, lane], games.results[i, POWER, lane] = limit, min(limit, radio.fixed_power_w)


@inline
def _couple(links: Floats, radio: Radio, games: Games, block: int, count: int, n: int) -> None:
    """Gather a block's gains, divided by p0 × the receiver's own gain / the SNR gap, and start every power at 0."""
    width = links.shape[1]
    rows, columns = games.offsets[0], games.offsets[1]
    for slot in range(WIDTH):
        lane = np.uint64(min(block + slot, count - 1))  # spare lanes repeat the last game
        channel = games.players[0, lane]
        rows[0, slot], columns[0, slot] = channel * width, 0
        for i in range(1, n):
            pair = pair_of(games.players[i, lane])
            rows[i, slot], columns[i, slot] = pair_row(links, radio, channel, pair) * width, 1 + pair
    for i in range(n):
        absent = 0.0 if i or radio.cellular_ues else 1.0  # a cellular UE that is not there has no gain to divide by
        own = simd.gather(links, rows, i * WIDTH, columns, i * WIDTH) + absent
        scale = radio.snr_gap / (radio.circuit_power_w * own)
        for j in range(n):
            gain = simd.spread(radio.noise_w) if i == j else simd.gather(links, rows, j * WIDTH, columns, i * WIDTH)
            store(games.coupling, link_at(block, n, i, j), scale * gain)
        limit = radio.cellular_power_w if i == 0 and radio.cellular_power_w else (1 - absent) * radio.limits_w[0]
        put(games, i, POWER, block, radio.fixed_power_w if i else radio.cellular_power_w)
        put(games, i, LIMIT, block, limit)
    store(games.total, block, np.inf)
    if has_limits(radio):
        _apply_limits(radio, games, block, count, n)


@inline
def _converge(links: Floats, radio: Radio, games: Games, count: int, n: int) -> bool:
    """Play best responses in `count` games until all have settled, and return whether they did within `max_rounds`."""
    moving = 0  # a bit for each block
    for block in range(0, count, WIDTH):
        _couple(links, radio, games, block, count, n)
        moving |= 1 << block
    rounds = 0
    while moving and rounds < radio.max_rounds:
        for block in range(0, count, WIDTH):
            if moving >> block & 1:
                moving ^= (not respond(radio, games, block, n)) << block
        rounds += 1
    note_disturbances(games, count, n)
    return moving == 0


@inline
def _value(radio: Radio, games: Games, count: int, n: int) -> None:
    score(radio, games, count, n)
    if not is_the_papers(radio):
        weigh(radio, games, count, n)


@stage
def _play_games(links: Floats, radio: Radio, games: Games, count: int, n: int, _offers: bool) -> bool:
    # A constant size lets the compiler unroll the commonest games.
    if n == 2:
        settled = _converge(links, radio, games, count, 2)
    elif n == 3:
        settled = _converge(links, radio, games, count, 3)
    elif n == 4:
        settled = _converge(links, radio, games, count, 4)
    else:
        settled = _converge(links, radio, games, count, n)
    _value(radio, games, count, n)
    return settled


@inline
def _join_crowd(links: Floats, radio: Radio, games: Games, count: int, n: int) -> None:
    """Write the fixed powers and the disturbances of games in which different newcomers join the same package.

    The interference among the members is computed once. Each newcomer then adds one term to what each member hears.
    """
    channel, spare, rows, columns = games.players[0, 0], games.coupling, games.offsets[0], games.offsets[1]
    power_w, heard_w, scale = spare[:n], spare[n : 2 * n], spare[2 * n : 3 * n]
    for m in range(n - 1):
        player = games.players[m + (m >= games.places[0]), 0]
        rows[m, 0], columns[m, 0] = (
            (pair_row(links, radio, channel, pair_of(player)), 1 + pair_of(player)) if m else (channel, 0)
        )
        power_w[m] = min(limit_w(radio, player), radio.fixed_power_w) if m else radio.cellular_power_w
        own = links[rows[m, 0], columns[m, 0]]
        heard_w[m], scale[m] = radio.noise_w, radio.snr_gap / (radio.circuit_power_w * (own if own > 0 else 1.0))
    for j in range(n - 1):
        for m in range(n - 1):
            heard_w[m] += power_w[j] * links[np.uint64(rows[j, 0]), np.uint64(columns[m, 0])] if m != j else 0.0
    for lane in range(-(-count // WIDTH) * WIDTH):
        place = games.places[min(lane, count - 1)]
        player = games.players[place, min(lane, count - 1)]
        gains, column = links[pair_row(links, radio, channel, pair_of(player))], np.uint64(1 + pair_of(player))
        sent_w, hears_w = min(limit_w(radio, player), radio.fixed_power_w), radio.noise_w
        for m in range(n - 1):
            i = np.uint64(m + (m >= place))
            games.results[i, POWER, lane] = power_w[m]
            games.results[i, RATE, lane] = scale[m] * (heard_w[m] + sent_w * gains[np.uint64(columns[m, 0])])
            hears_w += power_w[m] * links[np.uint64(rows[m, 0]), column]
        games.results[place, POWER, lane] = sent_w
        games.results[place, RATE, lane] = radio.snr_gap * hears_w / (radio.circuit_power_w * gains[column])


@stage
def _play_fixed(links: Floats, radio: Radio, games: Games, count: int, n: int, offers: bool) -> bool:
    if offers and n >= CROWD and games.players[0, 0] == games.players[0, count - 1]:
        _join_crowd(links, radio, games, count, n)
    else:
        for block in range(0, count, WIDTH):
            _couple(links, radio, games, block, count, n)
        note_disturbances(games, count, n)
    _value(radio, games, count, n)
    return True


@inline
def play(links: Floats, radio: Radio, games: Games, count: int, n: int, offers: bool) -> None:
    """Play the games in the first `count` lanes, of `n` players each, and leave their results in `games`.

    `offers` says that each game is a package and one newcomer, whose position among the players is in `games.places`.
    """
    if not call_at(games.play_address, (links, radio, games, np.int64(count), np.int64(n), bool(offers))):
        raise ConvergenceError(NOT_CONVERGED)
    if games.total[0] != games.total[0]:
        raise ObjectiveError


@kernel
def trace(links: Floats, radio: Radio, games: Games, n: int, powers: Floats) -> int:
    """Play the game in lane 0, starting from row 0 of `powers`. Fill a row for each round, and return the rows used."""
    _couple(links, radio, games, 0, 1, n)
    for i in range(n):
        if radio.fixed_power_w or (i == 0 and radio.cellular_power_w):
            powers[0, i] = games.results[i, POWER, 0]
        put(games, i, POWER, 0, powers[0, i])
    moving, rows = radio.fixed_power_w == 0, 1
    while moving and rows < len(powers):
        moving = respond(radio, games, 0, n)
        for i in range(n):
            powers[rows, i] = games.results[i, POWER, 0]
        rows += 1
    return rows
