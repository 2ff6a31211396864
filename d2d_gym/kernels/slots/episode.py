"""The kernel that resets, steps and observes a batch of episodes over slots."""

import numpy as np

from d2d_gym.compiler.intrinsics import call_at
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.pinned import unpin
from d2d_gym.compiler.tuples import with_field
from d2d_gym.kernels.episode import CHANNELS, DRAW, JOINT, LOOK, STEP
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.market import Market, market_at, open_market, sell
from d2d_gym.kernels.objective import delivered, drain, switches
from d2d_gym.kernels.observe import listen
from d2d_gym.kernels.packages import settle, total, total_utility
from d2d_gym.kernels.radio import (
    CAP,
    CHARGE,
    HORIZON,
    LAST_CHANNEL,
    NOBODY,
    PAYLOAD,
    RATE_SUM,
    SWITCH_COST,
    WEIGHT,
    Radio,
    sends_on,
)
from d2d_gym.kernels.sampling import episode_key
from d2d_gym.kernels.sharing import arrive, leave, take
from d2d_gym.kernels.slots import errors
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.drift import Motion, Walk, draw_charge
from d2d_gym.kernels.slots.state import CHANNEL_OBJECTIVE, CHANNEL_UTILITY, SlotBatch, SlotRules, Slots, reported_slot
from d2d_gym.kernels.workspace import LIFETIME, POWER, QUANTITIES, RATE, TERM, WHOLE_TERM, Games
from d2d_gym.support.arrays import Floats, Floats32, Ints


@inline
def _begin(motion: Motion, rules: SlotRules, state: Slots, env: int) -> None:
    """Reset an env's counters and its pairs' states for a new episode."""
    if state.order[env] == DRAW:
        state.key[env] = episode_key(state.seed[env], state.episode[env])
        state.episode[env] += 1
        state.fed[env], state.num_slots[env] = False, rules.num_slots
        draw_charge(motion, state.key[env], state.first_charge[env])
    state.slot[env], state.probed[env], state.ended[env] = 0, 0, False
    for index in range(tally.TALLIES):
        state.tallies[env, index] = 0.0
    state.tallies[env, tally.OBJECTIVE] = total(rules.no_data)
    for ue in range(len(rules.no_data)):
        state.episode_terms[env, ue], state.pair_state[env, ue, RATE_SUM] = rules.no_data[ue], 0.0
    for pair in range(state.first_charge.shape[1]):
        own = state.pair_state[env, pair]
        own[CHARGE], own[PAYLOAD], own[WEIGHT] = state.first_charge[env, pair], rules.payload, rules.weight
        own[LAST_CHANNEL], own[SWITCH_COST] = NOBODY, rules.switch_cost
        own[HORIZON] = state.num_slots[env] if rules.over_episode else 0
        state.last_choice[env, pair] = NOBODY


@routine
def _measure(batch: SlotBatch, games: Games, env: int, slot: int, probe: int, ues: Floats) -> None:
    """Record what each pair measures under the market's assignment, whose powers and rates are in `ues`.

    `slot` and `probe` select the random errors of the measurements, as in `errors.misreport`.
    """
    parts = unpin(batch)
    state, stages, measured, assignment = parts.state, parts.stages, parts.measured, parts.markets.assignment[env]
    radio, heard_w = with_field(parts.radio, "pair_state", state.pair_state[env]), measured.heard_w[env]
    listen(state.links[env, state.slot[env] % state.links.shape[1]], radio, assignment, ues[POWER], heard_w)
    for pair in range(radio.num_pairs):
        measured.choice[env, pair], measured.rate[env, pair] = assignment[pair], ues[RATE, radio.num_channels + pair]
    if stages.hear_echoes and not call_at(stages.hear_echoes, (batch, games, np.int64(env), ues)):
        raise ObjectiveError
    if stages.misreport:
        for what, levels, unit in (
            (errors.INTERFERENCE, heard_w, radio.noise_w),
            (errors.ECHO, parts.signals.echo[env], 1.0),
            (errors.PRICE, parts.signals.price[env], 1.0),
        ):
            occasion = np.int64(what), np.int64(slot), np.int64(probe)
            call_at(stages.misreport, (parts.rules.errors, state.key[env], occasion, levels, unit))


@routine
def _spend(radio: Radio, assignment: Ints, ues: Floats, tallies: Floats) -> None:
    """Add a played slot to the tallies, take its data and drain off each payload and charge, and note each channel."""
    pair_state, channels = radio.pair_state, radio.num_channels
    for ue in range(channels):
        pair_state[radio.num_pairs + ue, RATE_SUM] += ues[RATE, ue]
        tallies[tally.CELLULAR_DATA] += ues[RATE, ue]
        tallies[tally.OUTAGES] += ues[RATE, ue] < radio.min_cellular_rate
        tallies[tally.TOTAL_POWER] += ues[POWER, ue]
    for pair in range(radio.num_pairs):
        ue, channel = channels + pair, sends_on(radio, pair, assignment[pair])
        if channel == NOBODY:
            tallies[tally.SILENCES] += 1
            continue
        drained = drain(ues[POWER, ue], ues[LIFETIME, ue], radio.idle_h)
        sent = delivered(pair_state, pair, channel, drained, ues[RATE, ue])
        pair_state[pair, RATE_SUM] += sent
        pair_state[pair, PAYLOAD] -= sent
        tallies[tally.D2D_DATA] += sent
        tallies[tally.SWITCHES] += switches(pair_state, pair, channel)
        tallies[tally.TOTAL_POWER] += ues[POWER, ue]
        pair_state[pair, CHARGE], pair_state[pair, LAST_CHANNEL] = max(pair_state[pair, CHARGE] - drained, 0.0), channel


@inline
def _close_slot(batch: SlotBatch, radio: Radio, env: int, market: Market) -> float:
    """Keep the results of the slot that was just played, and return what it adds to the objective."""
    parts = unpin(batch)
    rules, state = parts.rules, parts.state
    ues, terms, tallies = state.last_ues[env], state.last_terms[env], state.tallies[env]
    tallies[tally.TOTAL_UTILITY] += total_utility(
        radio, market.assignment, ues, state.last_channels[env, CHANNEL_UTILITY]
    )
    _spend(radio, market.assignment, ues, tallies)
    for ue in range(len(terms)):
        terms[ue] = ues[WHOLE_TERM if len(radio.silent) and not rules.over_episode else TERM, ue]
        if rules.over_episode and ues[POWER, ue] > 0:
            state.episode_terms[env, ue] = ues[WHOLE_TERM, ue]
    for pair in range(radio.num_pairs):
        state.last_choice[env, pair] = market.assignment[pair]
    if parts.stages.release_packets:
        call_at(parts.stages.release_packets, (batch, np.int64(env)))
    state.slot[env] += 1
    state.played[env], state.probed[env], state.ended[env] = True, 0, state.slot[env] == state.num_slots[env]
    if state.ended[env]:
        for pair in range(radio.num_pairs if 0 < rules.payload < np.inf else 0):
            if radio.pair_state[pair, PAYLOAD] > 0:  # an unfinished payload loses what it was paid on the way
                terms[radio.num_channels + pair] -= rules.weight * (rules.payload - radio.pair_state[pair, PAYLOAD])
        for quantity in range(QUANTITIES):  # the last observation shows how the slot went
            for ue in range(ues.shape[1]):
                market.ues[quantity, ue] = ues[quantity, ue]
    gained = total(terms)
    tallies[tally.OBJECTIVE] = (
        total(state.episode_terms[env]) if rules.over_episode else tallies[tally.OBJECTIVE] + gained
    )
    return gained


@inline
def _step(batch: SlotBatch, radio: Radio, env: int, market: Market, games: Games) -> float:
    """Carry out an action, and return what it earns in units of the objective.

    A "sequential" step within a slot earns its bid on the reported gains, and a probe earns nothing. The step that ends
    a slot earns the slot's true objective, less what the slot's earlier steps were paid.
    """
    parts = unpin(batch)
    rules, state = parts.rules, parts.state
    first, slot = state.placed[env], state.slot[env]
    state.placed[env] += state.action.shape[1]
    if state.placed[env] < radio.num_pairs:
        before = total(market.channel_objective)
        sell(state.report[env], radio, games, market, state.action[env, 0], first, rules.observation == CHANNELS)
        earned = total(market.channel_objective) - before
        state.paid[env] += earned
        return earned
    for pair in range(first, radio.num_pairs):
        market.assignment[pair] = state.action[env, pair - first]
    for pair in range(state.cap_w.shape[1]):
        radio.pair_state[pair, CAP] = state.cap_w[env, pair]
    is_probe = state.probed[env] < rules.probes
    ues = market.ues if is_probe else state.last_ues[env]  # pairs that probe have no other use for the market
    values = market.channel_objective if is_probe else state.last_channels[env, CHANNEL_OBJECTIVE]
    settle(state.links[env, slot % state.links.shape[1]], radio, games, market.assignment, ues, values)
    if parts.measured.heard_w.size:
        _measure(batch, games, env, slot, state.probed[env] + 1 if is_probe else 0, ues)
    earned = 0.0
    if is_probe:
        state.probed[env] += 1
        state.placed[env] = 0
        for pair in range(radio.num_pairs):
            market.assignment[pair] = NOBODY
    else:
        earned = _close_slot(batch, radio, env, market) - state.paid[env]
    for pair in range(state.cap_w.shape[1]):
        radio.pair_state[pair, CAP] = np.inf
    return earned


@inline
def _report(batch: SlotBatch, env: int) -> None:
    """Copy the gains of the slot that is due to be reported into the env's report, and add any report errors."""
    parts = unpin(batch)
    state, report = parts.state, parts.state.report[env]
    slot = reported_slot(parts.rules.report_delay, state.slot[env], state.num_slots[env])
    links = state.links[env, slot % state.links.shape[1]]
    for index in range(links.size):
        report.flat[index] = links.flat[index]
    if parts.stages.misreport:
        occasion = np.int64(errors.GAINS), np.int64(slot), np.int64(0)
        call_at(parts.stages.misreport, (parts.rules.errors, state.key[env], occasion, report, 1.0))


@inline
def _open_slot(batch: SlotBatch, radio: Radio, env: int, market: Market, games: Games) -> None:
    """Draw and report the next slot, let its packets arrive, and start with no pair placed."""
    parts = unpin(batch)
    state, stages, walks = parts.state, parts.stages, parts.walks
    slot, at = state.slot[env], state.slot[env] % state.links.shape[1]
    if not state.fed[env] and not state.ended[env]:
        walk = Walk(
            start=walks.start[env], course=walks.course[env], deviation=walks.deviation[env], fading=walks.fading[env]
        )
        positions, means, links = state.positions[env, at], state.means[env, at], state.links[env, at]
        drawing = parts.terrain, parts.motion, state.key[env], slot, walk, positions, means, links, games.coupling
        call_at(stages.draw, drawing)
    _report(batch, env)
    if state.ended[env]:
        return
    if stages.admit_packets:
        call_at(stages.admit_packets, (batch, np.int64(env)))
    state.placed[env], state.paid[env] = 0, 0.0
    listens = slot == 0 and parts.measured.heard_w.size > 0  # at first the pairs hear the cellular UEs alone
    if listens or market.offers.size or parts.rules.action_mode != JOINT:
        open_market(state.links[env, at] if listens else state.report[env], radio, games, market)
    else:  # nothing would read the market's values
        for pair in range(radio.num_pairs):
            market.assignment[pair] = NOBODY
    if listens:
        _measure(batch, games, env, errors.BEFORE_THE_EPISODE, 0, market.ues)


@inline
def _advance_one(batch: SlotBatch, games: Games, env: int, out: Floats32) -> None:
    """Carry out one env's order, note its reward, and write its observation to `out`."""
    parts = unpin(batch)
    state, market = parts.state, market_at(parts.markets, env)
    order, radio = state.order[env], with_field(parts.radio, "pair_state", state.pair_state[env])
    state.reward[env] = 0.0
    state.played[env] &= order == LOOK
    if order >= DRAW:
        _begin(parts.motion, parts.rules, state, env)
    if order == STEP:
        state.reward[env] = _step(batch, radio, env, market, games) / parts.rules.reward_scale
    if order >= DRAW or (order == STEP and state.played[env]):
        _open_slot(batch, radio, env, market, games)
    if not call_at(parts.stages.observe, (batch, games, np.int64(env), out)):
        raise ObjectiveError


@kernel
def advance_slots(
    batch: SlotBatch, games: Games, observations: Floats32, counters: Ints, gil_releases: Ints, thread: int
) -> bool:
    """Carry out the orders of every env that no other thread takes, and return whether all are known to be done."""
    arrive(gil_releases, thread)
    first, last = take(counters, thread, len(observations))
    finished = 0
    while first < last:
        for env in range(first, last):
            _advance_one(batch, games, env, observations[env])
        finished += last - first
        first, last = take(counters, thread, len(observations))
    return leave(counters, gil_releases, thread, len(observations), finished)
