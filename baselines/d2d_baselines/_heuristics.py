"""The references that need no auction or search. Each places the pairs by one simple rule."""

import itertools
import zlib

import numpy as np

from d2d_baselines.bidding.rounds import place_in_order, take_turns
from d2d_gym import Cell
from d2d_gym.kernels.market import new_market
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints, falling_order
from d2d_gym.toolkit import checked_cell, kernel_inputs


def random(cell: Cell, seed: int | None = None) -> Ints:
    """Give each pair a uniformly random choice of channel and level.

    Args:
        cell: The drop.
        seed: The seed of the choices. By default the drop's gains provide one, so that a drop always gets the same.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = checked_cell(cell).config
    generator = np.random.default_rng(seed_of(cell) if seed is None else checks.seed(seed))
    return generator.integers(config.num_choices, size=config.num_pairs)


def seed_of(cell: Cell) -> int:
    """Return a seed that follows from a drop's direct gains."""
    own = cell.cellular_to_enb if cell.config.cellular_ues else cell.pair_to_pair.diagonal(axis1=-2, axis2=-1)
    return zlib.crc32(np.log(own).astype("<f4").tobytes())


def greedy(cell: Cell) -> Ints:
    """Let the channels, strongest cellular link first, each take the pair that its UE disturbs least, in rounds.

    With no cellular UEs, that deals the pairs out to the channels in turn.

    Args:
        cell: The drop.

    Returns:
        A channel for each pair, shape (D,).
    """
    pairs = checked_cell(cell).config.num_pairs
    assignment = np.full(pairs, -1)
    disturbance = cell.cellular_to_pair.copy()
    order = np.argsort(-cell.cellular_to_enb, kind="stable")
    for channel in itertools.islice(itertools.cycle(order), pairs):
        pair = disturbance[channel].argmin()
        assignment[pair] = channel
        disturbance[:, pair] = np.inf
    return assignment


def myopic(cell: Cell) -> Ints:
    """Place the pairs in index order, each at the channel and level that adds most to the objective.

    Args:
        cell: The drop.

    Returns:
        A choice for each pair, shape (D,).
    """
    return _in_order(cell, np.arange(checked_cell(cell).config.num_pairs))


def strongest_first(cell: Cell) -> Ints:
    """Run `myopic` in the order of falling own gain. With on and off alone, it keeps each link that raises the sum.

    Args:
        cell: The drop. Under per-channel fading, a pair's best channel gives its place in the order. Ties go by
            index, also where rounding parts them, as among links of one length.

    Returns:
        A choice for each pair, shape (D,).
    """
    own = np.atleast_2d(checked_cell(cell).pair_to_pair.diagonal(axis1=-2, axis2=-1)).max(axis=0)
    return _in_order(cell, falling_order(own))


def _in_order(cell: Cell, order: Ints) -> Ints:
    market = new_market(cell.config, 1)
    place_in_order(*kernel_inputs(cell), market, order)
    return market.assignment


def best_response(cell: Cell, *, rounds: int = 10) -> Ints:
    """Let the pairs take turns to try every channel, and stay where their own term of the objective is highest.

    No pair knows more than it can measure. It ends when no pair moves. Caps are the eNB's to set, so there are none.

    Args:
        cell: The drop.
        rounds: The most turns that each pair gets, as selfish moves can go round in circles.

    Returns:
        A channel for each pair, shape (D,).
    """
    inputs = kernel_inputs(cell)
    assignment = np.full(cell.config.num_pairs, -1, np.int64)
    offers = np.empty((cell.config.num_channels, 4, cell.config.num_pairs))
    for _ in range(checks.integer("rounds", rounds, 1)):
        if not take_turns(*inputs, assignment, offers):
            break
    return assignment
