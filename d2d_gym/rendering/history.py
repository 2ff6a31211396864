"""What a picture of an episode over slots shows beside the drop."""

from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config
from d2d_gym.support.arrays import Bools, Floats, Ints


class History(NamedTuple):
    """The slots played so far."""

    choices: Ints  # [slot, pair]; a pair with no charge or payload left was silent whatever its choice
    charge: Floats  # [slot + 1, pair]: before each slot, and now; infinite if unlimited
    objectives: Floats  # [slot]; with `start` they add up to the episode's
    num_slots: int
    payload: Floats | None = None  # [slot + 1, pair]: the share that is left, as for `charge`
    cap_w: Floats | None = None  # [slot, pair], with continuous actions
    start: float = 0.0  # the value with no data of an objective over the episode
    mean_rates: Floats | None = None  # [slot, pair]: under such an objective, up to each slot's end, in bit/s/Hz

    @property
    def empty(self) -> Bools:
        """Whether each pair began each slot with no charge."""
        return np.equal(self.charge[:-1], 0)

    @property
    def delivered(self) -> Bools:
        """Whether each pair began each slot with its payload delivered."""
        return np.zeros_like(self.empty) if self.payload is None else np.equal(self.payload[:-1], 0)

    def caps_w(self, config: Config) -> Floats:
        """Return each pair's cap in each slot, which is 0 where it was silent."""
        of_level: Floats = np.array([np.inf, *config.power_caps_w])[self.choices // config.num_channels]
        caps_w = of_level if self.cap_w is None else np.minimum(of_level, self.cap_w)
        return np.where(self.empty | self.delivered, 0.0, caps_w)
