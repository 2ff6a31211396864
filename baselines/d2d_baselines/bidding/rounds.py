"""The two rounds of the paper's auction, the first bids alone, and pairs that choose in turn."""

import numpy as np

from d2d_gym.compiler.jit import kernel, routine
from d2d_gym.kernels.market import Market, best_choice, open_market, sell
from d2d_gym.kernels.packages import PAIR_TERM, members, offer, value, value_without_each
from d2d_gym.kernels.radio import NOBODY, Radio, sends_on
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Bools, Floats, Ints


@routine
def _winner(amount: float, channel: int, best: float, best_channel: int) -> bool:
    """Ties go to the lowest channel and then, as callers go through the pairs in order, to the lowest pair."""
    return amount > best or (amount == best and channel < best_channel)


@routine
def _first_round(links: Floats, radio: Radio, games: Games, market: Market, penalty: Floats, sales: Floats) -> None:
    open_market(links, radio, games, market)
    for sale in range(radio.num_pairs):
        best, channel, buyer = -np.inf, radio.num_channels, 0
        for pair in range(radio.num_pairs):
            wanted = market.favourite[pair]
            amount = market.highest[pair] - penalty[pair]
            if market.assignment[pair] < 0 and _winner(amount, wanted, best, channel):
                best, channel, buyer = amount, wanted, pair
        sales[sale, 0], sales[sale, 1], sales[sale, 2] = channel, buyer, market.highest[buyer]
        sell(links, radio, games, market, channel, buyer, True)


@routine
def _reopen(
    links: Floats, radio: Radio, games: Games, market: Market, channel: int, tried: Bools, left: Floats
) -> None:
    """Renew the bids for a channel of the pairs on other channels that have not tried to move yet.

    It also sets `left[pair]`, for each pair on the channel, to the channel's objective without that pair.
    """
    package = members(radio, market.assignment, channel, NOBODY, games.package)
    count = 0
    for pair in range(radio.num_pairs):
        games.candidates[count] = pair
        count += not tried[pair] and market.assignment[pair] != channel
    offer(links, radio, games, channel, channel + 1, package, games.candidates[:count], market.offers)
    if len(package):
        value_without_each(links, radio, games, channel, package, left)


@kernel
def both_rounds(
    links: Floats,
    radio: Radio,
    games: Games,
    market: Market,
    penalty: Floats,
    early_stop: bool,
    tried: Bools,
    left: Floats,
    sales: Floats,
    moves: Floats,
) -> int:
    """Run the auction and return how many moves round 2 made."""
    _first_round(links, radio, games, market, penalty, sales)
    if radio.num_channels == 1:
        return 0
    for pair in range(radio.num_pairs):  # a pair with no charge has nothing to gain
        tried[pair] = sends_on(radio, pair, market.assignment[pair]) == NOBODY
    for channel in range(radio.num_channels):
        if len(members(radio, market.assignment, channel, NOBODY, games.package)):  # else the first bids hold
            _reopen(links, radio, games, market, channel, tried, left)
    count = 0
    for _ in range(radio.num_pairs):
        removal, old, mover = -np.inf, radio.num_channels, 0
        for pair in range(radio.num_pairs):
            channel = market.assignment[pair]
            change = left[pair] - market.channel_objective[channel]
            if not tried[pair] and _winner(change, channel, removal, old):
                removal, old, mover = change, channel, pair
        tried[mover] = True
        new, amount = best_choice(market, mover, old)
        gain = removal + amount
        if gain > 0:
            moves[count, 0], moves[count, 1], moves[count, 2], moves[count, 3] = mover, old, new, gain
            count += 1
            market.assignment[mover] = new
            for channel in (old, new):
                package = members(radio, market.assignment, channel, NOBODY, games.package)
                market.channel_objective[channel] = value(links, radio, games, channel, package)
                _reopen(links, radio, games, market, channel, tried, left)
        elif early_stop:
            break
    return count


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
    """Let each pair in turn move to the channel where its own term is highest. Return whether any pair moved."""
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
