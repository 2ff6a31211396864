"""Observations, each written as one flat float32 row. `envs/fields.py` describes the fields of the row."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.elementary import log_in_place
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.kernels.lockstep import pair_row
from d2d_gym.kernels.market import Market, bid
from d2d_gym.kernels.packages import PAIR_POWER, TOTAL
from d2d_gym.kernels.radio import NOBODY, Radio, sends_on, split
from d2d_gym.kernels.workspace import POWER, TERM
from d2d_gym.support.arrays import Floats, Floats32, Ints

BOUND = 10.0  # every observed number is clipped to ±BOUND
GAIN_UNIT_DB = 40.0  # an observed level of 1 stands for this many dB
ABSENT = -1  # the offset of a field that an observation lacks
_STRETCH = 1024  # how many gains are encoded at a time; so many fit in the smallest scratch space


class MarketOffsets(NamedTuple):
    """The index at which each field starts, for the fields that one-shot and slotted envs share. It may be `ABSENT`."""

    bid: int
    shortfall: int
    load: int
    demand: int
    links: int
    assignment: int
    next_pair: int
    bids: int
    bid_pair_utility: int
    bid_cellular_utility: int
    bid_pair_power: int
    utility: int
    power: int


@inline
def clip(x: float) -> float:
    x = x if x < BOUND else BOUND
    return x if x > -BOUND else -BOUND


@routine
def encode_levels(spare: Floats, count: int) -> None:
    """Replace the first `count` ratios of powers in scratch space by their levels, in units of `GAIN_UNIT_DB`."""
    for i in range(count):
        spare[i] += 1e-300
    log_in_place(spare, count)
    for i in range(count):
        spare[i] = clip(spare[i] * (10 / math.log(10.0) / GAIN_UNIT_DB))


@routine
def encode_gains(links: Floats, radio: Radio, out: Floats32, spare: Floats) -> None:
    """Write each link's SNR at the circuit power, in units of `GAIN_UNIT_DB`."""
    snr = radio.circuit_power_w / radio.noise_w
    for first in range(0, links.size, _STRETCH):
        count = min(_STRETCH, links.size - first)
        for i in range(count):
            spare[i] = links.flat[first + i] * snr
        encode_levels(spare, count)
        for i in range(count):
            out[np.uint64(first + i)] = spare[i]


@routine
def observe_channels(market: Market, at: MarketOffsets, scale: float, next_pair: int, out: Floats32) -> None:
    """Write four numbers for each choice: the next pair's bid, its shortfall from the best, the load and the demand."""
    choices, channels, pairs = len(market.offers), len(market.channel_objective), len(market.assignment)
    for i in range(len(out)):
        out[i] = 0.0
    for first in range(0, choices if next_pair < pairs else 0, channels):
        for channel in range(channels):
            amount = bid(market, first + channel, channel, next_pair)
            out[np.uint64(at.bid + first + channel)] = clip(amount * (1 / scale))
            out[np.uint64(at.shortfall + first + channel)] = clip((market.highest[next_pair] - amount) * (10 / scale))
    for pair in range(next_pair):
        index = at.load + market.assignment[pair]
        out[index] = clip(out[index] + 0.25)
    for pair in range(next_pair + 1, pairs):
        out[at.demand + market.favourite[pair]] += 1 / (pairs - next_pair - 1)


@routine
def update_assignment(market: Market, at: MarketOffsets, next_pair: int, buyer: int, out: Floats32) -> None:
    """Update the fields `assignment` and `next_pair` after `buyer` was placed, or write them afresh for `NOBODY`."""
    choices, pairs = len(market.offers), len(market.assignment)
    for i in range(choices * pairs if buyer == NOBODY else 0):
        out[np.uint64(at.assignment + i)] = 0.0
    for pair in range(pairs):
        if market.assignment[pair] >= 0:
            out[np.uint64(at.assignment + market.assignment[pair] * pairs + pair)] = 1.0
        out[np.uint64(at.next_pair + pair)] = pair == next_pair


@routine
def update_bids(market: Market, radio: Radio, at: MarketOffsets, scale: float, buyer: int, out: Floats32) -> None:
    """Update the fields of the bids after `buyer` was placed, or write them afresh for `NOBODY`.

    Each UE's present term and power are written too. Terms and bids are divided by `scale`.
    """
    choices, parts, pairs = market.offers.shape
    channels = radio.num_channels
    starts = at.bids, at.bid_pair_utility, at.bid_cellular_utility, at.bid_pair_power  # in the order of the parts
    first, step = (0, 1) if buyer == NOBODY else (split(radio, market.assignment[buyer])[1], channels)
    for part in range(parts):
        start, factor = starts[part], 1 / (radio.circuit_power_w if part == PAIR_POWER else scale)
        for choice in range(first, choices, step):
            before = market.channel_objective[split(radio, choice)[1]] if part == TOTAL else 0.0
            row = np.uint64(start + choice * pairs)
            for pair in range(pairs):
                amount = clip((market.offers[choice, part, pair] - before) * factor)
                out[row + np.uint64(pair)] = amount if market.assignment[pair] < 0 else 0.0
        for choice in range(0 if buyer == NOBODY else choices):
            out[np.uint64(start + choice * pairs + buyer)] = 0.0
    terms, powers = out[at.utility :], out[at.power :]
    for ue in range(channels + pairs):
        terms[ue] = clip(market.ues[TERM, ue] / scale)
        powers[ue] = clip(market.ues[POWER, ue] / radio.circuit_power_w)


@kernel
def listen(links: Floats, radio: Radio, assignment: Ints, power_w: Floats, heard_w: Floats) -> None:
    """Fill `heard_w[channel, pair]` with the noise plus interference, in W, at each pair's receiver on each channel."""
    for channel in range(radio.num_channels):
        for pair in range(radio.num_pairs):
            heard_w[channel, pair] = radio.noise_w + power_w[channel] * links[channel, 1 + pair]
    for sender in range(radio.num_pairs):
        channel = sends_on(radio, sender, assignment[sender])
        for pair in range(0 if channel == NOBODY else radio.num_pairs):
            gain = links[pair_row(links, radio, channel, sender), 1 + pair] if pair != sender else 0.0
            heard_w[channel, pair] += power_w[radio.num_channels + sender] * gain
