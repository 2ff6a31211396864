"""How a random drop changes from slot to slot. The first slot is the drop that `sampling` draws for the same key."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.config import Config
from d2d_gym.kernels import sampling
from d2d_gym.kernels.sampling import Key, Terrain, branch, uniform
from d2d_gym.support.arrays import Floats

_DEEPEST_FADE = 1e-30  # a floor on |h|², so that rounding never makes a gain 0 or negative
# The columns of `Walk.course`: the heading as a unit vector, the room behind the start, and the path's whole length.
_COURSE_COLUMNS = 4
_HEADING_X, _HEADING_Y, _BEHIND_M, _LENGTH_M = range(_COURSE_COLUMNS)
# The Taylor coefficients of sin(πx) / x in x², highest power first.
_SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(8, -1, -1))


class Motion(NamedTuple):
    """What the sampler needs of the `Dynamics`."""

    step_m: float
    fading_correlation: float
    shadowing_correlation: float
    least_charge: float
    most_charge: float


class Walk(NamedTuple):
    """The state of the movement, shadowing and fading that one slot hands to the next. A batch adds a leading axis."""

    start: Floats  # the positions of the first slot
    course: Floats  # [cellular UE or pair, column]: the straight path along which it walks to and fro
    deviation: Floats  # [link]: the shadowing, in standard deviations
    fading: Floats  # [link]: |h|²


def new_walk(config: Config, *batch: int) -> Walk:
    """Allocate the state of a walk."""
    rows, columns = config.links_shape
    return Walk(
        start=np.zeros((*batch, config.num_channels + 2 * config.num_pairs, 2)),
        course=np.zeros((*batch, config.num_channels + config.num_pairs, _COURSE_COLUMNS)),
        deviation=np.zeros((*batch, rows if config.shadowing_db else 0, columns)),
        fading=np.zeros((*batch, rows, columns)),
    )


@kernel
def draw_charge(motion: Motion, key: Key, charge: Floats) -> None:
    """Give each pair a uniform charge."""
    spread = motion.most_charge - motion.least_charge if motion.most_charge > motion.least_charge else 0.0
    for pair in range(len(charge)):
        charge[pair] = motion.least_charge + spread * uniform(branch(key, sampling.BATTERY), pair)


@routine
def _set_out(terrain: Terrain, key: Key, walk: Walk) -> None:
    """Place the UEs, and give each cellular UE and each pair a heading and a straight path that stays in the cell."""
    sampling.place(terrain, key, walk.start)
    channels = terrain.num_channels
    for ue in range(len(walk.course)):
        kind, index = (sampling.CELLULAR, ue) if ue < channels else (sampling.PAIRS, ue - channels)
        dx, dy = sampling.polar(1.0, uniform(branch(branch(key, sampling.HEADING), kind), index))
        behind_m = ahead_m = np.inf
        for end in (ue, ue if ue < channels else ue + terrain.num_pairs):
            x, y = walk.start[end, 0], walk.start[end, 1]
            along_m = x * dx + y * dy
            half_chord_m = math.sqrt(max(0.0, along_m**2 + terrain.cell_radius_m**2 - x * x - y * y))
            behind_m, ahead_m = min(behind_m, half_chord_m + along_m), min(ahead_m, half_chord_m - along_m)
        walk.course[ue, _HEADING_X], walk.course[ue, _HEADING_Y] = dx, dy
        walk.course[ue, _BEHIND_M], walk.course[ue, _LENGTH_M] = behind_m, behind_m + ahead_m


@inline
def _move(terrain: Terrain, walk: Walk, walked_m: float, positions: Floats) -> None:
    """Write every UE's position after it has walked `walked_m`, turning back at each end of its path."""
    for end in range(len(positions)):
        course = walk.course[end if end < len(walk.course) else end - terrain.num_pairs]
        behind_m, length_m, shift_m = course[_BEHIND_M], course[_LENGTH_M], walked_m
        if behind_m + walked_m > length_m:
            folded_m = length_m - abs((behind_m + walked_m) % (2 * length_m) - length_m) if length_m > 0 else behind_m
            shift_m = folded_m - behind_m
        for axis in range(2):
            positions[end, axis] = walk.start[end, axis] + shift_m * course[_HEADING_X + axis]


@inline
def _cosine_of_phase(key: Key, index: int) -> float:
    """Return the cosine of a uniform phase, as sin(πx) for a uniform x within ±1/2. The series is good to 1e-13."""
    x, series = uniform(key, index) - 0.5, 0.0
    for coefficient in _SINE:
        series = series * (x * x) + coefficient
    return x * series


@inline
def _fade(rho: float, key: Key, fresh: Floats, fading: Floats) -> None:
    """Move a row of |h|² one slot on by h ← ρ·h + √(1 − ρ²)·e, given each |e|² in `fresh`.

    The phase of e is uniform, so the phase of h does not matter and is not kept.
    """
    for column in range(len(fading)):
        kept, new = rho * rho * fading[column], (1 - rho * rho) * fresh[column]
        cross = 2 * math.sqrt(kept * new) * _cosine_of_phase(key, len(fading) + column)
        fading[column] = max(kept + new + cross, _DEEPEST_FADE)


@kernel
def draw_slot(
    terrain: Terrain,
    motion: Motion,
    key: Key,
    slot: int,
    walk: Walk,
    positions: Floats,
    means: Floats,
    links: Floats,
    spare: Floats,
) -> bool:
    """Start a walk at slot 0, or take it one slot on, and write the slot's `positions`, `means` and `links`.

    `means` are the gains without fading. `spare` is scratch space for at least D + `sampling.SPARE` numbers.
    """
    if slot == 0:
        _set_out(terrain, key, walk)
    _move(terrain, walk, slot * motion.step_m, positions)
    sampling.path_gains(terrain, positions, means)
    slot_key = branch(branch(key, sampling.SLOT), slot) if slot else key
    kept = motion.shadowing_correlation if slot else 0.0
    columns = links.shape[1]
    for row in range(len(links)):
        shadowing_key, fading_key = sampling.row_keys(terrain, slot_key, row)
        for column in range(columns if terrain.shadowing_db else 0):
            fresh = math.sqrt(1 - kept * kept) * sampling.normal(shadowing_key, column)
            walk.deviation[row, column] = kept * walk.deviation[row, column] + fresh
            means[row, column] *= sampling.shadow(terrain, walk.deviation[row, column])
        fading = walk.fading[row]
        if terrain.fades:
            sampling.rayleigh(fading_key, columns, spare)
        if terrain.fades and slot:
            _fade(motion.fading_correlation, fading_key, spare, fading)
        else:
            for column in range(columns):
                fading[column] = spare[column] if terrain.fades else 1.0
        for column in range(columns):
            links[row, column] = means[row, column] * fading[column]
    return True
