"""A distributed baseline: no pair knows more than it can measure."""

import numpy as np

from d2d_gym import Cell, checks, solve
from d2d_gym.arrays import Ints
from d2d_gym.cell import checked_cell
from d2d_gym.sensing import channel_quality


def best_response(cell: Cell, *, rounds: int = 10) -> Ints:
    """Let the pairs take turns to move to the channel where they measure the best SINR.

    It ends when none moves, or after `rounds`: selfish moves can go round in circles.
    """
    assignment = np.full(checked_cell(cell).config.num_pairs, -1)
    quality = channel_quality(cell, solve(cell, assignment))
    for _ in range(checks.integer("rounds", rounds, 1)):
        before = assignment.copy()
        for pair in range(len(assignment)):
            if (channel := quality[pair].argmax()) != assignment[pair]:
                assignment[pair] = channel
                quality = channel_quality(cell, solve(cell, assignment))
        if np.array_equal(before, assignment):
            break
    return assignment
