"""Keeping the digits of an objective whose silent term dwarfs its other terms, as α-fairness or a huge penalty does.

A pair's silent term is its term of the objective while it does not send. The kernels work with each pair's term less
its silent term, so they round the term to about 1e-16 of the silent term. The score of an assignment in which the pair
sends does not depend on the silent term, however. So searches and proofs work on a copy of the drop whose silent terms
are about as large as the terms that matter, and the result is scored on the drop itself.
"""

from collections.abc import Callable

import numpy as np

from d2d_gym import Cell, Outcome, solve
from d2d_gym.kernels.radio import HORIZON
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs, with_pair_state

_MARGIN = 1e3  # a heuristic's silent terms stay within so many times the magnitude of its result
MUCH_SMALLER = 0.01  # a result of this share of the earlier magnitude calls for another pass


def silent_terms(cell: Cell) -> Floats:
    """Return the silent term that the kernels take off each pair's term, or an empty array if they take off none."""
    radio = kernel_inputs(cell)[1]
    over_episode = len(radio.pair_state) and radio.pair_state[0, HORIZON]
    return radio.silent[:0] if over_episode else radio.silent


def magnitude(outcome: Outcome[float]) -> float:
    """Return the sum of the sizes of the UEs' terms."""
    return float(abs(outcome.term).sum())


def with_nearer_silence(cell: Cell, limit: float) -> Cell:
    """Return the drop with its silent terms within ±`limit`, or the drop itself if that changes nothing.

    The silent term of a pair that can choose silence is never lowered, so an upper bound for the returned drop also
    holds for the original drop.
    """
    silent = silent_terms(cell)
    nearer = np.clip(silent, -limit, np.inf if 0 in cell.config.power_caps_w else limit)
    return cell if np.array_equal(nearer, silent) else with_pair_state(cell, silent_term=nearer)


def with_all_digits(cell: Cell, assign: Callable[[Cell], Ints]) -> Ints:
    """Return the choices of `assign(cell)`, without the rounding errors that huge silent terms would cause.

    While the silent terms dwarf the terms of the result, `assign` is run again on a drop with smaller silent terms.
    """
    choices, size = assign(cell), np.inf
    while len(silent_terms(cell)):
        before, size = size, magnitude(solve(cell, choices))
        nearer = with_nearer_silence(cell, _MARGIN * size)
        if nearer is cell or not 0 < size < MUCH_SMALLER * before:
            break
        choices = assign(nearer)
    return choices
