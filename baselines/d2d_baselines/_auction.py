"""The paper's combinatorial auction, and its extension for fairness."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._precision import silent_terms, with_all_digits
from d2d_baselines.bidding.rounds import both_rounds
from d2d_gym import Cell, Config, Outcome, solve
from d2d_gym.kernels.market import new_market
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import checked_cell, fresh_seed, kernel_inputs

PAPER_FIXED_POWER_W = 0.05


class Sale(NamedTuple):
    """A step of the auction's first round.

    Attributes:
        channel: The channel that was sold.
        pair: The pair that joined it.
        bid: What the sale added to the objective, with no penalty taken off.
    """

    channel: int
    pair: int
    bid: float


class Move(NamedTuple):
    """A step of the auction's second round that changed the assignment.

    Attributes:
        pair: The pair that moved.
        from_channel: The channel that it left.
        to_channel: The channel that it joined.
        gain: What the move added to the objective.
    """

    pair: int
    from_channel: int
    to_channel: int
    gain: float


class AuctionTrace(NamedTuple):
    """The auction's result and how it came about. The bids and gains add up to what the pairs bring.

    Attributes:
        assignment: A channel for each pair, shape (D,).
        sales: The D steps of the first round, in order.
        moves: The steps of the second round that moved a pair, in order.
    """

    assignment: Ints
    sales: list[Sale]
    moves: list[Move]


def auction(cell: Cell, *, early_stop: bool = False, penalty: ArrayLike | None = None) -> Ints:
    """Sell to the highest bid until all pairs are placed, then try to move each pair once.

    A pair's bid for a channel is the channel's objective with the pair, less its objective without the pair. No pair is
    capped.

    Args:
        cell: The drop.
        early_stop: Whether to end the second round at the first move that fails, as the paper's Algorithm 1 does.
        penalty: An amount for each pair, shape (D,), in units of the objective, that is taken off its bids. The penalty
            changes which pair chooses first.

    Returns:
        A channel for each pair, shape (D,).
    """
    return _run(cell, early_stop, penalty)[0]


def auction_trace(cell: Cell, *, early_stop: bool = False, penalty: ArrayLike | None = None) -> AuctionTrace:
    """Run `auction`, and keep each of its steps.

    Args:
        cell: The drop.
        early_stop: As for `auction`.
        penalty: As for `auction`.

    Returns:
        The assignment, the sales and the moves.
    """
    assignment, sales, moves = _run(cell, early_stop, penalty)
    return AuctionTrace(
        assignment=assignment,
        sales=[Sale(channel=int(channel), pair=int(pair), bid=amount) for channel, pair, amount in sales.tolist()],
        moves=[
            Move(pair=int(pair), from_channel=int(old), to_channel=int(new), gain=gain)
            for pair, old, new, gain in moves.tolist()
        ],
    )


def all_on(cell: Cell) -> Ints:
    """Let every pair send with no cap. With several channels, each pair takes the channel that `auction` gives it.

    Args:
        cell: The drop.

    Returns:
        A channel for each pair, shape (D,).
    """
    config = checked_cell(cell).config
    return auction(cell) if config.num_channels > 1 else np.zeros(config.num_pairs, np.int64)


def at_fixed_power(cell: Cell) -> Cell:
    """Return a drop with every UE at a fixed power, in place of the power game.

    Args:
        cell: The drop.

    Returns:
        The same gains with a `fixed_power_w`: the drop's own if it has one, or else the lesser of the paper's 50 mW
        and `max_power_w`.
    """
    return checked_cell(cell).replace(fixed_power_w=fixed_power_of(cell.config))


def fixed_power_of(config: Config) -> float:
    """Return the power of `at_fixed_power`, in W."""
    return config.fixed_power_w or min(PAPER_FIXED_POWER_W, config.max_power_w)


def fixed_power_auction(cell: Cell) -> Ints:
    """Run `auction` on `at_fixed_power(cell)`. Solve that drop, too, for the paper's fixed-power figures.

    Args:
        cell: The drop.

    Returns:
        A channel for each pair, shape (D,).
    """
    return auction(at_fixed_power(cell))


def _run(cell: Cell, early_stop: bool, penalty: ArrayLike | None) -> tuple[Ints, Floats, Floats]:
    """Return the auction's assignment, and its sales and moves as rows with the fields of `Sale` and `Move`."""
    pairs = checked_cell(cell).config.num_pairs
    penalties = np.zeros(pairs) if penalty is None else checks.real_array("penalty", penalty).copy()
    if penalties.shape != (pairs,):
        raise ValueError(f"penalty must have shape ({pairs},), got {penalties.shape}")
    sales = np.empty((pairs, 3))
    moves = np.empty((pairs, 4))
    count = 0

    def hold(drop: Cell) -> Ints:
        nonlocal count
        market, tried, left = new_market(drop.config, 1, capped=False), np.empty(pairs, bool), np.empty(pairs)
        count = both_rounds(*kernel_inputs(drop), market, penalties, bool(early_stop), tried, left, sales, moves)
        if drop is not cell:  # the bids count from the drop's own silent terms
            sales[:, 2] += (silent_terms(drop) - silent_terms(cell))[sales[:, 1].astype(int)]
        return market.assignment

    assignment = with_all_digits(cell, hold)
    return assignment, sales, moves[:count]


def fair_auction(cell: Cell, weight: float, *, rounds: int = 50, seed: int = 0) -> list[Outcome[float]]:
    """Auction one placement again and again, with a penalty on what each pair has had so far.

    Args:
        cell: A drop with positions. Each round draws its fading and any shadowing afresh.
        weight: A pair's penalty is `weight` × the sum of its terms of the objective, by default its utilities, in the
            earlier rounds. 0 gives the plain auction.
        rounds: How many auctions to hold.
        seed: The seed of the fading.

    Returns:
        Each round's outcome.
    """
    positions = checked_cell(cell).positions
    if positions is None:
        raise ValueError("cell must have positions, to draw fresh fading on")
    weight = checks.number("weight", weight, 0.0, 1e100)
    cumulative, outcomes = np.zeros(cell.config.num_pairs), []
    generator = np.random.default_rng(checks.seed(seed))
    for _ in range(checks.integer("rounds", rounds, 1)):
        faded = Cell.from_positions(**positions._asdict(), config=cell.config, seed=fresh_seed(generator))
        outcomes.append(solve(faded, auction(faded, penalty=weight * cumulative)))
        cumulative += outcomes[-1].term[cell.config.num_channels :]
    return outcomes
