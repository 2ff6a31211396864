"""A drop at fixed powers, reduced to what each pair does to the others.

A pair that sends at a share p of the full power has the rate log(1 + p / z). Its *disturbance* z is its noise and
interference, times the SNR gap, over its own signal at full power. A move changes each z by one term.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym import Cell
from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.simd import WIDTH, Lanes, aligned, store
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import kernel_inputs, pair_weights, restricts_pairs

_LARGEST = 1e140  # so that no product of two disturbances overflows


class Coupling(NamedTuple):
    """The terms of the disturbances. A layer is a channel, or all channels if they fade alike.

    Rows are filled up to whole vectors with receivers that hear nobody.
    """

    cross: Floats  # [layer, transmitter, receiver], at full power, and 0 for a pair's own link
    noise: Floats  # [layer, receiver]
    shares: Floats  # [level]: its power over the full power
    weights: Floats  # [receiver]: of its rate, at most 1; no entries if all are alike


def has_coupling(cell: Cell) -> bool:
    """Return whether there is no game to play, no cellular UE, and no charge, price or the like."""
    return not cell.config.cellular_ues and cell.config.fixed_power_w is not None and not restricts_pairs(cell)


def is_plain_sum_of_rates(cell: Cell) -> bool:
    """Return whether a drop `has_coupling`, and the objective is a weighted sum of the pairs' rates."""
    return has_coupling(cell) and pair_weights(cell.config) is not None


def coupling_of(cell: Cell, weights: Floats | None = None) -> Coupling:
    """Return the coupling of a drop that `has_coupling`, with these weights of at least 0 or else the objective's."""
    weights = pair_weights(cell.config) if weights is None else weights
    assert weights is not None
    weighted = _padded(weights / weights.max(), 0.0) if np.ptp(weights) > 1e-12 * weights.max() else aligned(0)
    radio = kernel_inputs(cell)[1]
    gains = cell.pair_to_pair.reshape(-1, radio.num_pairs, radio.num_pairs)
    scale = radio.snr_gap / gains.diagonal(axis1=1, axis2=2)
    cross = gains * scale[:, None] * ~np.eye(radio.num_pairs, dtype=bool)
    noise = scale * (radio.noise_w / radio.fixed_power_w)
    shares = np.minimum(radio.limits_w / radio.fixed_power_w, 1.0)
    return Coupling(cross=_padded(cross, 0.0), noise=_padded(noise, 1.0), shares=shares, weights=weighted)


def _padded(rows: Floats, filler: float) -> Floats:
    count = rows.shape[-1]
    padded = aligned(*rows.shape[:-1], -(-count // WIDTH) * WIDTH)
    padded[..., :count], padded[..., count:] = np.minimum(rows, _LARGEST), filler
    return padded


@inline
def add_up(lanes: Lanes, spare: Floats) -> float:
    """Return the sum of the lanes, by way of a spare vector."""
    store(spare, 0, lanes)
    return float(((spare[0] + spare[1]) + (spare[2] + spare[3])) + ((spare[4] + spare[5]) + (spare[6] + spare[7])))
