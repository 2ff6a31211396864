"""What an agent sends and sees: the action modes, and the observations' fields in the kernels' order."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from d2d_gym.config import Config, checked_config, full_power_w
from d2d_gym.kernels.observe import BOUND
from d2d_gym.links import BLOCKS, split_links
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32, Ints

ACTION_MODES = ("sequential", "auction", "joint", "continuous")
SLOT_ACTION_MODES = ("sequential", "joint", "continuous")
OBSERVATIONS = ("channels", "full", "csi")
LOCAL_OBSERVATIONS = ("local", "local_history")
SLOT_OBSERVATIONS = (*OBSERVATIONS, *LOCAL_OBSERVATIONS)
FLAT_OBSERVATIONS = ("channels", *LOCAL_OBSERVATIONS)
BID_PARTS = ("bids", "bid_pair_utility", "bid_cellular_utility", "bid_pair_power")
FULL_FIELDS = (*BLOCKS, "assignment", "next_pair", *BID_PARTS, "utility", "power")
_GAINS, _PAYLOAD = ("own_gain", "interference", "enb_gain"), ("payload_left", "needed_rate")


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


def observation_fields(
    config: Config, observation: str = "local", dynamics: Dynamics | None = None
) -> dict[str, slice]:
    """Return where each field lies in a flat observation: `row[..., fields["interference"]]`.

    An environment has the same as `observation_fields`, and its docstring explains each field.

    Args:
        config: The environment's settings.
        observation: "local" or "local_history", for a pair's row, or "channels".
        dynamics: The settings of a slotted id, as some add fields. With None, "channels" is a one-shot id's.
    """
    checks.choice("A flat observation", observation, FLAT_OBSERVATIONS)
    return _spans(_shapes(checked_config(config), observation, dynamics))


def _shapes(config: Config, observation: str, dynamics: Dynamics | None) -> dict[str, tuple[int, ...]]:
    channels, choices, pairs = config.num_channels, config.num_choices, config.num_pairs
    has_payload = dynamics is not None and dynamics.payload_bits is not None
    over_episode = dynamics is not None and dynamics.objective_over == "episode"
    groups: list[tuple[bool, tuple[str, ...], tuple[int, ...]]]
    if observation in LOCAL_OBSERVATIONS:
        groups = [
            (True, _GAINS, (channels,)),
            (True, ("last_choice",), (choices,)),
            (True, ("last_rate", "charge", "pace", "slots_left"), (1,)),
            (has_payload, _PAYLOAD, (1,)),
            (over_episode, ("episode_rate",), (1,)),
            (observation == "local_history", tuple(f"mean_{name}" for name in _GAINS), (channels,)),
            (observation == "local_history", ("mean_rate",), (1,)),
        ]
    elif observation == "channels":
        groups = [
            (True, ("bid", "shortfall", "load", "demand"), (choices,)),
            (dynamics is not None, ("power",), (choices,)),
            (dynamics is not None, ("own_gain", "last_channel"), (channels,)),
            (dynamics is not None, ("mean_own_gain", "pace", "mean_pace", "pairs_left", "slots_left"), (1,)),
            (has_payload, (*_PAYLOAD, "mean_payload_left"), (1,)),
            (over_episode, ("episode_rate",), (1,)),
        ]
    else:
        groups = [
            (True, ("links",), config.links_shape),
            (True, ("assignment",), (choices, pairs)),
            (True, ("next_pair",), (pairs,)),
            (observation == "full", BID_PARTS, (choices, pairs)),
            (observation == "full", ("utility", "power"), (channels + pairs,)),
            (dynamics is not None, ("means",), config.links_shape),
            (dynamics is not None, ("last_channel",), (channels, pairs)),
            (dynamics is not None, ("charge", "pace"), (pairs,)),
            (dynamics is not None, ("slots_left",), (1,)),
            (has_payload, _PAYLOAD, (pairs,)),
            (over_episode, ("episode_rate",), (pairs,)),
        ]
    return {name: shape for shown, names, shape in groups if shown for name in names}


def _spans(shapes: dict[str, tuple[int, ...]]) -> dict[str, slice]:
    ends = list(itertools.accumulate(map(math.prod, shapes.values())))
    return dict(zip(shapes, map(slice, [0, *ends], ends), strict=True))


class Layout:
    """Turns the kernels' flat row for an env into its observation."""

    def __init__(self, config: Config, observation: str, dynamics: Dynamics | None = None) -> None:
        shapes = _shapes(config, observation, dynamics)
        self._config, self._flat, self.fields = config, observation in FLAT_OBSERVATIONS, _spans(shapes)
        self._parts = [(name, (..., span), shapes[name]) for name, span in self.fields.items()]
        width = sum(map(math.prod, shapes.values()))
        self._shape = (config.num_pairs, width) if observation in LOCAL_OBSERVATIONS else (width,)
        self.size = math.prod(self._shape)

    def unpack(self, rows: Floats32) -> Any:
        """Return the observation in a row, or the batch of them in many rows, without a copy."""
        if self._flat:
            return rows if len(self._shape) == 1 else rows.reshape(rows.shape[:-1] + self._shape)
        batch = rows.shape[:-1]
        fields = {
            name: rows[index] if len(shape) == 1 else rows[index].reshape(batch + shape)
            for name, index, shape in self._parts
        }
        fields = split_links(fields.pop("links"), self._config) | fields
        if "means" in fields:
            fields |= {f"mean_{name}": block for name, block in split_links(fields.pop("means"), self._config).items()}
        return fields

    def space(self) -> spaces.Space[Any]:
        """Return the observation space of one env."""
        if self._flat:
            return spaces.Box(-BOUND, BOUND, self._shape, np.float32)
        example = self.unpack(np.empty(self.size, np.float32))
        limits = {"assignment": (0.0, 1.0), "next_pair": (0.0, 1.0)}
        boxes = {name: spaces.Box(*limits.get(name, (-BOUND, BOUND)), field.shape) for name, field in example.items()}
        return spaces.Dict(dict(boxes))
