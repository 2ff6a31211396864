"""Observations, each written as one flat float32 row. `envs/spaces.py` names the parts of the row."""

import math

import numpy as np

from d2d_gym.compiler.elementary import log_in_place
from d2d_gym.compiler.jit import inline, routine
from d2d_gym.kernels.game import POWER, UTILITY, Radio
from d2d_gym.kernels.market import Market, bid
from d2d_gym.kernels.packages import NOBODY, PAIR_POWER, TOTAL
from d2d_gym.support.arrays import Floats, Floats32

BOUND = 10.0
GAIN_UNIT_DB = 40.0
CHANNEL_FEATURES = 4


@inline
def _clip(x: float) -> float:
    x = x if x < BOUND else BOUND
    return x if x > -BOUND else -BOUND


@routine
def encode_gains(links: Floats, radio: Radio, out: Floats32, spare: Floats) -> None:
    """Write each link's SNR at the circuit power, in units of `GAIN_UNIT_DB`."""
    snr, unit = radio.circuit_power_w / radio.noise_w, 10 / math.log(10.0) / GAIN_UNIT_DB
    rows, columns = links.shape
    for row in range(rows):
        for column in range(columns):
            spare[column] = links[row, column] * snr + 1e-300
        log_in_place(spare, columns)
        for column in range(columns):
            out[row * columns + column] = _clip(unit * spare[column])


@routine
def observe_channels(market: Market, scale: float, next_pair: int, out: Floats32) -> None:
    """Write four blocks of K: the next pair's bid, its shortfall from the best bid, the load and the demand."""
    channels, pairs = len(market.channel_utility), len(market.assignment)
    for i in range(len(out)):
        out[i] = 0.0
    if next_pair < pairs:
        for channel in range(channels):
            amount = bid(market, channel, next_pair)
            out[channel] = _clip(amount * (1 / scale))
            out[channels + channel] = _clip((market.highest[next_pair] - amount) * (10 / scale))
    for pair in range(next_pair):
        at = 2 * channels + market.assignment[pair]
        out[at] = _clip(out[at] + 0.25)
    for pair in range(next_pair + 1, pairs):
        out[3 * channels + market.favourite[pair]] += 1 / (pairs - next_pair - 1)


@routine
def update_assignment(market: Market, next_pair: int, buyer: int, out: Floats32) -> int:
    """Update the assignment after a buyer's sale, or anew for `NOBODY`, and the next pair. Return their length."""
    channels, pairs = len(market.channel_utility), len(market.assignment)
    for i in range(channels * pairs if buyer == NOBODY else 0):
        out[i] = 0.0
    for pair in range(pairs):
        if market.assignment[pair] >= 0:
            out[market.assignment[pair] * pairs + pair] = 1.0
        out[channels * pairs + pair] = pair == next_pair
    return (channels + 1) * pairs


@routine
def update_bids(market: Market, radio: Radio, scale: float, sold: int, buyer: int, out: Floats32) -> None:
    """Update the four K × D parts of the bids after a sale, or anew for `NOBODY`, and each UE's utility and power."""
    channels, parts, pairs = market.offers.shape
    first, stop = (0, channels) if buyer == NOBODY else (sold, sold + 1)
    for part in range(parts):
        factor = 1 / (radio.circuit_power_w if part == PAIR_POWER else scale)
        for channel in range(first, stop):
            before = market.channel_utility[channel] if part == TOTAL else 0.0
            row = np.uint64((part * channels + channel) * pairs)
            for pair in range(pairs):
                amount = _clip((market.offers[channel, part, pair] - before) * factor)
                out[row + np.uint64(pair)] = amount if market.assignment[pair] < 0 else 0.0
    for index in range(0 if buyer == NOBODY else parts * channels):
        out[np.uint64(index * pairs + buyer)] = 0.0
    utility = out[parts * channels * pairs :]
    power = utility[channels + pairs :]
    for ue in range(channels + pairs):
        utility[ue] = _clip(market.ues[UTILITY, ue] / scale)
        power[ue] = _clip(market.ues[POWER, ue] / radio.circuit_power_w)
