"""The action modes: their spaces, and what an action says about each pair."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from d2d_gym.config import Config, full_power_w
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints

ACTION_MODES = ("sequential", "auction", "joint", "continuous")
SLOT_ACTION_MODES = ("sequential", "joint", "continuous")


class Actions:
    """The actions of one env."""

    def __init__(self, config: Config, mode: str) -> None:
        self._config, self.continuous = config, mode == "continuous"
        self.all_at_once = mode in ("joint", "continuous")
        self.last = config.num_choices * (config.num_pairs if mode == "auction" else 1) - 1
        self._each = _num_scores(config) + 1 if self.continuous else 1
        self._shape = (config.num_pairs * self._each,) if self.all_at_once else ()

    def space(self) -> spaces.Space[Any]:
        """Return the space of an env's step."""
        if self.continuous:
            return spaces.Box(-1.0, 1.0, self._shape)
        count = self.last + 1
        return spaces.MultiDiscrete([count] * self._config.num_pairs) if self.all_at_once else spaces.Discrete(count)

    def pair_space(self) -> spaces.Space[Any]:
        """Return the space of one pair's part of a step of all pairs."""
        return spaces.Box(-1.0, 1.0, (self._each,)) if self.continuous else spaces.Discrete(self.last + 1)

    def decoded(self, name: str, action: Any, *batch: int) -> tuple[Ints, Floats | float]:
        """Check an action, or a batch of them, and return the choices and the pairs' own caps in W."""
        shape = batch + self._shape
        if not self.continuous:
            return checks.integer_array(name, action, shape, 0, self.last), np.inf
        numbers = checks.clipped_array(name, action, shape, -1.0, 1.0).reshape(*batch, -1, self._each)
        channels = numbers[..., : max(self._each - 1, 1)].argmax(axis=-1)
        return channels, full_power_w(self._config) * ((numbers[..., -1] + 1) / 2) ** 2


def continuous_action(config: Config, choices: Ints, cap_w: ArrayLike | None = None) -> Floats:
    """Return the "continuous" action that means these checked choices, each under its level's cap and its own."""
    levels, channels = np.divmod(choices, config.num_channels)
    caps_w = np.minimum(np.array([np.inf, *config.power_caps_w])[levels], np.inf if cap_w is None else cap_w)
    scores = np.where(channels[..., None] == np.arange(_num_scores(config)), 1.0, -1.0)
    amplitudes = np.sqrt(np.minimum(caps_w / full_power_w(config), 1.0))
    return np.concatenate([scores, 2 * amplitudes[..., None] - 1], axis=-1).reshape(*channels.shape[:-1], -1)


def _num_scores(config: Config) -> int:
    return config.num_channels if config.num_channels > 1 else 0
