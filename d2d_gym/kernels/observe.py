"""Observations, each written as one flat float32 row. `envs/spaces.py` names the parts of the row."""

import math

from d2d_gym.arrays import Floats, Floats32
from d2d_gym.kernels.elementary import log_in_place
from d2d_gym.kernels.game import POWER, UTILITY, Radio
from d2d_gym.kernels.jit import inline, routine
from d2d_gym.kernels.market import Market
from d2d_gym.kernels.packages import PAIR_POWER, TOTAL
from d2d_gym.kernels.simd import WIDTH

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
    flat, chunk = links.reshape(links.size), len(spare) - WIDTH
    for start in range(0, len(flat), chunk):
        source, target = flat[start : start + chunk], out[start:]
        for i in range(len(source)):
            spare[i] = source[i] * snr + 1e-300
        log_in_place(spare, len(source))
        for i in range(len(source)):
            target[i] = _clip(unit * spare[i])


@routine
def observe_channels(market: Market, scale: float, next_pair: int, out: Floats32) -> None:
    """Write four blocks of K: the next pair's bid, its shortfall from the best bid, the load and the demand."""
    channels, pairs = len(market.channel_utility), len(market.assignment)
    out[:] = 0.0
    bid, shortfall = out[:channels], out[channels : 2 * channels]
    load, demand = out[2 * channels : 3 * channels], out[3 * channels :]
    if next_pair < pairs:
        best = market.bids[market.favourite[next_pair], TOTAL, next_pair]
        for channel in range(channels):
            amount = market.bids[channel, TOTAL, next_pair]
            bid[channel] = _clip(amount / scale)
            shortfall[channel] = _clip(10 * (best - amount) / scale)
    for pair in range(next_pair):
        channel = market.assignment[pair]
        load[channel] = _clip(load[channel] + 0.25)
    for pair in range(next_pair + 1, pairs):
        demand[market.favourite[pair]] += 1 / (pairs - next_pair - 1)


@routine
def observe_state(market: Market, gains: Floats32, next_pair: int, out: Floats32) -> int:
    """Write the gains, the assignment and the next pair (none, for -1). Return the length written."""
    channels, pairs = len(market.channel_utility), len(market.assignment)
    for i in range(len(gains)):
        out[i] = gains[i]
    placed = out[len(gains) : len(gains) + channels * pairs]
    up_next = out[len(gains) + len(placed) :]
    placed[:] = 0.0
    for pair in range(pairs):
        if market.assignment[pair] >= 0:
            placed[market.assignment[pair] * pairs + pair] = 1.0
        up_next[pair] = pair == next_pair
    return len(gains) + len(placed) + pairs


@routine
def observe_bids(market: Market, radio: Radio, scale: float, out: Floats32) -> None:
    """Write the four K × D parts of the bids, 0 for placed pairs, and then each UE's utility and power."""
    channels, parts, pairs = market.bids.shape
    for part in range(parts):
        factor = 1 / (radio.circuit_power_w if part == PAIR_POWER else scale)
        for channel in range(channels):
            source, target = market.bids[channel, part], out[(part * channels + channel) * pairs :]
            for pair in range(pairs):
                target[pair] = _clip(source[pair] * factor) if market.assignment[pair] < 0 else 0.0
    utility = out[parts * channels * pairs :]
    power = utility[channels + pairs :]
    for ue in range(channels + pairs):
        utility[ue] = _clip(market.ues[UTILITY, ue] / scale)
        power[ue] = _clip(market.ues[POWER, ue] / radio.circuit_power_w)
