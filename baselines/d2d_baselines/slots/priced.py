"""The scheduler that puts a price on each pair's drain."""

import dataclasses
import functools

import numpy as np

from d2d_baselines._heuristics import first_bids
from d2d_baselines.slots.search import KICKS, SWITCH_SHARE, search_slot
from d2d_gym import Config, SlotView
from d2d_gym.kernels.packages import PAIR_TERM, TOTAL
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import rate_weight, reward_scale

_MOST_CORRECTION = 5.0  # the correction stays within ± this


@functools.lru_cache(maxsize=16)
def price_unit(config: Config) -> float:
    """Return a unit of the objective: the term of a UE with a rate of 1 at no power."""
    return reward_scale(config) / 10


@dataclasses.dataclass
class Priced:
    """Searches the expected gains, less a price on each pair's drain.

    price = worth × max(0, 1 − charge per slot / `ample_pace`)^`steepness` × exp(correction), where the charge per slot
    is charge / slots left. With payloads or packets the price is multiplied by the weight of the pair's rate.

    Attributes:
        term_weight: A pair's worth is `term_weight` × its own term + `bid_weight` × its best bid, as the first pair on
            a channel at the mean gains.
        bid_weight: See `term_weight`.
        ample_pace: The charge per slot from which drain is free.
        steepness: The exponent in the formula: how fast the price rises as the charge runs short.
        step: The correction is a dual variable that is learned online. After each slot it grows by `step` × (charge
            spent − charge per slot).
        switch_share: How much of the switch cost the search counts.
        kicks: How many perturbations the search makes.
    """

    term_weight: float = 0.58
    bid_weight: float = 1.0
    ample_pace: float = 1.96
    steepness: float = 1.38
    step: float = 0.06
    switch_share: float = SWITCH_SHARE
    kicks: int = KICKS

    def __post_init__(self) -> None:
        self._last: SlotView | None = None
        self._correction: Floats | float = 0.0

    def __call__(self, view: SlotView) -> Ints:
        """Return the slot's choices."""
        weight = self.weights(view)
        price = weight * self.prices(view)
        return search_slot(view, price, weight=weight, switch_share=self.switch_share, kicks=self.kicks)

    def weights(self, view: SlotView) -> Floats | float:
        """Return what a unit of each pair's term counts in the slot. Call it once a slot, in order."""
        return rate_weight(view.cell.config, view.dynamics)

    def prices(self, view: SlotView) -> Floats:
        """Return the slot's prices, in units of the objective. Call it once a slot, in order."""
        last, self._last = self._last, view
        short = view.charge < self.ample_pace * view.slots_left
        if last is None or view.slot != last.slot + 1:
            self._correction = 0.0
        else:
            spent = np.subtract(last.charge, view.charge, where=short, out=np.zeros(len(short)))
            excess = np.where(short, spent - last.charge / last.slots_left, 0.0)
            self._correction = np.clip(self._correction + self.step * excess, -_MOST_CORRECTION, _MOST_CORRECTION)
        if not short.any():
            return np.zeros(len(short))
        shortage = np.maximum(1 - view.charge / (self.ample_pace * view.slots_left), 0.0)
        return np.asarray(self._worth(view) * short * shortage**self.steepness * np.exp(self._correction))

    def _worth(self, view: SlotView) -> Floats:
        market, channels = first_bids(view.means), view.means.config.num_channels
        totals = market.offers[:, TOTAL].reshape(-1, channels, len(view.charge)).max(axis=0)
        bids = np.maximum(totals - market.channel_objective[:, None], 0.0)
        worth = self.term_weight * market.offers[:channels, PAIR_TERM] + self.bid_weight * bids
        return np.asarray(np.maximum(worth.sum(axis=0) / channels, 0.0))  # a user's terms can be negative
