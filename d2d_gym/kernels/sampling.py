"""Random drops.

Every draw is a hash (SplitMix64's; Steele, Lea and Flood, 2014) of the seed, the episode and what the draw is for.
Threads therefore share no state, NumPy's version does not matter, and a UE keeps its place and its fading when others
are added. The mapping from seed to drop is part of the `-v0` ids.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from d2d_gym.compiler.elementary import log_in_place
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.simd import WIDTH
from d2d_gym.config import Config
from d2d_gym.support.arrays import Floats

Key: TypeAlias = np.uint64
MIN_DISTANCE_M = 1.0
SPARE = 2 * WIDTH  # by how much scratch space must be longer than the number of pairs
# What a draw is for. A new purpose goes at the end, so that existing seeds keep their drops.
CELLULAR, PAIRS, SHADOWING, FADING, CHOICE, HEADING, BATTERY, SLOT, ERRORS, CHANCE, ARRIVALS = range(11)


class Terrain(NamedTuple):
    """What the sampler needs of a `Config`."""

    num_channels: int
    num_pairs: int
    cell_radius_m: float
    max_d2d_distance_m: float
    path_loss_exponent: float
    reference_gain: float  # at 1 m
    enb_path_loss_exponent: float
    enb_reference_gain: float
    shadowing_db: float
    fades: bool
    cellular_ues: bool


def terrain_of(config: Config) -> Terrain:
    """Return the sampler's view of a config. A user's `path_loss` is left for Python to apply."""
    exponent = 0.0 if config.path_loss else config.path_loss_exponent
    enb_loss_db = config.reference_loss_db if config.enb_reference_loss_db is None else config.enb_reference_loss_db
    return Terrain(
        num_channels=config.num_channels,
        num_pairs=config.num_pairs,
        cell_radius_m=config.cell_radius_m,
        max_d2d_distance_m=min(config.max_d2d_distance_m, 2 * config.cell_radius_m),  # any longer link would be redrawn
        path_loss_exponent=exponent,
        reference_gain=10 ** (-config.reference_loss_db / 10),
        enb_path_loss_exponent=exponent if config.enb_path_loss_exponent is None else config.enb_path_loss_exponent,
        enb_reference_gain=10 ** (-enb_loss_db / 10),
        shadowing_db=config.shadowing_db,
        fades=config.fading != "none",
        cellular_ues=config.cellular_ues,
    )


@inline
def branch(key: Key, index: int | Key) -> Key:
    """Return the `index`-th independent key below `key`."""
    z = key + np.uint64(0x9E3779B97F4A7C15) * (np.uint64(index) + np.uint64(1))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(key: Key, index: int) -> float:
    """Return the `index`-th number of a key, strictly between 0 and 1."""
    return (float(np.int64(branch(key, index) >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def episode_key(seed: Key, episode: int) -> Key:
    """Return the key of a seed's `episode`-th drop."""
    return branch(branch(np.uint64(0), seed), episode)


@kernel
def choose(key: Key, count: int) -> int:
    """Return which of `count` stored drops an episode uses."""
    return int(uniform(key, CHOICE) * count)


@inline
def polar(radius_m: float, turns: float) -> tuple[float, float]:
    return radius_m * math.cos(2 * math.pi * turns), radius_m * math.sin(2 * math.pi * turns)


@inline
def _in_disc(radius_m: float, key: Key) -> tuple[float, float]:
    return polar(radius_m * math.sqrt(uniform(key, 0)), uniform(key, 1))


@routine
def place(terrain: Terrain, key: Key, positions: Floats) -> None:
    """Fill `positions` with K cellular UEs, D transmitters and D receivers."""
    channels, pairs, radius_m = terrain.num_channels, terrain.num_pairs, terrain.cell_radius_m
    for k in range(channels):
        positions[k, 0], positions[k, 1] = _in_disc(radius_m, branch(branch(key, CELLULAR), k))
    for d in range(pairs):
        pair_key = branch(branch(key, PAIRS), d)
        x, y = _in_disc(radius_m, pair_key)
        positions[channels + d, 0], positions[channels + d, 1] = x, y
        draw = 2
        while True:
            dx, dy = polar(terrain.max_d2d_distance_m * uniform(pair_key, draw), uniform(pair_key, draw + 1))
            if (x + dx) ** 2 + (y + dy) ** 2 <= radius_m**2 * (1 + 1e-15):
                break
            draw += 2
        positions[channels + pairs + d, 0], positions[channels + pairs + d, 1] = x + dx, y + dy


@routine
def _squared_distances(terrain: Terrain, positions: Floats, links: Floats) -> None:
    """Fill `links` with each link's squared length, no less than `MIN_DISTANCE_M`."""
    channels, pairs = terrain.num_channels, terrain.num_pairs
    for row in range(len(links)):
        sender = positions[row if row < channels else channels + (row - channels) % pairs]
        for column in range(1 + pairs):
            dx, dy = sender[0], sender[1]
            if column:
                receiver = positions[channels + pairs + column - 1]
                dx, dy = dx - receiver[0], dy - receiver[1]
            links[row, column] = max(dx * dx + dy * dy, MIN_DISTANCE_M**2)


@kernel
def squared_distances(terrain: Terrain, positions: Floats, links: Floats) -> None:
    """Fill `links` with each link's squared length, in m². Python can call this form of `_squared_distances`."""
    _squared_distances(terrain, positions, links)


@inline
def _path_gain(squared_m: float, exponent: float, reference_gain: float) -> float:
    return reference_gain / squared_m if exponent == 2 else reference_gain * float(squared_m ** (-exponent / 2))


@routine
def path_gains(terrain: Terrain, positions: Floats, links: Floats) -> None:
    """Fill `links` with the gains that distance alone gives, by one law to the eNB and another between UEs."""
    _squared_distances(terrain, positions, links)
    for row in range(len(links)):
        gains = links[row]
        gains[0] = _path_gain(gains[0], terrain.enb_path_loss_exponent, terrain.enb_reference_gain)
        for column in range(1, len(gains)):
            gains[column] = _path_gain(gains[column], terrain.path_loss_exponent, terrain.reference_gain)
        if not terrain.cellular_ues:
            for column in range(len(gains) if row < terrain.num_channels else 1):
                gains[column] = 0.0


@inline
def row_keys(terrain: Terrain, key: Key, row: int) -> tuple[Key, Key]:
    """Return two keys for a row of `links`: that of its shadowing, which all channels share, and that of its fading."""
    layer, pair = divmod(row - terrain.num_channels, terrain.num_pairs)
    sender = branch(branch(key, CELLULAR), row) if layer < 0 else branch(branch(key, PAIRS), pair)
    sender = branch(sender, -1)  # the indices from 0 up were used to draw this UE's position
    return branch(sender, SHADOWING), branch(branch(sender, FADING), max(layer, 0))


@inline
def normal(key: Key, index: int) -> float:
    """Return the `index`-th standard normal number of a key."""
    return polar(math.sqrt(-2 * math.log(uniform(key, 2 * index))), uniform(key, 2 * index + 1))[0]


@inline
def shadow(terrain: Terrain, deviation: float) -> float:
    """Return the gain of log-normal shadowing at so many standard deviations."""
    return float(10 ** (terrain.shadowing_db * deviation / 10))


@routine
def rayleigh(key: Key, count: int, out: Floats) -> None:
    """Write `count` values of |h|², exponential of mean 1. `out` must have room for `count + WIDTH` numbers."""
    for i in range(count):
        out[i] = uniform(key, i)
    log_in_place(out, count)
    for i in range(count):
        out[i] = -out[i]


@kernel
def draw_drop(terrain: Terrain, key: Key, placed: bool, positions: Floats, links: Floats, spare: Floats) -> bool:
    """Fill `positions`, unless they are `placed`, and `links` with path loss × shadowing × fading.

    `spare` is scratch space for at least D + `SPARE` numbers.
    """
    if not placed:
        place(terrain, key, positions)
    path_gains(terrain, positions, links)
    for row in range(len(links)):
        gains = links[row]
        shadowing, fading = row_keys(terrain, key, row)
        if terrain.shadowing_db:
            for column in range(len(gains)):
                gains[column] *= shadow(terrain, normal(shadowing, column))
        if terrain.fades:
            rayleigh(fading, len(gains), spare)
            for column in range(len(gains)):
                gains[column] *= spare[column]
    return True
