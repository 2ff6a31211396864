"""Observations over slots, which read no gains but the reported ones. `envs/observations.py` names their parts."""

import math

import numpy as np

from d2d_gym.compiler.jit import inline, stage
from d2d_gym.compiler.pinned import unpin
from d2d_gym.kernels.episode import LOOK, SEQUENTIAL
from d2d_gym.kernels.lockstep import pair_row
from d2d_gym.kernels.market import market_at
from d2d_gym.kernels.observe import (
    CHANNEL_FEATURES,
    GAIN_UNIT_DB,
    clip,
    encode_gains,
    observe_channels,
    update_assignment,
    update_bids,
)
from d2d_gym.kernels.packages import PAIR_POWER
from d2d_gym.kernels.radio import CHARGE, LAST_CHANNEL, NOBODY, PAYLOAD, Radio
from d2d_gym.kernels.slots.state import SlotBatch, SlotRules, Slots, reported_at
from d2d_gym.kernels.workspace import RATE
from d2d_gym.support.arrays import Floats, Floats32

RATE_UNIT = 10.0
HISTORY_ROWS = 16  # the means of "local_history" are plain over so many rows, and exponential after them


@inline
def _level(power_w: float, radio: Radio) -> float:
    """Return a received power over the noise, in units of `GAIN_UNIT_DB`."""
    return clip(math.log(power_w / radio.noise_w + 1e-300) * (10 / math.log(10.0) / GAIN_UNIT_DB))


@inline
def _share_left(state: Slots, env: int) -> float:
    return float(1 - state.slot[env] / state.num_slots[env])


@inline
def _pace(state: Slots, env: int, pair: int) -> float:
    """Return charge / (charge + slots left): 0 when empty, 1/2 with a unit for each slot, and 1 when unlimited."""
    charge = state.pair_state[env, pair, CHARGE]
    return float(1 / (1 + (state.num_slots[env] - state.slot[env]) / charge)) if charge > 0 else 0.0


@inline
def _payload_left(rules: SlotRules, state: Slots, env: int, pair: int) -> tuple[float, float]:
    """Return the share of a pair's payload that is left, and the rate that would just deliver it in time."""
    left, slots = state.pair_state[env, pair, PAYLOAD], max(state.num_slots[env] - state.slot[env], 1)
    return left / rules.payload, clip(left / (slots * RATE_UNIT))


@inline
def _episode_rate(radio: Radio, state: Slots, env: int, pair: int) -> float:
    """Return a pair's mean rate in the slots played."""
    return clip(state.sent[env, radio.num_channels + pair] / (max(state.slot[env], 1) * RATE_UNIT))


@stage
def observe_flat(batch: SlotBatch, env: int, spare: Floats, out: Floats32) -> bool:
    """Write the one-shot env's four blocks, and then the next pair's powers, gains and charge, and the time."""
    radio, rules, state, markets = unpin(batch)[3:]
    market = market_at(markets, env)
    choices, channels, pairs, pair = len(market.offers), radio.num_channels, radio.num_pairs, state.placed[env]
    observe_channels(market, rules.reward_scale, pair, out)
    if pair == pairs:
        return True
    at, rest = reported_at(rules, state, env), out[CHANNEL_FEATURES * choices :]
    links, means = state.links[env, at], state.means[env, at]
    for choice in range(choices):
        rest[choice] = clip(market.offers[choice, PAIR_POWER, pair] / radio.circuit_power_w)
    for channel in range(channels):
        gain = links[pair_row(links, radio, channel, pair), 1 + pair]
        rest[choices + channel] = _level(radio.circuit_power_w * gain, radio)
        rest[choices + channels + channel] = state.pair_state[env, pair, LAST_CHANNEL] == channel
    scalars = rest[choices + 2 * channels :]
    scalars[0] = _level(radio.circuit_power_w * means[channels + pair, 1 + pair], radio)
    scalars[1] = _pace(state, env, pair)
    for other in range(pairs):
        scalars[2] += _pace(state, env, other) / pairs
    scalars[3], scalars[4] = 1 - pair / pairs, _share_left(state, env)
    if rules.payload < np.inf:
        scalars[5], scalars[6] = _payload_left(rules, state, env, pair)
        for other in range(pairs):
            scalars[7] += _payload_left(rules, state, env, other)[0] / pairs
    if rules.over_episode:
        scalars[5] = _episode_rate(radio, state, env, pair)
    return True


@stage
def observe_all(batch: SlotBatch, env: int, spare: Floats, out: Floats32) -> bool:
    """Write the one-shot env's Dict, with any bids, and then the means, the past, the charges and the time."""
    radio, rules, state, markets = unpin(batch)[3:]
    market = market_at(markets, env)
    at, channels, pairs = reported_at(rules, state, env), radio.num_channels, radio.num_pairs
    size, next_pair = state.links[env, at].size, state.placed[env] if rules.action_mode == SEQUENTIAL else NOBODY
    encode_gains(state.links[env, at], radio, out, spare)
    written = size + update_assignment(market, next_pair, NOBODY, out[size:])
    if market.offers.size:
        written += update_bids(market, radio, rules.reward_scale, NOBODY, out[written:])
    encode_gains(state.means[env, at], radio, out[written:], spare)
    rest = out[written + size :]
    for i in range(channels * pairs):
        rest[i] = 0.0
    for pair in range(pairs):
        if state.pair_state[env, pair, LAST_CHANNEL] != NOBODY:
            rest[np.uint64(int(state.pair_state[env, pair, LAST_CHANNEL]) * pairs + pair)] = 1.0
        rest[np.uint64(channels * pairs + pair)] = clip(state.pair_state[env, pair, CHARGE] / state.num_slots[env])
        rest[np.uint64((channels + 1) * pairs + pair)] = _pace(state, env, pair)
    rest[(channels + 2) * pairs] = _share_left(state, env)
    rest = rest[(channels + 2) * pairs + 1 :]
    for pair in range(pairs if rules.payload < np.inf else 0):
        rest[pair], rest[pairs + pair] = _payload_left(rules, state, env, pair)
    for pair in range(pairs if rules.over_episode else 0):
        rest[pair] = _episode_rate(radio, state, env, pair)
    return True


@stage
def observe_local(batch: SlotBatch, env: int, spare: Floats, out: Floats32) -> bool:
    """Write a row for each pair, of what it can know on its own."""
    radio, rules, state, _ = unpin(batch)[3:]
    links, channels = state.links[env, reported_at(rules, state, env)], radio.num_channels
    width, choices = len(out) // radio.num_pairs, channels * len(radio.limits_w)
    for pair in range(radio.num_pairs):
        row = out[pair * width : (pair + 1) * width]
        for channel in range(channels):
            gains = links[pair_row(links, radio, channel, pair)]
            row[channel] = _level(radio.circuit_power_w * gains[1 + pair], radio)
            row[channels + channel] = _level(state.heard_w[env, channel, pair], radio)
            row[2 * channels + channel] = _level(radio.circuit_power_w * gains[0], radio)
        for choice in range(choices):
            row[np.uint64(3 * channels + choice)] = state.last_choice[env, pair] == choice
        scalars = row[3 * channels + choices :]
        scalars[0] = clip(state.last_ues[env, RATE, channels + pair] / RATE_UNIT)
        scalars[1] = clip(state.pair_state[env, pair, CHARGE] / state.num_slots[env])
        scalars[2], scalars[3] = _pace(state, env, pair), _share_left(state, env)
        if rules.payload < np.inf:
            scalars[4], scalars[5] = _payload_left(rules, state, env, pair)
        if rules.over_episode:
            scalars[4] = _episode_rate(radio, state, env, pair)
        means, slot = state.row_means[env, pair], state.slot[env]
        for field in range(len(means)):  # the three blocks of gains, and the rate, which the first row lacks
            seen, rows = (row[field], slot + 1) if field < 3 * channels else (scalars[0], slot)
            if state.order[env] != LOOK:
                means[field] = means[field] + (seen - means[field]) / min(rows, HISTORY_ROWS) if rows > 1 else seen
            row[width - len(means) + field] = means[field]
    return True
