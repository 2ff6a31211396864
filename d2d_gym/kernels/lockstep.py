"""Playing many games at once, from the cell's gains to the objective."""

import functools
import threading

import numpy as np

from d2d_gym.compiler import simd
from d2d_gym.compiler.indirect import address_of, call_at
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.simd import WIDTH, store
from d2d_gym.config import Config
from d2d_gym.kernels.game import respond, score
from d2d_gym.kernels.objective import is_the_papers, weigh
from d2d_gym.kernels.radio import MAX_ROUNDS, Radio, has_limits, limit_w, pair_of, radio_of
from d2d_gym.kernels.workspace import LIMIT, POWER, Games, link_at, new_games, put
from d2d_gym.support.arrays import Floats

NOT_CONVERGED = f"The power game did not converge in {MAX_ROUNDS} rounds. Raise tolerance_w."


class ConvergenceError(RuntimeError):
    """The power game did not settle."""


def scratch(config: Config) -> Games:
    """Return this thread's scratch space for cells of a size."""
    return _scratch(threading.get_ident(), config.num_channels, config.num_pairs, len(config.power_caps_w) + 1)


@functools.lru_cache(maxsize=256)
def _scratch(_thread: int, channels: int, pairs: int, levels: int) -> Games:
    return new_games(channels, pairs, levels, _play_address())


@functools.cache  # so that no pool thread takes Numba's compiler lock, which a forked child would find taken for good
def _play_address() -> int:
    return address_of(_play_any, np.empty((2, 2)), radio_of(Config()), new_games(1, 1, 1, 0), 0, 0)


@inline
def pair_row(links: Floats, radio: Radio, channel: int, pair: int) -> int:
    """Return the row of a pair's transmitter on a channel."""
    layer_rows = radio.num_pairs if len(links) > radio.num_channels + radio.num_pairs else 0
    return radio.num_channels + channel * layer_rows + pair


@routine
def _apply_limits(radio: Radio, games: Games, block: int, count: int, n: int) -> None:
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
        put(games, i, POWER, block, (1 - absent) * radio.fixed_power_w)
        put(games, i, LIMIT, block, (1 - absent) * radio.limits_w[0])
    store(games.total, block, np.inf)
    if has_limits(radio):
        _apply_limits(radio, games, block, count, n)


@inline
def _play(links: Floats, radio: Radio, games: Games, count: int, n: int) -> bool:
    moving = 0  # a bit for each block
    for block in range(0, count, WIDTH):
        _couple(links, radio, games, block, count, n)
        moving |= (radio.fixed_power_w == 0) << block
    rounds = 0
    while moving and rounds < radio.max_rounds:
        for block in range(0, count, WIDTH):
            if moving >> block & 1:
                moving ^= (not respond(radio, games, block, n)) << block
        rounds += 1
    score(radio, games, count, n)
    return moving == 0


@kernel
def _play_any(links: Floats, radio: Radio, games: Games, count: int, n: int) -> bool:
    # A constant size lets the compiler unroll the commonest games.
    if n == 2:
        settled = _play(links, radio, games, count, 2)
    elif n == 3:
        settled = _play(links, radio, games, count, 3)
    elif n == 4:
        settled = _play(links, radio, games, count, 4)
    else:
        settled = _play(links, radio, games, count, n)
    if not is_the_papers(radio):
        weigh(radio, games, count, n)
    return settled


@inline
def play(links: Floats, radio: Radio, games: Games, count: int, n: int) -> None:
    """Play the first `count` lanes, of `n` players each, to their equilibria."""
    if not call_at(games.play_address, (links, radio, games, np.int64(count), np.int64(n))):
        raise ConvergenceError(NOT_CONVERGED)


@kernel
def trace(links: Floats, radio: Radio, games: Games, n: int, powers: Floats) -> int:
    """Play lane 0 from the powers in row 0 of `powers`, with a row for each round. Return the rows used."""
    _couple(links, radio, games, 0, 1, n)
    for i in range(n):
        if radio.fixed_power_w:
            powers[0, i] = games.results[i, POWER, 0]
        put(games, i, POWER, 0, powers[0, i])
    moving, rows = radio.fixed_power_w == 0, 1
    while moving and rows < len(powers):
        moving = respond(radio, games, 0, n)
        for i in range(n):
            powers[rows, i] = games.results[i, POWER, 0]
        rows += 1
    return rows
