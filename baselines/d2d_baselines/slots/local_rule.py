"""The plainest rule that each pair follows on its own measurements."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_baselines.slots.rows import BITS_PER_UNIT, RowRule, by_level, dice, drain_price, level_powers, read_rows
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import rate_weight


@dataclasses.dataclass(frozen=True)
class LocalRule(RowRule):
    """Each pair takes the quietest channel, and then the cap or the sleep that pays best at its charge's pace.

    Attributes:
        own_weight: A channel's score is `own_weight` × log₂ of the own gain − log₂ of the last interference.
        loyalty: By how much another channel's score must be better for a pair to leave its channel.
        restlessness: The chance that a pair considers a move in a slot, so that pairs do not all move at once.
        enb_cost: A level's cost in bit/s/Hz is `enb_cost` × log₂(1 + SNR at the eNB) + `power_cost` × p / p₀ + price ×
            drain.
        power_cost: See `enb_cost`.
        price: The price of drain is shortage × (`price` + `price_per_rate` × log₂(1 + own SNR)).
        price_per_rate: See `price`.
        ample_pace: The shortage is max(0, 1 − pace / `ample_pace`)^`steepness`.
        steepness: See `ample_pace`.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    own_weight: float = 0.53
    loyalty: float = 3.55
    restlessness: float = 0.7
    enb_cost: float = 0.48
    power_cost: float = 7.6
    price: float = 3.1
    price_per_rate: float = 0.57
    ample_pace: float = 0.51
    steepness: float = 1.38

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        seen = read_rows(rows := np.asarray(rows, float), "local", config, dynamics)
        own, heard, to_enb = (BITS_PER_UNIT * seen[name] for name in ("own_gain", "interference", "enb_gain"))
        last = by_level(seen["last_choice"], config).sum(0)
        looks = dice(rows, config)[0] < self.restlessness
        channel = (self.own_weight * own - heard + np.where(looks, self.loyalty, 1e9) * last).argmax(0)
        there = (np.exp2(np.take_along_axis(gains, channel[None], 0)) for gains in (own, heard, to_enb))
        weight = rate_weight(config, dynamics or Dynamics())
        return np.asarray(self._level(config, weight, seen["pace"], *there) * config.num_channels + channel)

    def _level(self, config: Config, weight: float, pace: Floats, own: Floats, heard: Floats, to_enb: Floats) -> Ints:
        power = level_powers(config).reshape(-1, *[1] * (own.ndim - 1))
        price = drain_price(self, pace, own)
        cost = self.enb_cost * np.log2(1 + power * to_enb) + self.power_cost * power
        cost += (power > 0) * weight * price * (1 + power) ** config.peukert_exponent
        return np.asarray((weight * np.log2(1 + power * own / heard) - cost).argmax(0))
