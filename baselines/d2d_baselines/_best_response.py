"""A distributed baseline: no pair knows more than it can measure."""

import numpy as np

from d2d_gym import Cell
from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.packages import PAIR_TERM, members, offer
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs


def best_response(cell: Cell, *, rounds: int = 10) -> Ints:
    """Let the pairs take turns to try every channel, and stay where their own utility is highest.

    It ends when none moves, or after `rounds`: selfish moves can go round in circles.
    """
    inputs = kernel_inputs(cell)
    assignment = np.full(cell.config.num_pairs, -1, np.int64)
    offers = np.empty((cell.config.num_channels, 4, cell.config.num_pairs))
    for _ in range(checks.integer("rounds", rounds, 1)):
        if not _take_turns(*inputs, assignment, offers):
            break
    return assignment


@kernel
def _take_turns(links: Floats, radio: Radio, games: Games, assignment: Ints, offers: Floats) -> bool:
    """Play one round, and return whether any pair moved."""
    moved = False
    for pair in range(radio.num_pairs):
        games.candidates[0], best = pair, 0
        for channel in range(radio.num_channels):
            others = members(radio, assignment, channel, pair, games.package)
            offer(links, radio, games, channel, channel + 1, others, games.candidates[:1], offers)
            if offers[channel, PAIR_TERM, pair] > offers[best, PAIR_TERM, pair]:
                best = channel
        moved |= best != assignment[pair]
        assignment[pair] = best
    return moved
