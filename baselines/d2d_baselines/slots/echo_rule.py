"""The rule by which each pair weighs the worth of a choice against the prices that other receivers echo."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from d2d_baselines.slots.rows import BITS_PER_UNIT, TINY, RowRule, by_level, drain_price, read_rows
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import RATE_UNIT, rate_weight

_MOST_OWN_SHARE = 0.95  # of what the echoing receivers hear, that a pair takes to be its own signal
_LEAST_WORTH = 1e-20
_MOST_GAIN = 1e6
_ROUNDING = 2e-4  # of `probes_left`, in float32, as a share of the lateness


def harm_of_choices(echo: Array, price: Array, power: Array, last_choice: Array) -> Array:
    """Return what a pair expects each choice to cost the others: (price / echo) × log₂(1 + echo × power / (1 − e)).

    The echo and the price are linear, [channel, ..., row], and the others [level, channel, ..., row]. On the pair's
    present channel, e is its own share of what the receivers hear; elsewhere e is 0.
    """
    own_share = np.minimum(echo * (power * last_choice).sum(0), _MOST_OWN_SHARE)
    return np.asarray(price / echo * np.log2(1 + power * (echo / (1 - own_share))))


def linear(level: Array) -> Array:
    """Return the ratio that a level of a row stands for. Nothing at all comes out as about 1e-30."""
    return np.exp2(np.maximum(BITS_PER_UNIT * level, -100))


@dataclasses.dataclass(frozen=True, eq=False)
class EchoRule(RowRule):
    """Each pair scores its choices by their worth less their harm, and moves by chance, so that few move at once.

    score = worth − κ × harm − price of drain × drain, with the harm of `harm_of_choices`.

    A pair with no choice yet takes the best. A sending pair always takes the best level at which to send on its
    channel. To change its channel, to stop or to start has the probability

        boldness / (1 + (threshold / gain)^`sharpness`).

    The gain is that in score, over (the pair's highest worth)^`relativity`, times (0.02 + its present harm over its
    highest worth)^`guilt`. Worths and prices are in units of `reward_scale`, so no constant depends on the objective's
    unit. With n probes left in the slot, the *lateness* is 1 / (n + 1).

    Attributes:
        kappa: κ with many probes left. It moves to `last_kappa` with the lateness.
        last_kappa: κ in the step that counts.
        newcomer: The factor on κ for a channel on which the pair does not send yet.
        first_loss: Before it has heard any echo, a pair takes its gain to the eNB as the echo, and this as the loss.
        first_kappa: The factor on κ in a slot's first step with echoes to go by. Those echoes answer the pairs' blind
            first choices in an episode's first slot, and the last slot's fading in any other.
        first_caution: The factor on the thresholds in the same step.
        threshold: The threshold for a change of channel, with many probes left.
        start_threshold: The same for a silent pair to start.
        stop_threshold: The same for a pair to stop.
        caution: The thresholds grow by the factor exp(this × lateness).
        sharpness: See the formula.
        relativity: See the gain.
        guilt: See the gain.
        boldness: The boldness with many probes left. It moves to `last_boldness` with the lateness.
        last_boldness: The boldness in the step that counts.
        stop_boldness: The factor on the boldness for stopping.
        short_first: With packets, a pair's worths are divided by the packets in its queue to this power.
        price: The price of drain, in bit/s/Hz, is shortage × (`price` + `price_per_rate` × log₂(1 + own SNR)).
        price_per_rate: See `price`.
        ample_pace: The shortage is max(0, 1 − pace / `ample_pace`)^`steepness`.
        steepness: See `ample_pace`.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local_signals"}

    kappa: float = 0.8
    last_kappa: float = 1.0
    newcomer: float = 1.2
    first_loss: float = 0.05
    first_kappa: float = 1.0
    first_caution: float = 1.0
    threshold: float = 0.1
    start_threshold: float = 0.1
    stop_threshold: float = 0.1
    caution: float = 0.5
    sharpness: float = 3.0
    relativity: float = 0.7
    guilt: float = 0.15
    boldness: float = 0.8
    last_boldness: float = 0.8
    stop_boldness: float = 1.0
    short_first: float = 0.3
    price: float = 7.6
    price_per_rate: float = 0.42
    ample_pace: float = 0.6
    steepness: float = 1.45

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        dynamics = dynamics or Dynamics()
        seen = read_rows(rows, "local_signals", config, dynamics)
        worth, power, last = (by_level(seen[name], config) for name in ("worth", "power", "last_choice"))
        if dynamics.arrival_rate is not None:
            worth = worth / (np.expm1(seen["backlog"]) + TINY) ** self.short_first
        sends, lateness = power > 0, 1 - seen["probes_left"][0]
        is_home = (last * sends).any(0) & (seen["last_rate"] > 0)
        was_on, highest = is_home.any(0), abs(worth).max((0, 1)) + _LEAST_WORTH
        has_chosen = last.any((0, 1))
        echo = linear(np.where(has_chosen, seen["echo"], seen["enb_gain"]))
        harm = harm_of_choices(echo, np.where(has_chosen, linear(seen["price"]), self.first_loss * echo), power, last)
        first_lateness = np.where(seen["slots_left"][0] == 1, 1 / max(dynamics.probes, 1), 1 / (dynamics.probes + 1))
        is_first = (dynamics.probes > 0) & (abs(lateness / first_lateness - 1) < _ROUNDING)
        kappa = (self.kappa + lateness * (self.last_kappa - self.kappa)) * np.where(is_first, self.first_kappa, 1)
        score = worth - kappa * np.where(is_home, 1, self.newcomer) * harm
        if seen["pace"].min() < 1:
            price = (
                drain_price(self, seen["pace"], linear(seen["own_gain"])) * rate_weight(config, dynamics) / RATE_UNIT
            )
            score -= sends * price * (1 + power) ** config.peukert_exponent
        by_choice = (-1, *was_on.shape)
        staying = np.where(np.where(was_on, sends & is_home, ~sends), score, -np.inf).reshape(by_choice)
        best = score.reshape(by_choice).argmax(0)
        stops = ~np.take_along_axis(sends.reshape(by_choice), best[None], 0)[0]
        gain = score.max((0, 1)) - staying.max(0)  # infinite where the pair cannot stay as it is
        urge = (
            np.minimum(gain / highest**self.relativity, _MOST_GAIN)
            * (0.02 + (harm * last).sum((0, 1)) / highest) ** self.guilt
        )
        urge /= np.where(is_first, self.first_caution, 1)
        moves = seen["chance"][0] < self._chance(urge, was_on, stops, lateness)
        return np.asarray(np.where(moves | np.isinf(gain) | ~has_chosen, best, staying.argmax(0)))

    def _chance(self, gain: Array, was_on: Any, stops: Array, lateness: Array) -> Any:
        threshold = np.where(was_on, np.where(stops, self.stop_threshold, self.threshold), self.start_threshold)
        logit = self.sharpness * (np.log(gain + _LEAST_WORTH) - np.log(threshold) - self.caution * lateness)
        boldness = self.boldness + lateness * (self.last_boldness - self.boldness)
        return boldness * np.where(stops, self.stop_boldness, 1.0) * expit(logit)

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        """Return the tuner's step for each constant that matters under these settings: a share of its value."""
        names = ["last_kappa", "newcomer", "sharpness", "relativity", "guilt", "last_boldness"]
        if dynamics.probes:
            names += ["kappa", "caution", "boldness", "first_kappa", "first_caution"]
        if dynamics.probes and dynamics.num_slots == 1:
            names += ["first_loss"]
        if config.num_channels > 1:
            names += ["threshold"]
        if 0 in config.power_caps_w:
            names += ["start_threshold", "stop_threshold", "stop_boldness"]
        if dynamics.arrival_rate is not None:
            names += ["short_first"]
        if dynamics.charge_range is not None:
            names += ["price", "price_per_rate", "ample_pace", "steepness"]
        shares = {
            "ample_pace": 0.04,
            "price": 0.08,
            "last_kappa": 0.08,
            "newcomer": 0.06,
            "guilt": 0.25,
            "first_loss": 0.3,
            "caution": 0.3,
        }
        return {name: shares.get(name, 0.12) * getattr(self, name) for name in names if getattr(self, name)}
