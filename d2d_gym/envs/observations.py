"""Action and observation spaces, and the layout of the kernels' flat observation."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.cell import BLOCKS, split_links
from d2d_gym.config import Config
from d2d_gym.kernels.observe import BOUND, CHANNEL_FEATURES
from d2d_gym.support.arrays import Floats32

ACTION_MODES = ("sequential", "auction", "joint")
OBSERVATIONS = ("channels", "full", "csi")
BID_PARTS = ("bids", "bid_pair_utility", "bid_cellular_utility", "bid_pair_power")
FULL_FIELDS = (*BLOCKS, "assignment", "next_pair", *BID_PARTS, "utility", "power")


def num_actions(config: Config, action_mode: str) -> int:
    """Return how many values an action, or each entry of a joint one, can take."""
    return config.num_choices * (config.num_pairs if action_mode == "auction" else 1)


def action_space(config: Config, action_mode: str) -> spaces.Space[Any]:
    """Return the action space of one env."""
    choices = num_actions(config, action_mode)
    return spaces.MultiDiscrete([choices] * config.num_pairs) if action_mode == "joint" else spaces.Discrete(choices)


class Layout:
    """The fields of an observation, in the order in which `kernels/observe.py` writes them."""

    def __init__(self, config: Config, observation: str, more: dict[str, tuple[int, ...]] | None = None) -> None:
        choices, pairs = config.num_choices, config.num_pairs
        self._config = config
        self._flat = observation == "channels"
        shapes = {"links": config.links_shape, "assignment": (choices, pairs), "next_pair": (pairs,)}
        if observation == "full":
            shapes |= dict.fromkeys(BID_PARTS, (choices, pairs))
            shapes |= dict.fromkeys(("utility", "power"), (config.num_channels + pairs,))
        shapes |= more or {}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
        indices = [(..., span) for span in map(slice, [0, *ends], ends)]
        self._fields = list(zip(shapes, indices, shapes.values(), strict=True))
        self.size: int = CHANNEL_FEATURES * choices if self._flat else ends[-1]

    def unpack(self, rows: Floats32) -> Any:
        """Return the observation in a row, or the batch of them in many rows, without a copy."""
        if self._flat:
            return rows
        batch = rows.shape[:-1]
        fields = {
            name: rows[index] if len(shape) == 1 else rows[index].reshape(batch + shape)
            for name, index, shape in self._fields
        }
        return split_links(fields.pop("links"), self._config) | fields

    def space(self) -> spaces.Space[Any]:
        """Return the observation space of one env."""
        example = self.unpack(np.empty(self.size, np.float32))
        if self._flat:
            return spaces.Box(-BOUND, BOUND, example.shape, np.float32)
        limits = {"assignment": (0.0, 1.0), "next_pair": (0.0, 1.0)}
        boxes = {name: spaces.Box(*limits.get(name, (-BOUND, BOUND)), field.shape) for name, field in example.items()}
        return spaces.Dict(dict(boxes))
