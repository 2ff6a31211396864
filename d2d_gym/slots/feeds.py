"""An episode's gains, slot by slot, where Python has to provide them."""

from typing import Protocol

import numpy as np

from d2d_gym.cell import apply_path_loss
from d2d_gym.config import Config
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.sampling import terrain_of
from d2d_gym.kernels.slots.drift import Motion, draw_charge, draw_slot, new_walk
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.arrays import Floats


class Feed(Protocol):
    """An episode that is read once, in order."""

    num_slots: int
    charge: Floats

    def load(self, slot: int, positions: Floats, means: Floats, links: Floats) -> None:
        """Write the next slot. Unknown positions are NaN."""


def motion_of(dynamics: Dynamics) -> Motion:
    """Return the sampler's view of the dynamics."""
    step_m = dynamics.speed_m_s * dynamics.slot_s
    low, high = (dynamics.num_slots * limit for limit in dynamics.charge_range or (np.inf, np.inf))
    return Motion(step_m, dynamics.correlation, float(np.exp(-step_m / dynamics.shadowing_distance_m)), low, high)


class SampledFeed:
    """The episode of a key, as the env's kernel draws it, and with a user's `path_loss` too."""

    def __init__(self, config: Config, dynamics: Dynamics, key: np.uint64) -> None:
        self._config, self._motion, self._key, self._walk = config, motion_of(dynamics), key, new_walk(config)
        self.num_slots, self.charge = dynamics.num_slots, np.empty(config.num_pairs)
        draw_charge(self._motion, key, self.charge)

    def load(self, slot: int, positions: Floats, means: Floats, links: Floats) -> None:
        """Draw the next slot."""
        config, spare = self._config, scratch(self._config).coupling
        draw_slot(terrain_of(config), self._motion, self._key, slot, self._walk, positions, means, links, spare)
        if config.path_loss is not None:
            apply_path_loss(config, positions, means, links)
