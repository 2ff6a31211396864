"""The references over slots.

A *scheduler* is a function from a `SlotView` to each pair's choice. It is called once a slot, in order, and drops any
state of its own at slot 0.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from d2d_baselines._auction import all_on, auction
from d2d_baselines._heuristics import greedy, random, seed_of, silent_choice
from d2d_baselines._local_search import local_search
from d2d_baselines.slots.fairness import BackoffRule, WeightedFPLinQ, search_by_weights
from d2d_baselines.slots.history_rule import SelfishRule, TunedHistoryRule, paced_rule
from d2d_baselines.slots.prices import Paced, Priced, rate_weight, search_slot
from d2d_baselines.slots.rows import LocalRule, RowRule
from d2d_gym import Cell, Config, SlotView
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import cell_of_links, kernel_inputs, with_pair_state

Scheduler: TypeAlias = Callable[[SlotView], Ints]
_HOLD_KICKS = 40


def auction_slot(view: SlotView) -> Ints:
    """Auction the reported gains among the pairs that can send.

    With payloads or your own objective, the bids are what the env pays. Otherwise, if any charge is finite, they are
    the paper's utility.
    """
    cell = view.cell
    if view.dynamics.payload_bits is not None or callable(cell.config.objective):
        return auction(_as_paid(cell, view))
    if np.isinf(view.charge).all():
        return auction(cell)
    cell = cell_of_links(_for_utility(cell.config), kernel_inputs(cell)[0], None)
    return auction(with_pair_state(cell, charge=np.where(view.charge > 0, np.inf, 0.0)))


def greedy_slot(view: SlotView) -> Ints:
    """Run `greedy` on the report. Pairs with no charge or payload left come last, so they use up no channel's turn."""
    config, links = view.cell.config, kernel_inputs(view.cell)[0].copy()
    links[: config.num_channels, 1:][:, (view.charge <= 0) | (view.payload <= 0)] = np.finfo(float).max
    return greedy(cell_of_links(config, links, None))


def random_slot(view: SlotView) -> Ints:
    """Draw uniform choices, with a seed made of the reported gains and the slot's number."""
    return random(view.cell, seed_of(view.cell) << 32 | view.slot)


def silent_slot(view: SlotView) -> Ints:
    """Leave the channels to the cellular UEs."""
    config = view.cell.config
    if 0 not in config.power_caps_w:
        raise ValueError(f"silent needs a cap of 0 in power_caps_w, got {config.power_caps_w}")
    return np.full(config.num_pairs, silent_choice(config))


def local_search_slot(view: SlotView) -> Ints:
    """Search the report for this slot's best choices, with no thought of switching or of later slots."""
    choices = search_by_weights(view)
    return local_search(_as_paid(view.cell, view)) if choices is None else choices


def _as_paid(cell: Cell, view: SlotView, slots: int = 1) -> Cell:
    """Return the drop with the env's terms, where each pair's charge and payload are spread over so many slots."""
    weight = rate_weight(cell.config, view.dynamics)
    return with_pair_state(cell, charge=view.charge / slots, payload=view.payload / slots, weight=weight)


class Hold:
    """Keeps the best choices for the mean gains. A pair counts only while its charge and its payload last."""

    def __init__(self) -> None:
        self._next_slot, self._choices = 0, np.empty(0, np.int64)

    def __call__(self, view: SlotView) -> Ints:
        """Return the choices, which it makes in the first slot that it sees of an episode."""
        if view.slot == 0 or view.slot != self._next_slot:
            self._choices = local_search(_as_paid(view.means, view, view.slots_left), kicks=_HOLD_KICKS)
        self._next_slot = view.slot + 1
        return self._choices.copy()


@functools.lru_cache(maxsize=16)
def _for_utility(config: Config) -> Config:
    return config.replace(objective="utility")


SLOT_BASELINES: dict[str, Callable[[], Scheduler | RowRule]] = {
    "priced": Priced,
    "predictive": lambda: search_slot,
    "local_search": lambda: local_search_slot,
    "hold": Hold,
    "auction": lambda: auction_slot,
    "local_rule": LocalRule,
    "greedy": lambda: greedy_slot,
    "random": lambda: random_slot,
}
# These are made for payloads, or need the "local_history" observation or a cap of 0.
EXTRA_SLOT_BASELINES: dict[str, Callable[[], Scheduler | RowRule]] = {
    "paced": Paced,
    "history_rule": TunedHistoryRule,
    "paced_rule": paced_rule,
    "selfish_rule": SelfishRule,
    "silent": lambda: silent_slot,
}
# These are made for an objective over the episode, at fixed powers with a cap of 0.
_FAIR_BASELINES: dict[str, Callable[[], Scheduler | RowRule]] = {
    "weighted_fplinq": WeightedFPLinQ,
    "backoff_rule": BackoffRule,
    "all_on": lambda: lambda view: all_on(view.cell),
}
ALL_SLOT_BASELINES = SLOT_BASELINES | EXTRA_SLOT_BASELINES | _FAIR_BASELINES
