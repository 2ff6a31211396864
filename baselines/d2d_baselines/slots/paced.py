"""The scheduler that weights each pair's rate by what it has to send, and the pacing that `paced_rule` shares."""

import dataclasses
from typing import Any

import numpy as np

from d2d_baselines._heuristics import first_bids
from d2d_baselines.slots.priced import Priced
from d2d_baselines.slots.rows import TINY
from d2d_gym import Config, Dynamics, SlotView
from d2d_gym.kernels.packages import PAIR_TERM
from d2d_gym.support.arrays import Floats

_FASTEST_FALL = -3.0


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
    best channel, at the mean gains. Its *load* is the needed rate over the usual rate.

    With packets, μ is what bids count for the rate, times the packets in the pair's queue to the power −`short_first`.

    Attributes:
        worth: μ starts at this × load^`urgency`.
        urgency: See `worth`.
        agility: After each slot μ is multiplied by exp(this × max(−3, 1 − rate / (`haste` × needed rate))).
        haste: See `agility`.
        most: μ × payload left stays under this × `delivery_reward`.
        hopeless: μ counts as 0 while load > this + `patience` × the share of slots left.
        patience: See `hopeless`.
        reserve: A smaller rest of a payload is worth as much as one of this size, or it would never pay to send it.
        short_first: How much a short queue is preferred. At higher loads than that of `D2DTraffic-v0`, less is better.
    """

    worth: float = 3.3
    urgency: float = 0.46
    agility: float = 0.22
    haste: float = 1.64
    most: float = 1.9
    hopeless: float = 0.98
    patience: float = 0.36
    reserve: float = 6.0
    short_first: float = 0.4

    def weights(self, view: SlotView) -> Floats | float:
        if view.dynamics.arrival_rate is not None:
            packets = np.maximum(view.backlog_bits / view.dynamics.packet_bits, TINY)
            return np.asarray(super().weights(view) * packets**-self.short_first)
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
        """Return the tuner's step for each constant of the payloads, or of the packets."""
        if dynamics.arrival_rate is not None:
            return {"short_first": 0.2}
        return {
            "worth": 0.7,
            "urgency": 0.15,
            "agility": 0.05,
            "haste": 0.25,
            "most": 0.5,
            "hopeless": 0.2,
            "patience": 0.2,
            "reserve": 2.0,
        }
