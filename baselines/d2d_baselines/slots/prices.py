"""Prices on drain that make a battery last."""

import functools

import numpy as np

from d2d_gym import Cell, Config, SlotView
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import reward_scale

USUAL_POWER = 0.4  # of the circuit power: about what an uncapped pair sends


@functools.lru_cache(maxsize=16)
def price_unit(config: Config) -> float:
    """Return a unit of the objective."""
    return reward_scale(config) / 10


def lone_rates(cell: Cell) -> Floats:
    """Return each pair's rate at the usual power with nobody else sending, averaged over the channels."""
    config = cell.config
    gain = np.diagonal(cell.pair_to_pair, 0, -2, -1).reshape(-1, config.num_pairs).mean(axis=0)
    return np.log2(1 + gain * (USUAL_POWER * config.circuit_power_w / config.noise_w))


def paced_prices(view: SlotView) -> Floats:
    """Return each pair's price of drain, which rises as its charge for each slot that is left falls."""
    shortage = np.maximum(1 - view.charge / (1.4 * view.slots_left), 0.0)
    return np.asarray(0.6 * price_unit(view.cell.config) * lone_rates(view.means) * shortage**0.8)
