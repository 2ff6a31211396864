"""What a picture of an episode over slots shows beside the cell."""

from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config
from d2d_gym.support.arrays import Bools, Floats, Ints


class History(NamedTuple):
    """The slots played so far."""

    choices: Ints  # [slot, pair]; a pair with no charge was silent whatever its choice
    charge: Floats  # [slot + 1, pair]: before each slot, and now; infinite if unlimited
    objectives: Floats  # [slot]
    num_slots: int
    payload: Floats | None = None  # [slot + 1, pair]: the share that is left
    cap_w: Floats | None = None  # [slot, pair], of continuous actions

    @property
    def empty(self) -> Bools:
        """Whether each pair began each slot with no charge."""
        return np.equal(self.charge[:-1], 0)

    def sent(self, config: Config) -> Bools:
        """Return whether each pair sent in each slot."""
        allowed: Bools = np.array([np.inf, *config.power_caps_w]) > 0
        return allowed[self.choices // config.num_channels] & ~self.empty
