"""The formulas of the power game. Each works on a block of games at once, with `n` players in each game.

A player's *disturbance* is z = SNR gap × (interference + σ²) / (p0 × own gain). Its best response depends on z alone.
"""

import math

from d2d_gym.compiler import simd
from d2d_gym.compiler.elementary import exp, log, log1p
from d2d_gym.compiler.jit import inline, kernel
from d2d_gym.compiler.simd import WIDTH, Lanes, load, store
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.response import best_response
from d2d_gym.kernels.workspace import (
    LIFETIME,
    LIMIT,
    POWER,
    RATE,
    SINR,
    TERM,
    UTILITY,
    WHOLE_TERM,
    Games,
    get,
    link_at,
    put,
)
from d2d_gym.support.arrays import Floats


@inline
def _lifetime_h(radio: Radio, power_w: Lanes) -> Lanes:
    """Return a battery's lifetime at a transmit power, by Peukert's law."""
    current_a = (power_w + radio.circuit_power_w) * (1 / radio.voltage_v)
    return radio.battery_capacity_ah * exp(-radio.peukert_exponent * log(current_a))


@kernel
def find_lifetimes(radio: Radio, powers_w: Floats) -> None:
    """Replace each transmit power, in W, by the battery's lifetime at that power, in hours."""
    for at in range(len(powers_w)):
        powers_w[at] = simd.first(_lifetime_h(radio, simd.spread(powers_w[at])))


@inline
def _disturbance(games: Games, block: int, n: int, i: int) -> Lanes:
    """Return z = SNR gap × (interference + σ²) / (p0 × own gain) for player i."""
    z = load(games.coupling, link_at(block, n, i, i))
    for j in range(n):
        if j != i:
            z = simd.muladd(load(games.coupling, link_at(block, n, i, j)), get(games, j, POWER, block), z)
    return z


@inline
def respond(radio: Radio, games: Games, block: int, n: int) -> bool:
    """Play one round of simultaneous best responses, and return whether any game of the block is still moving.

    A game that has already settled keeps its powers.
    """
    for i in range(n):
        wanted_w = radio.circuit_power_w * best_response(radio.table, _disturbance(games, block, n, i))
        if i == 0 and radio.cellular_power_w:
            wanted_w = simd.spread(radio.cellular_power_w)
        # The rows RATE and LIFETIME are free until the game is scored, so they hold the new and the old power.
        # A blend straight into POWER would become a masked store, which stalls the next round's load.
        put(games, i, RATE, block, simd.minimum(wanted_w, get(games, i, LIMIT, block)))
        put(games, i, LIFETIME, block, get(games, i, POWER, block))
    moving = load(games.total, block) >= radio.tolerance_w
    moved_w = simd.spread(0.0)
    for i in range(n):
        old_w = get(games, i, LIFETIME, block)
        new_w = simd.where(moving, get(games, i, RATE, block), old_w)
        moved_w = simd.maximum(moved_w, simd.absolute(new_w - old_w))
        put(games, i, POWER, block, new_w)
    store(games.total, block, moved_w)
    return simd.any_lane(moved_w >= radio.tolerance_w)


@inline
def note_disturbances(games: Games, count: int, n: int) -> None:
    """Write each player's disturbance z into its RATE row, where `find_rates` expects it."""
    for block in range(0, count, WIDTH):
        for i in range(n):
            put(games, i, RATE, block, _disturbance(games, block, n, i))


@inline
def find_rates(radio: Radio, games: Games, count: int, first: int, n: int) -> None:
    """Find the SINRs, rates and lifetimes of the players from `first` on, given each one's power and z."""
    # Short loops, because the processor overlaps the turns of a short loop better than those of a long one.
    for block in range(0, count, WIDTH):
        for i in range(first, n):
            sinr = get(games, i, POWER, block) / (radio.circuit_power_w * get(games, i, RATE, block))
            put(games, i, SINR, block, sinr * radio.snr_gap)
            put(games, i, RATE, block, log1p(sinr) * (1 / math.log(2.0)))
    for block in range(0, count, WIDTH):
        for i in range(first, n):
            put(games, i, LIFETIME, block, _lifetime_h(radio, get(games, i, POWER, block)))


@inline
def score(radio: Radio, games: Games, count: int, n: int) -> None:
    """Find each player's rate, lifetime and utility in `count` games, and each game's total utility.

    The POWER rows must hold the powers, and the RATE rows the disturbances.
    """
    find_rates(radio, games, count, 0, n)
    for block in range(0, count, WIDTH):
        total = simd.spread(0.0)
        for i in range(n):
            utility = get(games, i, RATE, block) * get(games, i, LIFETIME, block)
            put(games, i, UTILITY, block, utility)
            put(games, i, TERM, block, utility)
            put(games, i, WHOLE_TERM, block, utility)
            total = total + utility
        store(games.total, block, total)
