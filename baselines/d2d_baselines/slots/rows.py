"""Rules that each pair follows on its own row of the observation: what they share."""

import abc
import functools
from typing import Any, ClassVar

import numpy as np

from d2d_gym import Config, Dynamics, observation_fields
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import GAIN_UNIT_DB

BITS_PER_UNIT = float(GAIN_UNIT_DB / 10 * np.log2(10))  # turns a gain of the observation into the log₂ of that gain
TINY = 1e-6
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_USUAL_POWER = 0.4  # of the circuit power: about what an uncapped pair sends in the power game
_fields = functools.lru_cache(maxsize=16)(observation_fields)


class RowRule(abc.ABC):
    """A rule that gives each pair's choice from that pair's row of the observation alone.

    Attributes:
        env_settings: The keywords of `gym.make` that give the rows.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local_history"}

    @abc.abstractmethod
    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        """Return a choice for each row.

        Args:
            rows: Rows of the observation, of shape (N, width). The tuner passes (N, M, width) to a rule whose constants
                are arrays of M trials.
            config: The env's config.
            dynamics: The env's dynamics, by default `Dynamics()`.
        """


def read_rows(rows: Array, observation: str, config: Config, dynamics: Dynamics | None) -> dict[str, Array]:
    """Return the fields of some rows of an `observation` by name, each with its own axis first: [entry, ..., row]."""
    fields = _fields(config, observation, dynamics)
    width = max(field.stop for field in fields.values())
    if np.ndim(rows) < 2 or np.shape(rows)[-1] != width:
        raise ValueError(
            f"observation must be rows of the {observation!r} one, of shape (N, {width}), got {np.shape(rows)}"
        )
    columns = np.ascontiguousarray(np.moveaxis(rows, -1, 0))
    return {name: columns[field] for name, field in fields.items()}


def by_level(field: Array, config: Config) -> Array:
    """Return a field with an entry for each choice as [level, channel, ..., row]."""
    return field.reshape(config.num_levels, config.num_channels, *field.shape[1:])


def level_powers(config: Config) -> Floats:
    """Return about what a pair sends at each level, in units of the circuit power."""
    uncapped_w = config.fixed_power_w or min(_USUAL_POWER * config.circuit_power_w, config.max_power_w)
    return np.minimum([np.inf, *config.power_caps_w], uncapped_w) / config.circuit_power_w


def drain_price(rule: Any, pace: Array, own_snr: Array) -> Any:
    """Return a rule's price of drain: max(0, 1 − pace / ample_pace)^steepness × (price + price_per_rate × rate)."""
    shortage = np.maximum(1 - pace / rule.ample_pace, 0.0) ** rule.steepness
    return shortage * (rule.price + rule.price_per_rate * np.log2(1 + own_snr))


def dice(rows: Array, config: Config, count: int = 1) -> Floats:
    """Return `count` numbers between 0 and 1 for each row, [die, ..., row], for rules and agents that draw.

    They are a hash of the whole row, so a policy is repeatable and needs no generator. Where pairs of one drop have the
    very same row, as links of one length do at first, the hash also takes in each pair's place among the rows.
    """
    words = np.ascontiguousarray(rows, np.float32).view(np.uint32).astype(np.uint64)
    keys = _mixed(words @ _odd_numbers(words.shape[-1]))
    if len(keys) % config.num_pairs == 0:
        drops = keys.reshape(-1, config.num_pairs, *keys.shape[1:])
        if not np.diff(np.sort(drops, axis=1), axis=1).all():
            has_twin = (drops[:, :, None] == drops[:, None]).sum(2) > 1
            drops += has_twin * np.indices(drops.shape, np.uint64)[1]
    throws = _mixed(np.multiply.outer(_odd_numbers(count), keys))
    return ((throws >> np.uint64(12)) + 0.5) * 2.0**-52


@functools.lru_cache(maxsize=64)
def _odd_numbers(count: int) -> Array:
    return _mixed(np.arange(1, count + 1, dtype=np.uint64)) | np.uint64(1)


def _mixed(keys: Array) -> Array:
    """Scramble 64-bit keys, by two rounds of multiplying and folding the high bits down."""
    for _ in range(2):
        keys = keys * _SCRAMBLER
        keys ^= keys >> np.uint64(32)
    return keys
