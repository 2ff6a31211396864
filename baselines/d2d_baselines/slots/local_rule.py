"""A rule that each pair follows on its own measurements."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_gym import Config
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import GAIN_UNIT_DB

_BITS_PER_UNIT = GAIN_UNIT_DB / 10 * np.log2(10)  # from the observation's gains to log₂ of them
_USUAL_POWER = 0.4  # of the circuit power: about what an uncapped pair sends


@dataclasses.dataclass(frozen=True)
class LocalRule:
    """Each pair takes the quietest channel, and then the cap or the sleep that pays best at its charge's pace."""

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    # The channel. Scores are in log₂ of a power.
    own_weight: float = 0.53
    loyalty: float = 3.55  # by how much another channel must be better
    restlessness: float = 0.7  # the chance of looking in a slot, so that pairs do not all move at once
    # The cap. Costs are in bit/s/Hz.
    enb_cost: float = 0.48
    power_cost: float = 7.6
    price: float = 3.1
    price_per_rate: float = 0.57
    ample_pace: float = 0.51
    steepness: float = 1.38

    def choose(self, rows: Array, config: Config) -> Ints:
        """Return a choice for each row of the "local" observation, from that row alone."""
        rows, channels = _checked_rows(rows, config), config.num_channels
        own, heard, to_enb = _BITS_PER_UNIT * rows[:, : 3 * channels].reshape(-1, 3, channels).swapaxes(0, 1)
        last = rows[:, 3 * channels : -4].reshape(len(rows), -1, channels).sum(axis=1)
        looks = rows.sum(axis=1) * (1000 * np.pi) % 1 < self.restlessness  # the row's last digits serve as a die
        loyalty = np.where(looks, self.loyalty, 1e9)[:, None]
        channel = (self.own_weight * own - heard + loyalty * last).argmax(axis=1)
        there = (np.exp2(gains[np.arange(len(rows)), channel, None]) for gains in (own, heard, to_enb))
        return np.asarray(self._level(config, rows[:, -2:-1], *there) * channels + channel)

    def _level(self, config: Config, pace: Floats, own: Floats, heard: Floats, to_enb: Floats) -> Ints:
        uncapped_w = config.fixed_power_w or min(_USUAL_POWER * config.circuit_power_w, config.max_power_w)
        power = np.minimum([np.inf, *config.power_caps_w], uncapped_w) / config.circuit_power_w
        shortage = np.maximum(1 - pace / self.ample_pace, 0.0) ** self.steepness
        price = shortage * (self.price + self.price_per_rate * np.log2(1 + own))
        cost = self.enb_cost * np.log2(1 + power * to_enb) + self.power_cost * power
        cost += (power > 0) * price * (1 + power) ** config.peukert_exponent
        return np.asarray((np.log2(1 + power * own / heard) - cost).argmax(axis=1))


def _checked_rows(rows: Array, config: Config) -> Floats:
    width = 3 * config.num_channels + config.num_choices + 4
    if np.ndim(rows) != 2 or np.shape(rows)[1] != width:
        raise ValueError(f"observation must be rows of the 'local' one, of shape (N, {width}), got {np.shape(rows)}")
    return np.asarray(rows, float)
