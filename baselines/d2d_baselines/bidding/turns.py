"""The first bids, and pairs that choose in turn."""

from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.market import Market, open_market, sell
from d2d_gym.kernels.packages import PAIR_TERM, members, offer
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats, Ints


@kernel
def open_bids(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    """Fill the market with the bids for empty channels."""
    open_market(links, radio, games, market)


@kernel
def place_in_order(links: Floats, radio: Radio, games: Games, market: Market, order: Ints) -> None:
    """Give each pair in turn the choice of its highest bid."""
    open_market(links, radio, games, market)
    for turn in range(len(order)):
        sell(links, radio, games, market, market.favourite[order[turn]], order[turn], True)


@kernel
def take_turns(links: Floats, radio: Radio, games: Games, assignment: Ints, offers: Floats) -> bool:
    """Play one round, and return whether any pair moved."""
    moved = False
    for pair in range(radio.num_pairs):
        games.candidates[0], best = pair, 0
        for channel in range(radio.num_channels):
            others = members(radio, assignment, channel, pair, games.package)
            offer(links, radio, games, channel, channel + 1, others, games.candidates[:1], offers)
            if offers[channel, PAIR_TERM, pair] > offers[best, PAIR_TERM, pair]:
                best = channel
        moved |= best != assignment[pair]
        assignment[pair] = best
    return moved
