"""The search of one slot, on the gains that its report leads one to expect."""

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._local_search import first_assignment, improve
from d2d_gym import Cell, SlotView
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import data_to_send, kernel_inputs, rate_weight, trust_in_report, with_links, with_pair_state

SWITCH_SHARE = 0.7  # the share of a switch's cost that the search counts, as a better channel also pays in later slots
KICKS = 4  # perturbations of local search in each slot
_KICKS_WITH_QUEUES = 16  # on Traffic, the search then finds the best weighted sum rate in 99 of 100 slots


def expected_cell(view: SlotView) -> Cell:
    """Return the slot's expected gains: trust × the reported ones + (1 − trust) × those without fading."""
    trust = trust_in_report(view.cell.config, view.dynamics, view.age)
    if trust == 1:
        return view.cell
    return with_links(view.cell, trust * kernel_inputs(view.cell)[0] + (1 - trust) * kernel_inputs(view.means)[0])


def search_with_queues(cell: Cell) -> Ints:
    """Search a drop in which few pairs have anything to send.

    If a cap is 0, the search starts from silence. From a crowd it would miss that a link or two alone are often best.
    """
    config = cell.config
    if 0 in config.power_caps_w:
        start = np.full(config.num_pairs, (1 + config.power_caps_w.index(0)) * config.num_channels)
    else:
        start = first_assignment(cell)
    return improve(cell, start, range(_KICKS_WITH_QUEUES))


def search_slot(
    view: SlotView,
    price: ArrayLike = 0.0,
    *,
    weight: ArrayLike | None = None,
    switch_share: float = SWITCH_SHARE,
    kicks: int = KICKS,
    start: Ints | None = None,
) -> Ints:
    """Search the expected gains for the best choices, net of a price on each pair's drain and of switching.

    Args:
        view: What is known of the slot. No pair gains from sending more than its payload or its queue holds.
        price: The price of drain, one for all pairs or (D,), in units of the objective. It is not checked, and must be
            finite and at least 0.
        weight: What a unit of each pair's term counts, one for all pairs or (D,). It too must be finite and at least 0.
            By default it is `rate_weight`.
        switch_share: How much of the switch cost the search counts.
        kicks: How many perturbations the search makes.
        start: The choices from which the search starts, shape (D,). By default it starts where `local_search` does.
            With packets, `search_with_queues` sets the start and the number of perturbations.
    """
    cell = with_pair_state(
        expected_cell(view),
        price=price,
        charge=view.charge,
        last_channel=view.last_channel,
        switch_cost=np.minimum(switch_share * view.dynamics.switch_cost, 1.0),
        weight=rate_weight(view.cell.config, view.dynamics) if weight is None else weight,
        payload=data_to_send(view),
    )
    if view.dynamics.arrival_rate is not None:
        return search_with_queues(cell)
    return improve(cell, first_assignment(cell) if start is None else start, range(kicks))
