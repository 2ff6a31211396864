"""The search of a slot's expected gains, and the schedulers that add prices to it: on drain, and on payloads."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._heuristics import first_bids
from d2d_baselines._local_search import first_assignment, improve
from d2d_gym import Cell, Config, Dynamics, SlotView
from d2d_gym.kernels.packages import PAIR_TERM, TOTAL
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs, payload_of, reward_scale, with_links, with_pair_state

SWITCH_SHARE, KICKS = 0.7, 4
_MOST_CORRECTION = 5.0
TINY = 1e-6
_FASTEST_FALL = -3.0


def expected_cell(view: SlotView) -> Cell:
    """Return the slot's expected gains: mean × (ρ^(2n) × reported fading + 1 − ρ^(2n)), n slots after the report."""
    if not view.age:
        return view.cell
    kept = view.dynamics.correlation ** (2 * view.age)
    return with_links(view.cell, kept * kernel_inputs(view.cell)[0] + (1 - kept) * kernel_inputs(view.means)[0])


def rate_weight(config: Config, dynamics: Dynamics) -> float:
    """Return what the env pays for a unit of a pair's term: `delivery_reward` / payload, or 1 without payloads."""
    return 1.0 if dynamics.payload_bits is None else dynamics.delivery_reward / payload_of(config, dynamics)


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
        view: What is known of the slot. No pair gains from sending more than is left of its payload.
        price: The price of drain, one for all pairs or (D,), in units of the objective. It is not checked, and must be
            finite and at least 0.
        weight: What a unit of each pair's term counts, under the same conditions. By default it is `rate_weight`.
        switch_share: How much of the switch cost the search counts.
        kicks: How many perturbations it makes.
        start: Where it begins, by default where `local_search` does.
    """
    cell = with_pair_state(
        expected_cell(view),
        price=price,
        charge=view.charge,
        last_channel=view.last_channel,
        switch_cost=np.minimum(switch_share * view.dynamics.switch_cost, 1.0),
        weight=rate_weight(view.cell.config, view.dynamics) if weight is None else weight,
        payload=view.payload,
    )
    return improve(cell, first_assignment(cell) if start is None else start, range(kicks))


@functools.lru_cache(maxsize=16)
def price_unit(config: Config) -> float:
    """Return a unit of the objective: the term of a UE with a rate of 1 at no power."""
    return reward_scale(config) / 10


@dataclasses.dataclass
class Priced:
    """Searches the expected gains, less a price on each pair's drain.

    price = worth × max(0, 1 − charge per slot / `ample_pace`)^`steepness` × exp(correction), where the charge per slot
    is charge / slots left. With payloads the price is multiplied by the weight of the pair's rate.

    Attributes:
        term_weight: A pair's worth is this × its own term + `bid_weight` × its best bid, as the first pair on a channel
            at the mean gains.
        bid_weight: See `term_weight`.
        ample_pace: The charge per slot from which drain is free.
        steepness: See the formula.
        step: The correction is an online dual. After each slot it grows by this × (charge spent − charge per slot).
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


def paced(rule: Any, worth: Any, rate: Any, needed_rate: Any) -> Any:
    """Return a worth of rate after a slot: × exp(agility × max(−3, 1 − rate / (haste × needed rate)))."""
    lag = np.maximum(1 - rate / (rule.haste * needed_rate + TINY), _FASTEST_FALL)
    return np.maximum(worth * np.exp(rule.agility * lag), TINY)


def affordable(rule: Any, worth: Any, payload: Any, dynamics: Dynamics) -> Any:
    """Return a worth of rate, but no more than values what is left of the payload at `most` delivery rewards."""
    return np.minimum(worth, rule.most * dynamics.delivery_reward / (payload + TINY))


def is_hopeless(rule: Any, load: Any, share_left: Any) -> Any:
    """Return whether a payload is given up for now: load > hopeless + patience × the share of slots left."""
    return load > rule.hopeless + rule.patience * share_left


@dataclasses.dataclass
class Paced(Priced):
    """`Priced`, with a worth μ of each pair's rate. The search seeks the best cellular rates + Σ μ × rate.

    A pair's *needed rate* is its payload left / slots left. Its *usual rate* is the one that it would have alone on its
    best channel, at the mean gains. Its *load* is the first over the second.

    Attributes:
        worth: μ starts at this × load^`urgency`.
        urgency: See `worth`.
        agility: After each slot μ is multiplied by exp(this × max(−3, 1 − rate / (`haste` × needed rate))).
        haste: See `agility`.
        most: μ × payload left stays under this × `delivery_reward`.
        hopeless: μ counts as 0 while load > this + `patience` × the share of slots left.
        patience: See `hopeless`.
        reserve: A smaller rest of a payload is worth as much as one of this size, or it would never pay to send it.
    """

    worth: float = 3.3
    urgency: float = 0.46
    agility: float = 0.22
    haste: float = 1.64
    most: float = 1.9
    hopeless: float = 0.98
    patience: float = 0.36
    reserve: float = 6.0

    def weights(self, view: SlotView) -> Floats | float:
        if view.dynamics.payload_bits is None:
            return 1.0
        last, needed = self._last, view.payload / view.slots_left
        if last is None or view.slot != last.slot + 1 or view.means != last.means:
            self._usual_rate = first_bids(view.means).offers[:, PAIR_TERM].max(axis=0) + TINY
        load = needed / self._usual_rate
        if last is None or view.slot != last.slot + 1:
            self._mu: Floats = self.worth * load**self.urgency
        else:
            self._mu = paced(self, self._mu, last.payload - view.payload, needed)
        self._mu = affordable(self, self._mu, view.payload, view.dynamics)
        given_up = is_hopeless(self, load, view.slots_left / (view.slot + view.slots_left))
        return np.where(given_up, 0.0, self._mu * np.maximum(1.0, self.reserve / np.maximum(view.payload, 1e-100)))

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        """Return the tuner's step for each constant of the payloads."""
        of_pacing = {"worth": 0.7, "urgency": 0.15, "agility": 0.05, "haste": 0.25, "most": 0.5}
        return of_pacing | {"hopeless": 0.2, "patience": 0.2, "reserve": 2.0}
