"""The references that need no auction or search: simple rules, and the best matching of pairs to channels."""

import itertools
import zlib

import numpy as np
from scipy.optimize import linear_sum_assignment

from d2d_baselines._precision import with_all_digits
from d2d_baselines.bidding.rounds import open_bids, place_in_order, take_turns
from d2d_gym import Cell, Config
from d2d_gym.kernels.market import Market, new_market
from d2d_gym.kernels.packages import TOTAL
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints, falling_order
from d2d_gym.toolkit import checked_cell, kernel_inputs


def random(cell: Cell, seed: int | None = None) -> Ints:
    """Give each pair a uniformly random choice of channel and level.

    Args:
        cell: The drop.
        seed: The seed of the choices. By default the drop's gains provide the seed, so that a drop always gets the same
            choices.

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

    With no cellular UEs, this rule deals the pairs out to the channels in turn.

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
        cell: The drop. Under per-channel fading, a pair's best channel gives its place in the order. Equal gains are
            ordered by index, also if they differ by rounding alone, as among links of one length.

    Returns:
        A choice for each pair, shape (D,).
    """
    own = np.atleast_2d(checked_cell(cell).pair_to_pair.diagonal(axis1=-2, axis2=-1)).max(axis=0)
    return _in_order(cell, falling_order(own))


def _in_order(cell: Cell, order: Ints) -> Ints:
    def place(drop: Cell) -> Ints:
        market = new_market(drop.config, 1)
        place_in_order(*kernel_inputs(drop), market, order)
        return market.assignment

    return with_all_digits(cell, place)


def best_response(cell: Cell, *, rounds: int = 10) -> Ints:
    """Let the pairs take turns to try every channel, and stay where their own term of the objective is highest.

    No pair knows more than it can measure. The turns end when no pair moves. Only the eNB sets power caps, so no pair
    is capped.

    Args:
        cell: The drop.
        rounds: The most turns that each pair gets, as selfish moves can go round in circles.

    Returns:
        A channel for each pair, shape (D,).
    """
    config, rounds = checked_cell(cell).config, checks.integer("rounds", rounds, 1)

    def settle(drop: Cell) -> Ints:
        inputs, assignment = kernel_inputs(drop), np.full(config.num_pairs, -1, np.int64)
        offers = np.empty((config.num_channels, 4, config.num_pairs))
        for _ in range(rounds):
            if not take_turns(*inputs, assignment, offers):
                break
        return assignment

    return with_all_digits(cell, settle)


def matching(cell: Cell) -> Ints:
    """Find the best assignment with at most one pair on a channel, each pair at its best level.

    Args:
        cell: A drop with at least as many channels as pairs, or with a cap of 0, at which the other pairs stay silent.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = checked_cell(cell).config
    channels, pairs = config.num_channels, config.num_pairs
    if pairs > channels and 0 not in config.power_caps_w:
        raise ValueError(
            f"matching needs num_pairs ≤ num_channels or a cap of 0, got {pairs} pairs on {channels} channels"
        )
    return with_all_digits(cell, _best_matching)


def _best_matching(cell: Cell) -> Ints:
    config, market = cell.config, first_bids(cell)
    channels, pairs = config.num_channels, config.num_pairs
    bids = market.offers[:, TOTAL].reshape(-1, channels, pairs) - market.channel_objective[:, None]
    pair, channel = linear_sum_assignment(bids.max(axis=0).T, maximize=True)
    choices = np.full(pairs, silent_choice(config) if pairs > channels else 0)
    choices[pair] = bids[:, channel, pair].argmax(axis=0) * channels + channel
    return choices


def silent_choice(config: Config) -> int:
    """Return the first choice with the cap of 0, which the config must have."""
    return (1 + config.power_caps_w.index(0)) * config.num_channels


def first_bids(cell: Cell) -> Market:
    """Return the market before any pair is placed, with all parts of the bids."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 4)
    open_bids(*inputs, market)
    return market
