"""The references over slots.

A *scheduler* is a function from a `SlotView` to each pair's choice. It is called once a slot, in order, and drops any
state of its own at slot 0.
"""

import functools
import zlib
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from d2d_baselines._auction import auction
from d2d_baselines._greedy import greedy
from d2d_baselines._local_search import local_search
from d2d_baselines._random import random
from d2d_baselines.slots.forecast import search_slot
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.prices import Priced
from d2d_gym import Config, SlotView
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import cell_of_links, kernel_inputs, with_pair_state

Scheduler: TypeAlias = Callable[[SlotView], Ints]
_HOLD_KICKS = 40


def auction_slot(view: SlotView) -> Ints:
    """Auction the reported cell among the pairs that have charge. If any charge is finite, bids are the paper's."""
    cell = view.cell
    if np.isinf(view.charge).all():
        return auction(cell)
    cell = cell_of_links(_for_utility(cell.config), kernel_inputs(cell)[0], None)
    return auction(with_pair_state(cell, charge=np.where(view.charge > 0, np.inf, 0.0)))


def greedy_slot(view: SlotView) -> Ints:
    """Run `greedy` on the report. Pairs with no charge are taken last, so they use up no channel's turn."""
    config, links = view.cell.config, kernel_inputs(view.cell)[0].copy()
    links[: config.num_channels, 1:][:, view.charge <= 0] = np.finfo(float).max
    return greedy(cell_of_links(config, links, None))


def random_slot(view: SlotView) -> Ints:
    """Draw uniform choices, with a seed made of the reported gains and the slot's number."""
    return random(view.cell, zlib.crc32(np.log(view.cell.cellular_to_enb).astype("<f4").tobytes()) << 32 | view.slot)


def local_search_slot(view: SlotView) -> Ints:
    """Search the report for this slot's best choices, with no thought of switching or of later slots."""
    return local_search(with_pair_state(view.cell, charge=view.charge))


class Hold:
    """Keeps the best choices for the mean gains. A pair counts for the share of the episode that its charge lasts."""

    def __init__(self) -> None:
        self._next_slot, self._choices = 0, np.empty(0, np.int64)

    def __call__(self, view: SlotView) -> Ints:
        """Return the choices, which it makes in the first slot that it sees of an episode."""
        if view.slot == 0 or view.slot != self._next_slot:
            cell = with_pair_state(view.means, charge=view.charge / view.slots_left)
            self._choices = local_search(cell, kicks=_HOLD_KICKS)
        self._next_slot = view.slot + 1
        return self._choices.copy()


@functools.lru_cache(maxsize=16)
def _for_utility(config: Config) -> Config:
    return config.replace(objective="utility")


SLOT_BASELINES: dict[str, Callable[[], Scheduler | LocalRule]] = {
    "priced": Priced,
    "predictive": lambda: search_slot,
    "local_search": lambda: local_search_slot,
    "hold": Hold,
    "auction": lambda: auction_slot,
    "local_rule": LocalRule,
    "greedy": lambda: greedy_slot,
    "random": lambda: random_slot,
}
EXTRA_SLOT_BASELINES: dict[str, Callable[[], Scheduler | LocalRule]] = {}
ALL_SLOT_BASELINES = SLOT_BASELINES | EXTRA_SLOT_BASELINES
