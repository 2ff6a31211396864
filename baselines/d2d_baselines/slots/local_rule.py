"""A rule that each pair follows on its own measurements."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_baselines.slots.prices import USUAL_POWER
from d2d_gym import Config
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import GAIN_UNIT_DB


@dataclasses.dataclass(frozen=True)
class LocalRule:
    """Each pair takes the channel where it hears least beside its own link, and sleeps to make its charge last."""

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    price: float = 2.0
    harm: float = 0.3
    loyalty: float = 0.3

    def choose(self, rows: Array, config: Config) -> Ints:
        """Return a choice for each row of the "local" observation, from that row alone."""
        channels, choices = config.num_channels, config.num_choices
        own, heard, to_enb = (
            10 ** (rows[:, None, i * channels : (i + 1) * channels] * (GAIN_UNIT_DB / 10.0)) for i in range(3)
        )
        last = rows[:, 3 * channels : 3 * channels + choices].reshape(len(rows), -1, channels).sum(1, keepdims=True)
        pace = rows[:, -2, None, None]
        power = np.minimum(np.array([np.inf, *config.power_caps_w]) / config.circuit_power_w, USUAL_POWER)[:, None]
        worth = np.log2(1 + power * own / heard) * (1 + self.loyalty * last) - self.harm * np.log2(1 + power * to_enb)
        worth -= self.price * np.maximum(1 - pace / 0.6, 0) * (1 + power) ** config.peukert_exponent * (power > 0)
        return np.asarray(worth.reshape(len(rows), -1).argmax(axis=1))
