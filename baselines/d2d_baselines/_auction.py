"""The paper's combinatorial auction."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines.bidding.rounds import both_rounds
from d2d_gym import Cell
from d2d_gym.kernels.market import new_market
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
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
    """The auction's result and how it came about. The bids and gains add up to what the pairs bring."""

    assignment: Ints
    sales: list[Sale]
    moves: list[Move]


def auction(cell: Cell, *, early_stop: bool = False, penalty: ArrayLike | None = None) -> Ints:
    """Sell to the highest bid until all pairs are placed, then try to move each pair once.

    `early_stop` ends round 2 at the first move that fails, as Algorithm 1 does. `penalty` holds an amount for each
    pair, in units of the objective, that is taken off its bids. It changes who chooses first. No pair is capped.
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
    count = both_rounds(
        *inputs, market, penalty, bool(early_stop), np.empty(pairs, bool), np.empty(pairs), sales, moves
    )
    return market.assignment, sales, moves[:count]
