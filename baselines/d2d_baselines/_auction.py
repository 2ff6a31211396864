"""The paper's combinatorial auction."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym import Cell
from d2d_gym.compiler.jit import kernel, routine
from d2d_gym.kernels.market import Market, best_choice, new_market, open_market, sell
from d2d_gym.kernels.packages import members, offer, value, value_without_each
from d2d_gym.kernels.radio import NOBODY, Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support import checks
from d2d_gym.support.arrays import Bools, Floats, Ints
from d2d_gym.toolkit import checked_cell, kernel_inputs

PAPER_FIXED_POWER_W = 0.05


class Sale(NamedTuple):
    """A step of round 1."""

    channel: int
    pair: int
    bid: float


class Move(NamedTuple):
    """A step of round 2 that changed the assignment."""

    pair: int
    from_channel: int
    to_channel: int
    gain: float


class AuctionTrace(NamedTuple):
    """The auction's result and how it came about. The bids and gains add up to the utility that the pairs bring."""

    assignment: Ints
    sales: list[Sale]
    moves: list[Move]


def auction(cell: Cell, *, early_stop: bool = False, penalty: ArrayLike | None = None) -> Ints:
    """Sell to the highest bid until all pairs are placed, then try to move each pair once.

    `early_stop` ends round 2 at the first move that fails, as Algorithm 1 does. `penalty` holds an amount for each
    pair, in units of utility, that is taken off its bids. It changes who chooses first.
    """
    return _run(cell, early_stop, penalty)[0]


def auction_trace(cell: Cell, *, early_stop: bool = False, penalty: ArrayLike | None = None) -> AuctionTrace:
    """Run `auction` and return each sale and each move too."""
    assignment, sales, moves = _run(cell, early_stop, penalty)
    return AuctionTrace(
        assignment,
        [Sale(int(channel), int(pair), amount) for channel, pair, amount in sales.tolist()],
        [Move(int(pair), int(old), int(new), gain) for pair, old, new, gain in moves.tolist()],
    )


def at_fixed_power(cell: Cell) -> Cell:
    """Return the cell with every UE at a fixed power: its own if it has one, else the paper's 50 mW or the cap."""
    config = checked_cell(cell).config
    return cell.replace(fixed_power_w=config.fixed_power_w or min(PAPER_FIXED_POWER_W, config.max_power_w))


def fixed_power_auction(cell: Cell) -> Ints:
    """Run `auction` on `at_fixed_power(cell)`. Solve that cell, too, for the paper's fixed-power figures."""
    return auction(at_fixed_power(cell))


def _run(cell: Cell, early_stop: bool, penalty: ArrayLike | None) -> tuple[Ints, Floats, Floats]:
    inputs = kernel_inputs(cell)
    pairs = cell.config.num_pairs
    penalty = np.zeros(pairs) if penalty is None else checks.real_array("penalty", penalty).copy()
    if penalty.shape != (pairs,):
        raise ValueError(f"penalty must have shape ({pairs},), got {penalty.shape}")
    market, sales, moves = new_market(cell.config, 1, capped=False), np.empty((pairs, 3)), np.empty((pairs, 4))
    count = _both_rounds(
        *inputs, market, penalty, bool(early_stop), np.zeros(pairs, bool), np.empty(pairs), sales, moves
    )
    return market.assignment, sales, moves[:count]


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
    """Renew a channel's bids from the untried pairs elsewhere, and what is `left` of it if a member goes."""
    package = members(radio, market.assignment, channel, NOBODY, games.package)
    count = 0
    for pair in range(radio.num_pairs):
        games.candidates[count] = pair
        count += not tried[pair] and market.assignment[pair] != channel
    offer(links, radio, games, channel, channel + 1, package, games.candidates[:count], market.offers)
    if len(package):
        value_without_each(links, radio, games, channel, package, left)


@kernel
def _both_rounds(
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
    for channel in range(radio.num_channels):
        if len(members(radio, market.assignment, channel, NOBODY, games.package)):  # else the first bids hold
            _reopen(links, radio, games, market, channel, tried, left)
    count = 0
    for _ in range(radio.num_pairs if radio.num_channels > 1 else 0):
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
