"""The one-shot references as schedulers.

A *scheduler* is a function from a `SlotView` to each pair's choice. It is called once a slot, in order, and drops any
state of its own at slot 0.
"""

import functools

import numpy as np

from d2d_baselines._auction import all_on, auction
from d2d_baselines._heuristics import greedy, random, seed_of, silent_choice
from d2d_baselines._local_search import local_search
from d2d_baselines.slots.search import search_with_queues
from d2d_baselines.slots.weights import search_by_weights
from d2d_gym import Cell, Config, SlotView
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import cell_of_links, data_to_send, kernel_inputs, rate_weight, with_pair_state

_HOLD_KICKS = 40  # perturbations in the one search that `Hold` makes in an episode


def auction_slot(view: SlotView) -> Ints:
    """Auction the reported gains among the pairs that can send.

    With payloads, packets or your own objective, the bids are what the env pays. Otherwise, if any charge is
    finite, the bids are the paper's utility.
    """
    cell = view.cell
    if np.isfinite(data_to_send(view)).any() or callable(cell.config.objective):
        return auction(_as_paid(cell, view))
    if np.isinf(view.charge).all():
        return auction(cell)
    cell = cell_of_links(_for_utility(cell.config), kernel_inputs(cell)[0], None)
    return auction(with_pair_state(cell, charge=np.where(view.charge > 0, np.inf, 0.0)))


def greedy_slot(view: SlotView) -> Ints:
    """Run `greedy` on the report. Pairs that cannot send come last, so they use up no channel's turn."""
    config, links = view.cell.config, kernel_inputs(view.cell)[0].copy()
    links[: config.num_channels, 1:][:, (view.charge <= 0) | (data_to_send(view) <= 0)] = np.finfo(float).max
    return greedy(cell_of_links(config, links, None))


def random_slot(view: SlotView) -> Ints:
    """Draw uniform choices, with a seed made of the reported gains and the slot's number."""
    return random(view.cell, seed_of(view.cell) << 32 | view.slot)


def all_on_slot(view: SlotView) -> Ints:
    """Let every pair send that has something to send."""
    return all_on(view.cell)


def silent_slot(view: SlotView) -> Ints:
    """Leave the channels to the cellular UEs."""
    config = view.cell.config
    if 0 not in config.power_caps_w:
        raise ValueError(f"silent needs a cap of 0 in power_caps_w, got {config.power_caps_w}")
    return np.full(config.num_pairs, silent_choice(config))


def local_search_slot(view: SlotView) -> Ints:
    """Search the report for this slot's best choices, with no thought of switching or of later slots."""
    choices = search_by_weights(view)
    if choices is not None:
        return choices
    if view.dynamics.arrival_rate is not None:
        return search_with_queues(_as_paid(view.cell, view))
    is_one_shot = view.slot + view.slots_left == 1 and np.isinf(np.minimum(view.charge, data_to_send(view))).all()
    return local_search(view.cell if is_one_shot else _as_paid(view.cell, view))


def _as_paid(cell: Cell, view: SlotView, slots: int = 1) -> Cell:
    """Return the drop with the terms that the env pays, with each pair's charge and payload spread over `slots`."""
    weight = rate_weight(cell.config, view.dynamics)
    return with_pair_state(cell, charge=view.charge / slots, payload=data_to_send(view) / slots, weight=weight)


class Hold:
    """Keeps the best choices for the mean gains. A pair counts only while its charge and its payload last."""

    def __init__(self) -> None:
        self._next_slot = 0
        self._choices = np.empty(0, np.int64)

    def __call__(self, view: SlotView) -> Ints:
        """Return the choices, which it makes in the first slot that it sees of an episode."""
        if view.slot == 0 or view.slot != self._next_slot:
            self._choices = local_search(_as_paid(view.means, view, view.slots_left), kicks=_HOLD_KICKS)
        self._next_slot = view.slot + 1
        return self._choices.copy()


@functools.lru_cache(maxsize=16)
def _for_utility(config: Config) -> Config:
    return config.replace(objective="utility")
