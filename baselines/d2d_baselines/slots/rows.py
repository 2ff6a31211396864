"""Rules that each pair follows on its own row of the observation: what they share, and the plainest."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np

from d2d_baselines.slots.prices import rate_weight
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


@dataclasses.dataclass(frozen=True)
class LocalRule(RowRule):
    """Each pair takes the quietest channel, and then the cap or the sleep that pays best at its charge's pace.

    Attributes:
        own_weight: A channel's score is this × log₂ of the own gain − log₂ of the last interference.
        loyalty: By how much another channel's score must be better.
        restlessness: The chance of looking in a slot, so that pairs do not all move at once.
        enb_cost: A level's cost in bit/s/Hz is this × log₂(1 + SNR at the eNB) + `power_cost` × p / p₀ + price × drain.
        power_cost: See `enb_cost`.
        price: The price of drain is shortage × (`price` + `price_per_rate` × log₂(1 + own SNR)).
        price_per_rate: See `price`.
        ample_pace: The shortage is max(0, 1 − pace / `ample_pace`)^`steepness`.
        steepness: See `ample_pace`.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    own_weight: float = 0.53
    loyalty: float = 3.55
    restlessness: float = 0.7
    enb_cost: float = 0.48
    power_cost: float = 7.6
    price: float = 3.1
    price_per_rate: float = 0.57
    ample_pace: float = 0.51
    steepness: float = 1.38

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        seen = read_rows(rows := np.asarray(rows, float), "local", config, dynamics)
        own, heard, to_enb = (BITS_PER_UNIT * seen[name] for name in ("own_gain", "interference", "enb_gain"))
        last = seen["last_choice"].reshape(-1, *own.shape).sum(0)
        looks = rows.sum(-1) * (1000 * np.pi) % 1 < self.restlessness  # the row's last digits serve as a die
        channel = (self.own_weight * own - heard + np.where(looks, self.loyalty, 1e9) * last).argmax(0)
        there = (np.exp2(np.take_along_axis(gains, channel[None], 0)) for gains in (own, heard, to_enb))
        weight = rate_weight(config, dynamics or Dynamics())
        return np.asarray(self._level(config, weight, seen["pace"], *there) * config.num_channels + channel)

    def _level(self, config: Config, weight: float, pace: Floats, own: Floats, heard: Floats, to_enb: Floats) -> Ints:
        power = level_powers(config).reshape(-1, *[1] * (own.ndim - 1))
        price = drain_price(self, pace, own)
        cost = self.enb_cost * np.log2(1 + power * to_enb) + self.power_cost * power
        cost += (power > 0) * weight * price * (1 + power) ** config.peukert_exponent
        return np.asarray((weight * np.log2(1 + power * own / heard) - cost).argmax(0))
