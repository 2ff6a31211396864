"""The kernel that resets, steps and observes a batch of environments."""

from typing import NamedTuple, TypeAlias

import numpy as np

from d2d_gym.compiler.intrinsics import call_at
from d2d_gym.compiler.jit import inline, kernel, stage
from d2d_gym.compiler.pinned import Pinned, unpin
from d2d_gym.compiler.tuples import with_field
from d2d_gym.kernels.market import Market, market_at, open_market, sell
from d2d_gym.kernels.objective import is_the_papers
from d2d_gym.kernels.observe import MarketOffsets, encode_gains, observe_channels, update_assignment, update_bids
from d2d_gym.kernels.packages import settle, total, total_utility
from d2d_gym.kernels.radio import CAP, NOBODY, Radio
from d2d_gym.kernels.sampling import Terrain, episode_key
from d2d_gym.kernels.sharing import arrive, leave, take
from d2d_gym.kernels.workspace import WHOLE_TERM, Games
from d2d_gym.support.arrays import Array, Bools, Floats, Floats32, Ints

SEQUENTIAL, AUCTION, JOINT = range(3)
CHANNELS, FULL, CSI = range(3)
# The orders, which say what to do to an env before observing it. LOOK does nothing, STEP applies the action, DRAW
# starts an episode on a new random drop, and BEGIN starts an episode on the gains that Python has loaded.
LOOK, STEP, DRAW, BEGIN = range(4)


class Rules(NamedTuple):
    """What all envs of a batch share."""

    action_mode: int
    observation: int
    reward_scale: float
    constant_info: bool
    offsets: MarketOffsets
    draw_address: int = 0  # of `draw_drop`, unless Python draws
    observe_address: int = 0  # of `observe_dict`, unless the observation is "channels"


class Episodes(NamedTuple):
    """The state of a batch of one-shot episodes, beside their markets. Every array has a row for each env."""

    seed: Array
    episode: Ints  # how many drops this seed has given
    positions: Floats
    links: Floats
    shown: Floats32  # the flat row of a Dict observation, of which a step rewrites only what has changed
    placed: Ints  # how many pairs have their choice
    objective: Floats
    total_utility: Floats
    order: Array  # in: LOOK, STEP, DRAW or BEGIN
    action: Ints  # in
    cap_w: Floats  # in: [pair], the caps of a continuous action; empty in the other action modes
    pair_state: Floats  # as `Radio.pair_state`, to hold those caps; empty in the other action modes
    reward: Floats  # out
    ended: Bools  # out


@inline
def _sale(market: Market, rules: Rules, action: int, placed: int) -> tuple[int, int]:
    """Return the choice and the pair that an action means."""
    choice, pair = divmod(action, len(market.assignment)) if rules.action_mode == AUCTION else (action, placed)
    if market.assignment[pair] >= 0:
        pair = 0
        while market.assignment[pair] >= 0:
            pair += 1
    return choice, pair


class Parts(NamedTuple):
    """All that the kernels know of a batch."""

    terrain: Terrain
    radio: Radio
    rules: Rules
    state: Episodes
    markets: Market


Batch: TypeAlias = Pinned[Parts]


@stage
def observe_dict(batch: Batch, env: int, buyer: int, spare: Floats, out: Floats32) -> bool:
    """Update an env's Dict observation after its order has been carried out, and copy the observation to `out`.

    If the order placed one pair, `buyer` is that pair, and only its channel is rewritten. Otherwise it is `NOBODY`.
    """
    _, radio, rules, state, markets = unpin(batch)
    links, shown, market = state.links[env], state.shown[env], market_at(markets, env)
    if state.order[env] >= DRAW:
        encode_gains(links, radio, shown[rules.offsets.links :], spare)
    if state.order[env] != LOOK:
        next_pair = state.placed[env] if rules.action_mode == SEQUENTIAL else NOBODY
        update_assignment(market, rules.offsets, next_pair, buyer, shown)
        if rules.observation == FULL:
            update_bids(market, radio, rules.offsets, rules.reward_scale, buyer, shown)
    for i in range(len(shown)):
        out[i] = shown[i]
    return True


@inline
def _advance_one(batch: Batch, games: Games, env: int, out: Floats32) -> None:
    """Carry out one env's order, note its reward, and write its observation to `out`."""
    terrain, radio, rules, state, markets = unpin(batch)
    radio, market = with_field(radio, "pair_state", state.pair_state[env]), market_at(markets, env)
    links, order = state.links[env], state.order[env]
    quick = rules.observation == CHANNELS and is_the_papers(radio) and not rules.constant_info
    pair = NOBODY  # the pair that this step places, if it places only one
    for d in range(0 if order == LOOK else state.cap_w.shape[1]):
        radio.pair_state[d, CAP] = state.cap_w[env, d] if order == STEP else np.inf
    if order == DRAW:
        key = episode_key(state.seed[env], state.episode[env])
        state.episode[env] += 1
        call_at(rules.draw_address, (terrain, key, False, state.positions[env], links, games.coupling))
    if order >= DRAW:
        open_market(links, radio, games, market)
        state.placed[env] = 0
    elif order == STEP and rules.action_mode == JOINT:
        for d in range(radio.num_pairs):
            market.assignment[d] = state.action[env, d]
        state.placed[env] = radio.num_pairs
    elif order == STEP:
        choice, pair = _sale(market, rules, state.action[env, 0], state.placed[env])
        sell(links, radio, games, market, choice, pair, quick)
        state.placed[env] += 1
    if order == STEP and state.placed[env] == radio.num_pairs and (pair == NOBODY or quick):
        # Neither a joint action nor a quick sale has updated `market.ues`.
        settle(links, radio, games, market.assignment, market.ues, market.channel_objective)

    objective = total(market.ues[WHOLE_TERM] if len(radio.silent) else market.channel_objective)
    state.reward[env] = (objective - state.objective[env]) / rules.reward_scale if order == STEP else 0.0
    state.objective[env] = state.total_utility[env] = objective
    state.ended[env] = state.placed[env] == radio.num_pairs
    if not is_the_papers(radio):
        state.total_utility[env] = total_utility(
            radio, market.assignment, market.ues, games.coupling[: radio.num_channels]
        )
    if rules.observation == CHANNELS:
        observe_channels(market, rules.offsets, rules.reward_scale, state.placed[env], out)
    else:
        call_at(rules.observe_address, (batch, np.int64(env), np.int64(pair), games.coupling, out))


@kernel
def advance(
    batch: Batch, games: Games, observations: Floats32, counters: Ints, gil_releases: Ints, thread: int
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
