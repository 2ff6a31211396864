"""Observations, each written as one flat float32 row. `envs/observations.py` names the parts of the row."""

import math

import numpy as np

from d2d_gym.compiler.elementary import log_in_place
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.lockstep import pair_row
from d2d_gym.kernels.market import Market, bid
from d2d_gym.kernels.packages import PAIR_POWER, TOTAL
from d2d_gym.kernels.radio import NOBODY, Radio, sends_on, split
from d2d_gym.kernels.workspace import POWER, TERM
from d2d_gym.support.arrays import Floats, Floats32, Ints

BOUND = 10.0
GAIN_UNIT_DB = 40.0
CHANNEL_FEATURES = 4
_STRETCH = 1024  # gains at a time, which fit in the least scratch space


@inline
def clip(x: float) -> float:
    x = x if x < BOUND else BOUND
    return x if x > -BOUND else -BOUND


@routine
def encode_gains(links: Floats, radio: Radio, out: Floats32, spare: Floats) -> None:
    """Write each link's SNR at the circuit power, in units of `GAIN_UNIT_DB`."""
    snr, unit = radio.circuit_power_w / radio.noise_w, 10 / math.log(10.0) / GAIN_UNIT_DB
    for first in range(0, links.size, _STRETCH):
        count = min(_STRETCH, links.size - first)
        for i in range(count):
            spare[i] = links.flat[first + i] * snr + 1e-300
        log_in_place(spare, count)
        for i in range(count):
            out[np.uint64(first + i)] = clip(unit * spare[i])


@routine
def observe_channels(market: Market, scale: float, next_pair: int, out: Floats32) -> None:
    """Write four numbers for each choice: the next pair's bid, its shortfall from the best, the load and the demand."""
    choices, channels, pairs = len(market.offers), len(market.channel_objective), len(market.assignment)
    for i in range(len(out)):
        out[i] = 0.0
    for first in range(0, choices if next_pair < pairs else 0, channels):
        for channel in range(channels):
            amount = bid(market, first + channel, channel, next_pair)
            out[np.uint64(first + channel)] = clip(amount * (1 / scale))
            out[np.uint64(choices + first + channel)] = clip((market.highest[next_pair] - amount) * (10 / scale))
    for pair in range(next_pair):
        at = 2 * choices + market.assignment[pair]
        out[at] = clip(out[at] + 0.25)
    for pair in range(next_pair + 1, pairs):
        out[3 * choices + market.favourite[pair]] += 1 / (pairs - next_pair - 1)


@routine
def update_assignment(market: Market, next_pair: int, buyer: int, out: Floats32) -> int:
    """Update the assignment after a buyer's sale, or anew for `NOBODY`, and the next pair. Return their length."""
    choices, pairs = len(market.offers), len(market.assignment)
    for i in range(choices * pairs if buyer == NOBODY else 0):
        out[i] = 0.0
    for pair in range(pairs):
        if market.assignment[pair] >= 0:
            out[np.uint64(market.assignment[pair] * pairs + pair)] = 1.0
        out[np.uint64(choices * pairs + pair)] = pair == next_pair
    return (choices + 1) * pairs


@routine
def update_bids(market: Market, radio: Radio, scale: float, buyer: int, out: Floats32) -> int:
    """Update the bids' parts after a sale, or anew for `NOBODY`, and each UE's term and power. Return the length."""
    choices, parts, pairs = market.offers.shape
    channels = radio.num_channels
    first, step = (0, 1) if buyer == NOBODY else (split(radio, market.assignment[buyer])[1], channels)
    for part in range(parts):
        factor = 1 / (radio.circuit_power_w if part == PAIR_POWER else scale)
        for choice in range(first, choices, step):
            before = market.channel_objective[split(radio, choice)[1]] if part == TOTAL else 0.0
            row = np.uint64((part * choices + choice) * pairs)
            for pair in range(pairs):
                amount = clip((market.offers[choice, part, pair] - before) * factor)
                out[row + np.uint64(pair)] = amount if market.assignment[pair] < 0 else 0.0
    for index in range(0 if buyer == NOBODY else parts * choices):
        out[np.uint64(index * pairs + buyer)] = 0.0
    terms = out[parts * choices * pairs :]
    power = terms[channels + pairs :]
    for ue in range(channels + pairs):
        terms[ue] = clip(market.ues[TERM, ue] / scale)
        power[ue] = clip(market.ues[POWER, ue] / radio.circuit_power_w)
    return int(parts * choices * pairs + 2 * (channels + pairs))


@kernel
def listen(links: Floats, radio: Radio, assignment: Ints, power_w: Floats, heard_w: Floats) -> None:
    """Fill `heard_w[channel, pair]` with the noise and all that other UEs send there, at the pair's receiver."""
    for channel in range(radio.num_channels):
        for pair in range(radio.num_pairs):
            heard_w[channel, pair] = radio.noise_w + power_w[channel] * links[channel, 1 + pair]
    for sender in range(radio.num_pairs):
        channel = sends_on(radio, sender, assignment[sender])
        for pair in range(0 if channel == NOBODY else radio.num_pairs):
            gain = links[pair_row(links, radio, channel, sender), 1 + pair] if pair != sender else 0.0
            heard_w[channel, pair] += power_w[radio.num_channels + sender] * gain
