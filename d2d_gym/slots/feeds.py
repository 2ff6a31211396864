"""An episode's gains, some slots at a time, where Python has to provide them."""

import dataclasses
from typing import Protocol, TypeAlias

import numpy as np

from d2d_gym.config import Config
from d2d_gym.drawing import apply_path_loss
from d2d_gym.kernels.sampling import SPARE, terrain_of
from d2d_gym.kernels.slots.drift import Motion, draw_charge, draw_slot, new_walk
from d2d_gym.kernels.slots.errors import Errors
from d2d_gym.kernels.slots.packets import draw_arrivals
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.arrays import Floats, Ints

Stretch: TypeAlias = tuple[Floats, Floats, Floats]  # positions (NaN if unknown), means and links, a slot to a row


@dataclasses.dataclass(frozen=True)
class PoissonArrivals:
    """An episode's arrivals, [slot, pair]. Slots are drawn when they are sliced, so the arrivals take no memory."""

    key: np.uint64
    mean: float
    num_pairs: int

    def __getitem__(self, slots: slice) -> Ints:
        arrivals = np.empty((slots.stop - slots.start, self.num_pairs), np.int64)
        draw_arrivals(self.key, self.mean, slots.start, arrivals)
        return arrivals


def drawn_arrivals(config: Config, dynamics: Dynamics, key: np.uint64) -> PoissonArrivals | None:
    """Return the arrivals of the episode of a key, if there are packets."""
    if dynamics.arrival_rate is None:
        return None
    return PoissonArrivals(key=key, mean=dynamics.arrival_rate, num_pairs=config.num_pairs)


class Feed(Protocol):
    """An episode whose slots are read once, in order.

    `key` selects the episode's random draws, and `charge` is the charge that each pair starts with.
    """

    num_slots: int
    key: np.uint64
    charge: Floats
    arrivals: Ints | PoissonArrivals | None

    def read(self, first: int, stop: int) -> Stretch:
        """Return the slots from `first` up to `stop`. `first` must be the last call's `stop`, or 0 at the start."""


def motion_of(dynamics: Dynamics) -> Motion:
    """Return the sampler's view of the dynamics."""
    step_m = dynamics.speed_m_s * dynamics.slot_s
    low, high = (dynamics.num_slots * limit for limit in dynamics.charge_range or (np.inf, np.inf))
    return Motion(
        step_m=step_m,
        fading_correlation=dynamics.correlation,
        shadowing_correlation=float(np.exp(-step_m / dynamics.shadowing_distance_m)),
        least_charge=low,
        most_charge=high,
    )


def errors_of(dynamics: Dynamics) -> Errors:
    """Return the kernels' view of the errors of reports."""
    return Errors(deviation_db=dynamics.report_error_db, step_db=dynamics.report_step_db)


def drawn_charge(config: Config, dynamics: Dynamics, key: np.uint64) -> Floats:
    """Return the charge that each pair starts the episode of a key with."""
    charge = np.empty(config.num_pairs)
    draw_charge(motion_of(dynamics), key, charge)
    return charge


class DiscFeed:
    """Draws the episode of a key on the disc, as the env's kernel does, and also applies a user's `path_loss`."""

    def __init__(self, config: Config, dynamics: Dynamics, key: np.uint64) -> None:
        self._config = config
        self._terrain = terrain_of(config)
        self._motion = motion_of(dynamics)
        self._walk = new_walk(config)
        self.num_slots = dynamics.num_slots
        self.key = key
        self.charge = drawn_charge(config, dynamics, key)
        self.arrivals: Ints | PoissonArrivals | None = drawn_arrivals(config, dynamics, key)

    def read(self, first: int, stop: int) -> Stretch:
        """Draw the next slots."""
        config, spare = self._config, np.empty(self._config.num_pairs + SPARE)
        positions = np.empty((stop - first, config.num_channels + 2 * config.num_pairs, 2))
        means, links = np.empty((2, stop - first, *config.links_shape))
        for slot, arrays in enumerate(zip(positions, means, links, strict=True), first):
            draw_slot(self._terrain, self._motion, self.key, slot, self._walk, *arrays, spare)
            if config.path_loss is not None:
                apply_path_loss(config, *arrays)
        return positions, means, links
