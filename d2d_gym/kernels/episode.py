"""The kernel that resets, steps and observes a range of environments."""

from typing import NamedTuple

from d2d_gym.arrays import Array, Floats, Floats32, Ints
from d2d_gym.kernels.game import Games, Radio
from d2d_gym.kernels.jit import inline, kernel
from d2d_gym.kernels.market import Market, market_at, open_market, sell
from d2d_gym.kernels.observe import encode_gains, observe_bids, observe_channels, observe_state
from d2d_gym.kernels.packages import settle, total
from d2d_gym.kernels.sampling import Terrain, episode_key, place, propagate

SEQUENTIAL, AUCTION, JOINT = range(3)
CHANNELS, FULL, CSI = range(3)
# What to do to an env before observing it. BEGIN starts on the gains that Python has loaded.
LOOK, STEP, DRAW, BEGIN = range(4)


class Rules(NamedTuple):
    """What all envs of a batch share."""

    action_mode: int
    observation: int
    reward_scale: float


class Episodes(NamedTuple):
    """The state of a batch beside its markets, an env to a row."""

    seed: Array
    episode: Ints  # how many cells this seed has given
    positions: Floats
    links: Floats
    log_gains: Floats32
    placed: Ints
    total_utility: Floats
    order: Array  # in: LOOK, STEP, DRAW or BEGIN
    action: Ints  # in
    reward: Floats  # out


@inline
def _act(links: Floats, radio: Radio, games: Games, market: Market, mode: int, action: Ints, placed: int) -> int:
    """Carry out an action and return how many pairs are then placed."""
    if mode == JOINT:
        for pair in range(radio.num_pairs):
            market.assignment[pair] = action[pair]
        settle(links, radio, games, market.assignment, market.ues, market.channel_utility)
        return radio.num_pairs
    channel, pair = divmod(action[0], radio.num_pairs) if mode == AUCTION else (action[0], placed)
    if market.assignment[pair] >= 0:
        pair = 0
        while market.assignment[pair] >= 0:
            pair += 1
    sell(links, radio, games, market, channel, pair)
    if placed + 1 == radio.num_pairs and market.offers.shape[1] == 1:
        settle(links, radio, games, market.assignment, market.ues, market.channel_utility)  # for the last info
    return placed + 1


@kernel
def advance(
    terrain: Terrain,
    radio: Radio,
    rules: Rules,
    state: Episodes,
    markets: Market,
    games: Games,
    observations: Floats32,
    first: int,
    stop: int,
) -> None:
    """Carry out the orders of envs `first` to `stop`, and write their observations."""
    for env in range(first, stop):
        market, links, order = market_at(markets, env), state.links[env], state.order[env]
        state.reward[env] = 0.0
        if order == DRAW:
            key = episode_key(state.seed[env], state.episode[env])
            state.episode[env] += 1
            place(terrain, key, state.positions[env])
            propagate(terrain, key, state.positions[env], links, games.coupling)
        if order >= DRAW:
            open_market(links, radio, games, market)
            state.placed[env] = 0
            if rules.observation != CHANNELS:
                encode_gains(links, radio, state.log_gains[env], games.coupling)
        elif order == STEP:
            action = state.action[env]
            state.placed[env] = _act(links, radio, games, market, rules.action_mode, action, state.placed[env])
        utility = total(market.channel_utility)
        if order == STEP:
            state.reward[env] = (utility - state.total_utility[env]) / rules.reward_scale
        state.total_utility[env] = utility

        out = observations[env]
        if rules.observation == CHANNELS:
            observe_channels(market, rules.reward_scale, state.placed[env], out)
        else:
            next_pair = state.placed[env] if rules.action_mode == SEQUENTIAL else -1
            written = observe_state(market, state.log_gains[env], next_pair, out)
            if rules.observation == FULL:
                observe_bids(market, radio, rules.reward_scale, out[written:])
