"""The power game and the utilities that it leads to.

One game is a chain of dependent steps that leaves the processor idle, so up to `LANES` games with the same number of
players advance in lockstep, in blocks of one vector each. Player 0 of a game is the cellular UE. The pairs follow in
rising order, which makes a package's value the same to the last bit however it came about.
"""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from d2d_gym.compiler import simd
from d2d_gym.compiler.elementary import exp, log, log1p
from d2d_gym.compiler.indirect import address_of, call_at
from d2d_gym.compiler.jit import inline, kernel
from d2d_gym.compiler.simd import WIDTH, Lanes, aligned, load, store
from d2d_gym.config import Config
from d2d_gym.kernels.response import best_response, response_table
from d2d_gym.support.arrays import Floats, Ints

LANES = 8 * WIDTH
MAX_ROUNDS = 1000
NOT_CONVERGED = f"The power game did not converge in {MAX_ROUNDS} rounds. Raise tolerance_w."
POWER, RATE, LIFETIME, UTILITY = range(4)


class ConvergenceError(RuntimeError):
    """The power game did not settle."""


class Radio(NamedTuple):
    """What the kernels need of a `Config`."""

    num_channels: int
    num_pairs: int
    noise_w: float
    circuit_power_w: float
    max_power_w: float
    fixed_power_w: float  # 0 to play the game
    tolerance_w: float
    battery_capacity_ah: float
    voltage_v: float
    peukert_exponent: float
    max_rounds: int
    table: Floats


class Games(NamedTuple):
    """Scratch space for one thread. Callers fill `players` and read `results` and `total`."""

    players: Ints  # [player, lane]: the channel, then the pairs
    results: Floats  # [player, POWER | RATE | LIFETIME | UTILITY, lane]
    total: Floats  # [lane]; during play, how far the powers last moved
    coupling: Floats  # [block, receiver, transmitter, lane], flat; the noise is on the diagonal
    offsets: Ints  # [ROW | COLUMN, player, lane of a block]: where its gains are in the flat links
    places: Ints  # [lane], spare for callers, as are the rest
    package: Ints  # lists of pairs
    candidates: Ints
    load: Ints  # [channel]
    play_address: int


@functools.lru_cache(maxsize=16)
def radio_of(config: Config) -> Radio:
    """Return the kernels' view of a config."""
    own = {
        "fixed_power_w": config.fixed_power_w or 0.0,
        "max_rounds": MAX_ROUNDS,
        "table": response_table(config.peukert_exponent),
    }
    return Radio._make(own[name] if name in own else getattr(config, name) for name in Radio._fields)


def scratch(config: Config) -> Games:
    """Return this thread's scratch space for cells of a size. It takes O(K + D²) of memory."""
    return _scratch(threading.get_ident(), config.num_channels, config.num_pairs + 1)


@functools.lru_cache(maxsize=256)
def _scratch(_thread: int, channels: int, n: int) -> Games:
    return _new_games(channels, n, _play_address())


@functools.cache  # so that no pool thread takes Numba's compiler lock, which a forked child would find taken for good
def _play_address() -> int:
    return address_of(_play_any, np.empty((2, 2)), radio_of(Config()), _new_games(2, 2, 0), 0, 0)


def _new_games(channels: int, n: int, play_address: int) -> Games:
    return Games(
        players=np.zeros((n, LANES), np.int64),
        results=aligned(n, 4, LANES),
        total=aligned(LANES),
        coupling=aligned(max(n, 24) ** 2 * WIDTH),
        offsets=np.empty((2, n, WIDTH), np.int64),
        places=np.empty(LANES, np.int64),
        package=np.empty(n, np.int64),
        candidates=np.empty(n, np.int64),
        load=np.empty(channels, np.int64),
        play_address=play_address,
    )


@inline
def _lifetime_h(radio: Radio, power_w: Lanes) -> Lanes:
    """Peukert's law."""
    current_a = (power_w + radio.circuit_power_w) * (1 / radio.voltage_v)
    return radio.battery_capacity_ah * exp(-radio.peukert_exponent * log(current_a))


@kernel
def idle_lifetime_h(radio: Radio) -> float:
    """Return the lifetime of a UE that sends nothing."""
    return simd.first(_lifetime_h(radio, simd.spread(0.0)))


@inline
def lanes_for(games: Games, n: int) -> int:
    """Return how many games of `n` players fit at once."""
    return LANES if n <= 8 else min(LANES, games.coupling.size // (n * n * WIDTH) * WIDTH)


@inline
def _at(player: int, quantity: int, lane: int) -> int:
    """Return a flat index into `Games.results`."""
    return (player * 4 + quantity) * LANES + lane


@inline
def _couple(links: Floats, radio: Radio, games: Games, block: int, count: int, n: int) -> None:
    """Gather a block's gains, divided by p0 × the receiver's own gain, and start every power at 0."""
    layer_rows = radio.num_pairs if len(links) > radio.num_channels + radio.num_pairs else 0
    width = links.shape[1]
    rows, columns = games.offsets[0], games.offsets[1]
    for slot in range(WIDTH):
        lane = np.uint64(min(block + slot, count - 1))  # spare lanes repeat the last game
        channel = games.players[0, lane]
        rows[0, slot], columns[0, slot] = channel * width, 0
        for i in range(1, n):
            pair = games.players[i, lane]
            rows[i, slot], columns[i, slot] = (radio.num_channels + channel * layer_rows + pair) * width, 1 + pair
    for i in range(n):
        scale = 1.0 / (radio.circuit_power_w * simd.gather(links, rows, i * WIDTH, columns, i * WIDTH))
        for j in range(n):
            gain = simd.spread(radio.noise_w) if i == j else simd.gather(links, rows, j * WIDTH, columns, i * WIDTH)
            store(games.coupling, block * n * n + (i * n + j) * WIDTH, scale * gain)
        store(games.results, _at(i, POWER, block), radio.fixed_power_w)
    store(games.total, block, np.inf)


@inline
def _disturbance(games: Games, block: int, n: int, i: int) -> Lanes:
    """Return z = (interference + σ²) / (p0 × own gain) for player i."""
    row = block * n * n + i * n * WIDTH
    z = load(games.coupling, row + i * WIDTH)
    for j in range(n):
        if j != i:
            z = simd.muladd(load(games.coupling, row + j * WIDTH), load(games.results, _at(j, POWER, block)), z)
    return z


@inline
def _respond(radio: Radio, games: Games, block: int, n: int) -> bool:
    """Let all players of a block respond at once, but not in games that have settled. Return whether any has not."""
    for i in range(n):
        wanted_w = radio.circuit_power_w * best_response(radio.table, _disturbance(games, block, n, i))
        # These two slots are free until the game is scored. A blend straight into POWER would become a masked store,
        # which stalls the next round's load.
        store(games.results, _at(i, RATE, block), simd.minimum(wanted_w, radio.max_power_w))
        store(games.results, _at(i, LIFETIME, block), load(games.results, _at(i, POWER, block)))
    moving = load(games.total, block) >= radio.tolerance_w
    moved_w = simd.spread(0.0)
    for i in range(n):
        old_w = load(games.results, _at(i, LIFETIME, block))
        new_w = simd.where(moving, load(games.results, _at(i, RATE, block)), old_w)
        moved_w = simd.maximum(moved_w, simd.absolute(new_w - old_w))
        store(games.results, _at(i, POWER, block), new_w)
    store(games.total, block, moved_w)
    return simd.any_lane(moved_w >= radio.tolerance_w)


@inline
def _score(radio: Radio, games: Games, count: int, n: int) -> None:
    # Three short loops, because the processor overlaps the turns of a short loop better than those of a long one.
    for block in range(0, count, WIDTH):
        for i in range(n):
            power_w = load(games.results, _at(i, POWER, block))
            sinr = power_w / (radio.circuit_power_w * _disturbance(games, block, n, i))
            store(games.results, _at(i, RATE, block), log1p(sinr) * (1 / math.log(2.0)))
    for block in range(0, count, WIDTH):
        for i in range(n):
            store(games.results, _at(i, LIFETIME, block), _lifetime_h(radio, load(games.results, _at(i, POWER, block))))
    for block in range(0, count, WIDTH):
        total = simd.spread(0.0)
        for i in range(n):
            utility = load(games.results, _at(i, RATE, block)) * load(games.results, _at(i, LIFETIME, block))
            store(games.results, _at(i, UTILITY, block), utility)
            total = total + utility
        store(games.total, block, total)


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
                moving ^= (not _respond(radio, games, block, n)) << block
        rounds += 1
    _score(radio, games, count, n)
    return moving == 0


@kernel
def _play_any(links: Floats, radio: Radio, games: Games, count: int, n: int) -> bool:
    # A constant size lets the compiler unroll the commonest games.
    if n == 2:
        return _play(links, radio, games, count, 2)
    if n == 3:
        return _play(links, radio, games, count, 3)
    if n == 4:
        return _play(links, radio, games, count, 4)
    return _play(links, radio, games, count, n)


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
        store(games.results, _at(i, POWER, 0), powers[0, i])
    moving, rows = True, 1
    while moving and rows < len(powers):
        moving = _respond(radio, games, 0, n)
        for i in range(n):
            powers[rows, i] = games.results[i, POWER, 0]
        rows += 1
    return rows
