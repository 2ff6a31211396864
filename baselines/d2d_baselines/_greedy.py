"""The greedy heuristic that the paper compares with."""

import itertools

import numpy as np

from d2d_gym import Cell
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell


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
