"""A drop whose pairs are placed one at a time, with the waiting pairs' bids kept up to date."""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline, routine
from d2d_gym.config import Config
from d2d_gym.kernels.packages import TOTAL, members, offer, record, settle, value
from d2d_gym.kernels.radio import NOBODY, Radio, player_of, sends_on, split
from d2d_gym.kernels.workspace import QUANTITIES, Games
from d2d_gym.support.arrays import Floats, Ints


class Market(NamedTuple):
    """The state of one allocation, or of many along a leading axis."""

    assignment: Ints  # [pair]: its choice, or -1 while it waits
    ues: Floats  # [quantity, UE]: powers, rates and terms; a quick sale does not update them
    channel_objective: Floats  # [channel]
    offers: Floats  # [choice, part, pair]: the channel's results if the pair took the choice; empty without bids
    favourite: Ints  # [pair]: the choice of its highest bid
    highest: Floats  # [pair]: its highest bid


def new_market(config: Config, parts: int, *batch: int, capped: bool = True) -> Market:
    """Allocate a market, or a `batch` of markets, that keeps 0, 1 or all 4 `parts` of each offer.

    `packages` names the parts. If `capped` is False, pairs bid for the channels alone, and not for the power caps.
    """
    channels, pairs = config.num_channels, config.num_pairs
    return Market(
        assignment=np.full((*batch, pairs), -1, np.int64),
        ues=np.zeros((*batch, QUANTITIES, channels + pairs)),
        channel_objective=np.zeros((*batch, channels)),
        offers=np.zeros((*batch, config.num_choices if capped else channels, parts, pairs)),
        favourite=np.zeros((*batch, pairs), np.int64),
        highest=np.zeros((*batch, pairs)),
    )


@inline
def market_at(markets: Market, i: int) -> Market:
    """Return one market of a batch."""
    return Market(
        assignment=markets.assignment[i],
        ues=markets.ues[i],
        channel_objective=markets.channel_objective[i],
        offers=markets.offers[i],
        favourite=markets.favourite[i],
        highest=markets.highest[i],
    )


@inline
def _list_bidders(radio: Radio, market: Market, out: Ints) -> int:
    """List the waiting pairs at every level, and return how many players that makes."""
    count = level = 0
    while level * radio.num_channels < len(market.offers):
        for pair in range(radio.num_pairs):
            out[np.uint64(count)] = player_of(pair, level)
            count += market.assignment[pair] == NOBODY
        level += 1
    return count


@inline
def bid(market: Market, choice: int, channel: int, pair: int) -> float:
    """Return the change in the objective if the pair takes a choice. `channel` must be the channel of that choice."""
    # Unsigned indices spare Numba's check for negative ones.
    offered = market.offers[np.uint64(choice), TOTAL, np.uint64(pair)]
    return float(offered - market.channel_objective[np.uint64(channel)])


@inline
def best_choice(market: Market, pair: int, without: int) -> tuple[int, float]:
    """Return the choice for which a pair bids highest, and that bid. Ties go to the lowest choice.

    The choices on the channel `without` are left out; pass `NOBODY` to leave out none.
    """
    best, highest, channels = 0, -np.inf, len(market.channel_objective)
    first = 0
    while first < len(market.offers):
        for channel in range(channels):
            amount = bid(market, first + channel, channel, pair) if channel != without else -np.inf
            best = first + channel if amount > highest else best
            highest = amount if amount > highest else highest
        first += channels
    return best, highest


@routine
def open_market(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    """Start with no pair placed."""
    for pair in range(radio.num_pairs):
        market.assignment[pair], market.highest[pair] = NOBODY, -np.inf
    settle(links, radio, games, market.assignment, market.ues, market.channel_objective)
    if market.offers.size:
        bidders = games.candidates[: _list_bidders(radio, market, games.candidates)]
        offer(links, radio, games, 0, radio.num_channels, games.package[:0], bidders, market.offers)
        for choice in range(len(market.offers)):
            channel = split(radio, choice)[1]
            for pair in range(radio.num_pairs):
                amount, highest = bid(market, choice, channel, pair), market.highest[pair]
                market.favourite[pair] = choice if amount > highest else market.favourite[pair]
                market.highest[pair] = amount if amount > highest else highest


@inline
def _renew_favourite(radio: Radio, market: Market, pair: int, channel: int) -> None:
    """Update a pair's highest bid and favourite choice, after the pair's bids for one channel have changed."""
    at = np.uint64(pair)
    best, highest = market.favourite[at], market.highest[at]
    if split(radio, best)[1] == channel:
        best, highest = best_choice(market, pair, NOBODY)
    else:
        choice = channel
        while choice < len(market.offers):
            amount = bid(market, choice, channel, pair)
            if amount > highest or (amount == highest and choice < best):
                best, highest = choice, amount
            choice += radio.num_channels
    market.favourite[at], market.highest[at] = best, highest


@routine
def sell(links: Floats, radio: Radio, games: Games, market: Market, choice: int, buyer: int, quick: bool) -> None:
    """Give a waiting pair a choice, and recompute the value of that channel and the other pairs' bids for it.

    A `quick` sale takes the channel's new value from the buyer's bid without playing the game again, and so leaves
    `market.ues` out of date.
    """
    market.assignment[buyer] = choice
    channel = sends_on(radio, buyer, choice)
    if channel == NOBODY:
        return
    package = members(radio, market.assignment, channel, NOBODY, games.package)
    if quick:
        market.channel_objective[channel] = market.offers[choice, TOTAL, buyer]
    else:
        value(links, radio, games, channel, package)
        record(games, 1, len(package) + 1, market.ues, market.channel_objective)
    if market.offers.size:
        bidders = games.candidates[: _list_bidders(radio, market, games.candidates)]
        offer(links, radio, games, channel, channel + 1, package, bidders, market.offers)
        for i in range(len(bidders)):
            if bidders[i] < radio.num_pairs:  # once for each pair, at level 0
                _renew_favourite(radio, market, bidders[i], channel)
