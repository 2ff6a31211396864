"""The search of one slot, on the gains that are expected of it."""

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._auction import auction
from d2d_baselines._local_search import improve
from d2d_gym import Cell, SlotView
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import cell_of_links, kernel_inputs, with_pair_state

SWITCH_SHARE, KICKS = 0.7, 4


def expected_cell(view: SlotView) -> Cell:
    """Return the slot's expected gains: mean × (ρ^(2n) × reported fading + 1 − ρ^(2n)), n slots after the report."""
    if not view.age:
        return view.cell
    kept = view.dynamics.correlation ** (2 * view.age)
    return cell_of_links(
        view.cell.config, kept * kernel_inputs(view.cell)[0] + (1 - kept) * kernel_inputs(view.means)[0], None
    )


def search_slot(
    view: SlotView,
    price: ArrayLike = 0.0,
    *,
    switch_share: float = SWITCH_SHARE,
    kicks: int = KICKS,
    start: Ints | None = None,
) -> Ints:
    """Search the expected gains for the best choices, net of a price on each pair's drain and of switching.

    `price` is in units of the objective. It is not checked, and must be finite and at least 0. The search counts
    `switch_share` of the switch cost, and begins at `start`, by default the auction's result.
    """
    switch_cost = np.minimum(switch_share * view.dynamics.switch_cost, 1.0)
    cell = with_pair_state(
        expected_cell(view), price=price, charge=view.charge, last_channel=view.last_channel, switch_cost=switch_cost
    )
    return improve(cell, auction(cell) if start is None else start, range(kicks))
