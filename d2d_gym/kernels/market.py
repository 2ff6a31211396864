"""A cell whose pairs are placed one at a time, with the waiting pairs' bids kept up to date."""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline, macro, routine
from d2d_gym.config import Config
from d2d_gym.kernels.game import Games, Radio
from d2d_gym.kernels.packages import NOBODY, TOTAL, members, offer, record, settle, value
from d2d_gym.support.arrays import Floats, Ints


class Market(NamedTuple):
    """The state of one allocation, or of many along a leading axis."""

    assignment: Ints  # [pair], -1 while it waits
    ues: Floats  # [quantity, UE]; a market of one part leaves it behind as it sells
    channel_utility: Floats  # [channel]
    offers: Floats  # [channel, part, pair]: what would be if the pair joined. With no parts, nobody bids.
    favourite: Ints  # [pair]: the channel of its highest bid
    highest: Floats  # [pair]: that bid


def new_market(config: Config, parts: int, *batch: int) -> Market:
    """Allocate a market that keeps 0, 1 or all 4 parts of each bid."""
    channels, pairs = config.num_channels, config.num_pairs
    return Market(
        assignment=np.full((*batch, pairs), -1, np.int64),
        ues=np.zeros((*batch, 4, channels + pairs)),
        channel_utility=np.zeros((*batch, channels)),
        offers=np.zeros((*batch, channels, parts, pairs)),
        favourite=np.zeros((*batch, pairs), np.int64),
        highest=np.zeros((*batch, pairs)),
    )


@inline
def market_at(markets: Market, i: int) -> Market:
    """Return one market of a batch."""
    return Market(
        markets.assignment[i],
        markets.ues[i],
        markets.channel_utility[i],
        markets.offers[i],
        markets.favourite[i],
        markets.highest[i],
    )


@macro
def waiting(market: Market, games: Games) -> Ints:
    """Return the unplaced pairs."""
    return members(market.assignment, NOBODY, NOBODY, games.candidates)


@inline
def bid(market: Market, channel: int, pair: int) -> float:
    """Return the change in a channel's utility if the pair joins it."""
    return float(market.offers[channel, TOTAL, pair] - market.channel_utility[channel])


@inline
def best_channel(market: Market, pair: int, without: int) -> int:
    """Return the lowest channel with the pair's highest bid, leaving one channel out."""
    best, highest = 0, -np.inf
    for channel in range(len(market.offers)):
        amount = bid(market, channel, pair) if channel != without else -np.inf
        best = channel if amount > highest else best
        highest = amount if amount > highest else highest
    return best


@routine
def open_market(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    """Start with no pair placed."""
    for pair in range(radio.num_pairs):
        market.assignment[pair], market.highest[pair] = -1, -np.inf
    settle(links, radio, games, market.assignment, market.ues, market.channel_utility)
    if market.offers.size:
        bidders = waiting(market, games)
        offer(links, radio, games, 0, radio.num_channels, games.package[:0], bidders, market.offers)
        for channel in range(radio.num_channels):
            for pair in range(radio.num_pairs):
                amount, highest = bid(market, channel, pair), market.highest[pair]
                market.favourite[pair] = channel if amount > highest else market.favourite[pair]
                market.highest[pair] = amount if amount > highest else highest


@routine
def sell(links: Floats, radio: Radio, games: Games, market: Market, channel: int, buyer: int) -> None:
    """Place a waiting pair, and recompute that channel alone."""
    market.assignment[buyer] = channel
    package = members(market.assignment, channel, NOBODY, games.package)
    if market.offers.shape[1] == 1:  # the offer has played this game already
        market.channel_utility[channel] = market.offers[channel, TOTAL, buyer]
    else:
        value(links, radio, games, channel, package)
        record(games, 1, len(package) + 1, market.ues, market.channel_utility)
    if market.offers.size:
        bidders = waiting(market, games)
        offer(links, radio, games, channel, channel + 1, package, bidders, market.offers)
        for i in range(len(bidders)):
            pair = bidders[i]
            best, lead = market.favourite[pair], bid(market, channel, pair) - market.highest[pair]
            if best == channel:
                best = best_channel(market, pair, NOBODY)
            elif lead > 0 or (lead == 0 and channel < best):
                best = channel
            market.favourite[pair], market.highest[pair] = best, bid(market, best, pair)
