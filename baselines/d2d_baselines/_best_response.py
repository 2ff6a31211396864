"""A distributed baseline: no pair knows more than it can measure."""

import numpy as np

from d2d_baselines.bidding.turns import take_turns
from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import kernel_inputs


def best_response(cell: Cell, *, rounds: int = 10) -> Ints:
    """Let the pairs take turns to try every channel, and stay where their own term of the objective is highest.

    It ends when no pair moves. Caps are the eNB's to set, so there are none.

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
