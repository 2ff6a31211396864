"""Observations over slots, which read no gains but the reported ones. `envs/fields.py` describes their fields."""

import math

import numpy as np

from d2d_gym.compiler.jit import inline, macro, routine, stage
from d2d_gym.compiler.pinned import unpin
from d2d_gym.kernels.episode import LOOK, SEQUENTIAL
from d2d_gym.kernels.lockstep import pair_row
from d2d_gym.kernels.market import market_at
from d2d_gym.kernels.observe import (
    ABSENT,
    clip,
    encode_gains,
    encode_levels,
    observe_channels,
    update_assignment,
    update_bids,
)
from d2d_gym.kernels.packages import PAIR_POWER
from d2d_gym.kernels.radio import CHARGE, LAST_CHANNEL, NOBODY, PAYLOAD, RATE_SUM
from d2d_gym.kernels.slots.state import SlotBatch, reported_slot
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats, Floats32

RATE_UNIT = 10.0  # an observed rate of 1 stands for this many bit/s/Hz
RUNNING_MEANS = 4  # of a pair's own gain, its interference, its gain to the eNB, and its rate
HISTORY_ROWS = 16  # a running mean is a plain mean of up to this many slots, and an exponential mean after them


@inline
def _pace(charge: float, slots_left: int) -> float:
    """Return charge / (charge + slots left): 0 when empty, 1/2 with a unit for each slot, and 1 when unlimited."""
    return 1 / (1 + slots_left / charge) if charge > 0 else 0.0


@routine
def _write_pair_fields(batch: SlotBatch, env: int, first: int, stop: int, stride: int, out: Floats32) -> None:
    """Write the fields about a pair's charge, payload, mean rate and queue, as far as the observation has them.

    This is done for the pairs from `first` up to `stop`. The values of consecutive pairs lie `stride` apart in `out`.
    """
    parts = unpin(batch)
    rules, at, slot, num_slots = parts.rules, parts.offsets.slots, parts.state.slot[env], parts.state.num_slots[env]
    for pair in range(first, stop):
        own, place = parts.state.pair_state[env, pair], (pair - first) * stride
        out[place + at.pace] = _pace(own[CHARGE], num_slots - slot)
        if at.charge != ABSENT:
            out[place + at.charge] = clip(own[CHARGE] / num_slots)
        if at.payload_left != ABSENT:
            out[place + at.payload_left] = own[PAYLOAD] / rules.payload
            out[place + at.needed_rate] = clip(own[PAYLOAD] / (max(num_slots - slot, 1) * RATE_UNIT))
        if at.episode_rate != ABSENT:
            out[place + at.episode_rate] = clip(own[RATE_SUM] / (max(slot, 1) * RATE_UNIT))
        if at.backlog != ABSENT and own[PAYLOAD] > 0:
            out[place + at.backlog] = clip(math.log1p(own[PAYLOAD] / rules.packet_size))
            out[place + at.waited] = clip(math.log1p(slot - parts.queues.oldest[env, pair]))
        elif at.backlog != ABSENT:
            out[place + at.backlog] = out[place + at.waited] = 0.0


@stage
def observe_flat(batch: SlotBatch, games: Games, env: int, out: Floats32) -> bool:
    """Write "channels": the one-shot env's fields, the next pair's gains and state, and the time left."""
    parts = unpin(batch)
    radio, rules, state, at, spare = parts.radio, parts.rules, parts.state, parts.offsets.slots, games.coupling
    market, report, pair_state = market_at(parts.markets, env), state.report[env], state.pair_state[env]
    channels, pairs, pair = radio.num_channels, radio.num_pairs, state.placed[env]
    observe_channels(market, parts.offsets.market, rules.reward_scale, pair, out)
    if pair == pairs:
        return True
    slot, num_slots, snr = state.slot[env], state.num_slots[env], radio.circuit_power_w / radio.noise_w
    means = state.means[env, reported_slot(rules.report_delay, slot, num_slots) % state.means.shape[1]]
    for choice in range(len(market.offers)):
        out[at.power + choice] = clip(market.offers[choice, PAIR_POWER, pair] / radio.circuit_power_w)
    for channel in range(channels):
        spare[channel] = snr * report[pair_row(report, radio, channel, pair), 1 + pair]
    spare[channels] = snr * means[channels + pair, 1 + pair]
    encode_levels(spare, channels + 1)
    for channel in range(channels):
        out[at.own_gain + channel] = spare[channel]
        out[at.last_channel + channel] = pair_state[pair, LAST_CHANNEL] == channel
    out[at.mean_own_gain] = spare[channels]
    out[at.pairs_left], out[at.slots_left] = 1 - pair / pairs, 1 - slot / num_slots
    _write_pair_fields(batch, env, pair, pair + 1, 0, out)
    for other in range(pairs):
        out[at.mean_pace] += _pace(pair_state[other, CHARGE], num_slots - slot) / pairs
        if at.mean_payload_left != ABSENT:
            out[at.mean_payload_left] += pair_state[other, PAYLOAD] / rules.payload / pairs
    return True


@stage
def observe_all(batch: SlotBatch, games: Games, env: int, out: Floats32) -> bool:
    """Write "csi" or "full": the one-shot env's fields, the gains without fading, the pairs' states and the time."""
    parts = unpin(batch)
    radio, rules, state = parts.radio, parts.rules, parts.state
    at, market_offsets = parts.offsets.slots, parts.offsets.market
    market, pairs = market_at(parts.markets, env), radio.num_pairs
    slot, num_slots = state.slot[env], state.num_slots[env]
    next_pair = state.placed[env] if rules.action_mode == SEQUENTIAL else NOBODY
    encode_gains(state.report[env], radio, out[market_offsets.links :], games.coupling)
    update_assignment(market, market_offsets, next_pair, NOBODY, out)
    if market_offsets.bids != ABSENT:
        update_bids(market, radio, market_offsets, rules.reward_scale, NOBODY, out)
    means = state.means[env, reported_slot(rules.report_delay, slot, num_slots) % state.means.shape[1]]
    encode_gains(means, radio, out[at.means :], games.coupling)
    for channel in range(radio.num_channels):
        for pair in range(pairs):
            was_there = state.pair_state[env, pair, LAST_CHANNEL] == channel
            out[np.uint64(at.last_channel + channel * pairs + pair)] = was_there
    out[at.slots_left] = 1 - slot / num_slots
    _write_pair_fields(batch, env, 0, pairs, 1, out)
    return True


@inline
def _running_mean(mean: float, seen: float, rows: int) -> float:
    """Return a running mean updated with `seen`, which is its `rows`-th value."""
    return mean + (seen - mean) / min(rows, HISTORY_ROWS) if rows > 1 else seen


@macro
def write_local_rows(batch: SlotBatch, env: int, spare: Floats, out: Floats32) -> None:
    """Write the fields of "local" into each pair's row, and those of "local_history" if the rows have them."""
    parts = unpin(batch)
    radio, state, measured, at = parts.radio, parts.state, parts.measured, parts.offsets.slots
    report, channels, pairs, slot = state.report[env], radio.num_channels, radio.num_pairs, state.slot[env]
    width, snr = len(out) // pairs, radio.circuit_power_w / radio.noise_w
    opens_slot = state.order[env] != LOOK and state.probed[env] == 0  # the means move once a slot
    levels = at.own_gain, at.interference, at.enb_gain
    mean_levels = at.mean_own_gain, at.mean_interference, at.mean_enb_gain
    for channel in range(channels):
        for pair in range(pairs):
            gains = report[pair_row(report, radio, channel, pair)]
            spare[pair] = snr * gains[1 + pair]
            spare[pairs + pair] = measured.heard_w[env, channel, pair] / radio.noise_w
            spare[2 * pairs + pair] = snr * gains[0]
        encode_levels(spare, len(levels) * pairs)
        for kind in range(len(levels)):
            for pair in range(pairs):
                out[np.uint64(pair * width + levels[kind] + channel)] = spare[kind * pairs + pair]
    _write_pair_fields(batch, env, 0, pairs, width, out)
    for pair in range(pairs):
        row = out[pair * width : (pair + 1) * width]
        for choice in range(channels * len(radio.limits_w)):
            row[np.uint64(at.last_choice + choice)] = measured.choice[env, pair] == choice
        row[at.last_rate] = clip(measured.rate[env, pair] / RATE_UNIT)
        row[at.slots_left] = 1 - slot / state.num_slots[env]
        if at.mean_rate == ABSENT:
            continue
        means = measured.means[env, pair]
        for kind in range(len(levels)):
            for channel in range(channels):
                if opens_slot:
                    means[kind, channel] = _running_mean(means[kind, channel], row[levels[kind] + channel], slot + 1)
                row[mean_levels[kind] + channel] = means[kind, channel]
        if opens_slot:  # the first row has no rate yet
            means[len(levels), 0] = _running_mean(means[len(levels), 0], row[at.last_rate], slot)
        row[at.mean_rate] = means[len(levels), 0]


@stage
def observe_local(batch: SlotBatch, games: Games, env: int, out: Floats32) -> bool:
    """Write a row for each pair, of what it can know on its own."""
    write_local_rows(batch, env, games.coupling, out)
    return True
