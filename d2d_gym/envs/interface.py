"""What an agent sends and sees: the action modes, and where the observations' fields lie."""

import itertools
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from d2d_gym.config import Config, checked_config, full_power_w
from d2d_gym.envs.fields import BIDS, CSI, PRESENT_UES, fields_of
from d2d_gym.kernels.observe import ABSENT, BOUND
from d2d_gym.links import BLOCKS, split_links
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.features import features_of
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32, Ints

Offsets = TypeVar("Offsets", bound=NamedTuple)

ACTION_MODES = ("sequential", "auction", "joint", "continuous")
SLOT_ACTION_MODES = ("sequential", "joint", "continuous")
OBSERVATIONS = ("channels", "full", "csi")
LOCAL_OBSERVATIONS = ("local", "local_history", "local_signals")
SLOT_OBSERVATIONS = (*OBSERVATIONS, *LOCAL_OBSERVATIONS)
FLAT_OBSERVATIONS = ("channels", *LOCAL_OBSERVATIONS)
FULL_FIELDS = (*BLOCKS, *(field.name for field in (*CSI[1:], *BIDS, *PRESENT_UES)))
# The attribute under which a flat space keeps its fields, because SB3 gives a policy only the space.
SPACE_FIELDS = "_d2d_fields"
MAX_NEIGHBOUR_NUMBERS = 2**24  # in all the pairs' rows together


class Actions:
    """The action space of one env in an action mode, and the decoding of its actions."""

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
    """Return the "continuous" action that plays the same as some valid `choices`, of shape (..., D).

    Each pair's cap is the lower of its level's cap and its entry of `cap_w`, in W.
    """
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

    An environment gives the same dict as its property `observation_fields`, and the manual's page of observations
    explains each field.

    Args:
        config: The environment's settings.
        observation: "local", "local_history" or "local_signals", for a pair's row, or "channels".
        dynamics: The settings of a slotted id, some of which add fields. With None, "channels" has the fields of a
            one-shot id.
    """
    checks.choice("A flat observation", observation, FLAT_OBSERVATIONS)
    return _spans(_shapes(checked_config(config), observation, dynamics))


def _shapes(config: Config, observation: str, dynamics: Dynamics | None) -> dict[str, tuple[int, ...]]:
    channels, pairs, neighbours = config.num_channels, config.num_pairs, dynamics.neighbours if dynamics else 0
    if observation == "local_signals":
        _check_neighbours(config, neighbours)
    sizes = {"1": 1, "K": channels, "C": config.num_choices, "D": pairs, "K + D": channels + pairs, "N": neighbours}
    return {
        name: config.links_shape if shape == "links" else tuple(sizes[axis] for axis in shape.split(" × "))
        for name, shape, _ in fields_of(observation, features_of(dynamics) if dynamics else None)
    }


def _check_neighbours(config: Config, neighbours: int) -> None:
    if neighbours >= config.num_pairs:
        raise ValueError(
            f"neighbours must be from 0 to num_pairs − 1, which is {config.num_pairs - 1}; got {neighbours}"
        )
    if config.num_pairs * neighbours * (config.num_channels + 6) > MAX_NEIGHBOUR_NUMBERS:
        raise ValueError(
            f"num_pairs × neighbours × (num_channels + 6) must be at most {MAX_NEIGHBOUR_NUMBERS:,}, "
            f"got {config.num_pairs} × {neighbours} × {config.num_channels + 6}"
        )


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

    def offsets(self, kind: type[Offsets]) -> Offsets:
        """Return the named tuple `kind` with the index at which each field starts, or `ABSENT` for a missing field."""
        return kind._make(self.fields[name].start if name in self.fields else ABSENT for name in kind._fields)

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
            box = spaces.Box(-BOUND, BOUND, self._shape, np.float32)
            vars(box)[SPACE_FIELDS] = self.fields
            return box
        example = self.unpack(np.empty(self.size, np.float32))
        limits = {"assignment": (0.0, 1.0), "next_pair": (0.0, 1.0)}
        boxes = {name: spaces.Box(*limits.get(name, (-BOUND, BOUND)), field.shape) for name, field in example.items()}
        return spaces.Dict(dict(boxes))
