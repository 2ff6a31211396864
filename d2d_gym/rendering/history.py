"""What a picture of an episode over slots shows beside the drop."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config
from d2d_gym.slots.features import Series
from d2d_gym.support.arrays import Bools, Floats, Ints


class History(NamedTuple):
    """The steps played so far: slots, or the probes of an episode that has only one slot."""

    choices: Ints  # [step, pair]; a pair that had run out of charge or data was silent, whatever its choice
    # [step]. The slots' objectives and `start` add up to the episode's objective. A probe has the objective that its
    # choices would give in the slot.
    objectives: Floats
    num_steps: int
    series: Mapping[Series, Floats]  # [step + 1, pair]: before each step, and now
    cap_w: Floats | None = None  # [step, pair], with continuous actions
    start: float = 0.0  # an objective over the episode has this value before any data is sent
    pays_rates: bool = True  # the pairs' terms are the objective's own, and no feature pays them otherwise
    of_probes: bool = False

    @property
    def run_out(self) -> dict[Series, Bools]:
        """For each series that silences a pair at 0, whether the pair's value was 0 before each step; [step, pair]."""
        return {series: np.equal(values[:-1], 0) for series, values in self.series.items() if series.at_zero}

    @property
    def panel(self) -> Series | None:
        """The series that takes the place of the chart of the slots' objectives, if there is one."""
        return next((series for series in self.series if series.panel and not self.of_probes), None)

    def caps_w(self, config: Config) -> Floats:
        """Return each pair's cap in each step, which is 0 where it was silent."""
        caps_w: Floats = np.array([np.inf, *config.power_caps_w])[self.choices // config.num_channels]
        if self.cap_w is not None:
            caps_w = np.minimum(caps_w, self.cap_w)
        for silent in self.run_out.values():
            caps_w[silent] = 0.0
        return caps_w
