"""What the rules share that each pair follows on its own row of the observation."""

import abc
import functools
from typing import Any, ClassVar

import numpy as np

from d2d_gym import Config, Dynamics, observation_fields
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import GAIN_UNIT_DB

BITS_PER_UNIT = float(GAIN_UNIT_DB / 10 * np.log2(10))  # from the observation's gains to log₂ of them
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
                have a leading axis of M trials.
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


def level_powers(config: Config) -> Floats:
    """Return about what a pair sends at each level, in units of the circuit power."""
    uncapped_w = config.fixed_power_w or min(_USUAL_POWER * config.circuit_power_w, config.max_power_w)
    return np.minimum([np.inf, *config.power_caps_w], uncapped_w) / config.circuit_power_w


def drain_price(rule: Any, pace: Array, own_snr: Array) -> Any:
    """Return a rule's price of drain: max(0, 1 − pace / ample_pace)^steepness × (price + price_per_rate × rate)."""
    shortage = np.maximum(1 - pace / rule.ample_pace, 0.0) ** rule.steepness
    return shortage * (rule.price + rule.price_per_rate * np.log2(1 + own_snr))
