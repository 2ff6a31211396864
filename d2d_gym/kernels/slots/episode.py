"""The kernel that resets, steps and observes a batch of episodes over slots."""

import numpy as np

from d2d_gym.compiler.intrinsics import call_at
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.pinned import unpin
from d2d_gym.kernels.episode import CHANNELS, DRAW, JOINT, LOOK, STEP
from d2d_gym.kernels.market import Market, market_at, open_market, sell
from d2d_gym.kernels.objective import delivered, drain, switches
from d2d_gym.kernels.observe import listen
from d2d_gym.kernels.packages import settle, total, total_utility
from d2d_gym.kernels.radio import CAP, CHARGE, LAST_CHANNEL, NOBODY, PAYLOAD, SWITCH_COST, WEIGHT, Radio, sends_on
from d2d_gym.kernels.sampling import episode_key
from d2d_gym.kernels.sharing import arrive, leave, take
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.drift import Motion, Walk, draw_charge
from d2d_gym.kernels.slots.state import SlotBatch, SlotRules, Slots, reported_at
from d2d_gym.kernels.workspace import LIFETIME, POWER, QUANTITIES, RATE, Games
from d2d_gym.support.arrays import Floats, Floats32, Ints


@inline
def _begin(motion: Motion, rules: SlotRules, state: Slots, env: int) -> None:
    if state.order[env] == DRAW:
        state.key[env] = episode_key(state.seed[env], state.episode[env])
        state.episode[env] += 1
        state.fed[env], state.num_slots[env] = False, rules.num_slots
        draw_charge(motion, state.key[env], state.first_charge[env])
    state.slot[env], state.ended[env] = 0, False
    for index in range(tally.TALLIES):
        state.tallies[env, index] = 0.0
    state.tallies[env, tally.OBJECTIVE] = rules.silent_total if rules.over_episode else 0.0
    for ue in range(state.last_ues.shape[2]):
        state.last_ues[env, RATE, ue] = state.sent[env, ue] = 0.0
    for pair in range(state.pair_state.shape[1]):
        pair_state = state.pair_state[env, pair]
        pair_state[CHARGE], pair_state[LAST_CHANNEL] = state.first_charge[env, pair], NOBODY
        pair_state[SWITCH_COST], state.last_choice[env, pair] = rules.switch_cost, NOBODY
        pair_state[PAYLOAD], pair_state[WEIGHT], state.forfeit[env, pair] = rules.payload, rules.weight, 0.0


@routine
def _spend(radio: Radio, assignment: Ints, ues: Floats, tallies: Floats) -> None:
    """Count what a played slot delivered, take its toll of each payload and charge, and note where each pair sent."""
    pair_state, channels = radio.pair_state, radio.num_channels
    for ue in range(channels):
        radio.sent[ue] += ues[RATE, ue]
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
        radio.sent[ue] += sent
        pair_state[pair, PAYLOAD] -= sent
        tallies[tally.D2D_DATA] += sent
        tallies[tally.SWITCHES] += switches(pair_state, pair, channel)
        tallies[tally.TOTAL_POWER] += ues[POWER, ue]
        pair_state[pair, CHARGE], pair_state[pair, LAST_CHANNEL] = max(pair_state[pair, CHARGE] - drained, 0.0), channel


@inline
def _play_slot(radio: Radio, rules: SlotRules, state: Slots, env: int, market: Market, games: Games) -> float:
    """Play the slot on its true gains, and return its objective."""
    links, ues = state.links[env, state.slot[env] % state.links.shape[1]], state.last_ues[env]
    for pair in range(state.cap_w.shape[1]):
        radio.pair_state[pair, CAP] = state.cap_w[env, pair]
    objective = settle(links, radio, games, market.assignment, ues, state.last_channels[env, 0])
    objective += 0.0 if rules.over_episode else rules.silent_total
    tallies, state.played[env] = state.tallies[env], True
    tallies[tally.TOTAL_UTILITY] += total_utility(radio, market.assignment, ues, state.last_channels[env, 1])
    if state.heard_w.size:
        listen(links, radio, market.assignment, ues[POWER], state.heard_w[env])
    _spend(radio, market.assignment, ues, tallies)
    for pair in range(radio.num_pairs):
        state.last_choice[env, pair], radio.pair_state[pair, CAP] = market.assignment[pair], np.inf
    state.slot[env] += 1
    state.ended[env] = state.slot[env] == state.num_slots[env]
    if state.ended[env]:
        for pair in range(radio.num_pairs):
            if 0 < radio.pair_state[pair, PAYLOAD] < np.inf:
                state.forfeit[env, pair] = rules.weight * (rules.payload - radio.pair_state[pair, PAYLOAD])
                objective -= state.forfeit[env, pair]
        for quantity in range(QUANTITIES):  # the last observation shows how the slot went
            for ue in range(ues.shape[1]):
                market.ues[quantity, ue] = ues[quantity, ue]
    tallies[tally.OBJECTIVE] += objective
    return objective


@inline
def _step(radio: Radio, rules: SlotRules, state: Slots, env: int, market: Market, games: Games) -> float:
    """Carry out an action and return what it earns: a bid on the report, or at the slot's end the rest."""
    first = state.placed[env]
    state.placed[env] += state.action.shape[1]
    if state.placed[env] == radio.num_pairs:
        for pair in range(first, radio.num_pairs):
            market.assignment[pair] = state.action[env, pair - first]
        return _play_slot(radio, rules, state, env, market, games) - float(state.paid[env])
    links, before = state.links[env, reported_at(rules, state, env)], total(market.channel_objective)
    sell(links, radio, games, market, state.action[env, 0], first, rules.observation == CHANNELS)
    earned = total(market.channel_objective) - before
    state.paid[env] += earned
    return earned


@inline
def _open_slot(radio: Radio, rules: SlotRules, state: Slots, env: int, market: Market, games: Games) -> None:
    links, first = state.links[env, reported_at(rules, state, env)], state.slot[env] == 0
    state.placed[env], state.paid[env] = 0, 0.0
    if rules.action_mode == JOINT and not market.offers.size and not first:  # nothing would read the market's values
        for pair in range(radio.num_pairs):
            market.assignment[pair] = NOBODY
    else:
        open_market(links, radio, games, market)
    if first and state.heard_w.size:  # the pairs hear the cellular UEs alone
        listen(links, radio, market.assignment, market.ues[POWER], state.heard_w[env])


@inline
def _advance_one(batch: SlotBatch, games: Games, env: int, out: Floats32) -> None:
    terrain, motion, walks, radio, rules, state, markets = unpin(batch)
    order, state.reward[env], market = state.order[env], 0.0, market_at(markets, env)
    state.played[env] &= order == LOOK
    if order >= DRAW:
        _begin(motion, rules, state, env)
    horizon = state.num_slots[env] if rules.over_episode else 0
    radio = Radio(*radio[:-3], horizon, state.sent[env], state.pair_state[env])  # type: ignore[call-arg]
    if order == STEP:
        state.reward[env] = _step(radio, rules, state, env, market, games) / rules.reward_scale
    if order >= DRAW or (state.placed[env] == radio.num_pairs and not state.ended[env]):
        if not state.fed[env]:
            slot, at = state.slot[env], state.slot[env] % state.links.shape[1]
            walk = Walk(walks.start[env], walks.course[env], walks.deviation[env], walks.fading[env])
            positions, means, links = state.positions[env, at], state.means[env, at], state.links[env, at]
            drawing = terrain, motion, state.key[env], slot, walk, positions, means, links, games.coupling
            call_at(rules.draw_address, drawing)
        _open_slot(radio, rules, state, env, market, games)
    call_at(rules.observe_address, (batch, np.int64(env), games.coupling, out))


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
