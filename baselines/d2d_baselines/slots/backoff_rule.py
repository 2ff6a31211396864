"""The rule by which pairs take turns on their own, for fairness over the episode or for short queues."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from d2d_baselines.slots.rows import BITS_PER_UNIT, RowRule, dice, level_powers, read_rows
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import RATE_UNIT, packet_size


@dataclasses.dataclass(frozen=True)
class BackoffRule(RowRule):
    """Each pair sends at full power while that is worth much to it, and is slow to start, so that few start at once.

    Let r be the rate that the last slot's interference would allow, on the channel where it is highest. Under an
    objective over the episode, sending in slot t is worth r × (t + 1) / (the sum of the pair's rates + 1). With packets
    it is worth the packets that r would send in a slot.

    Attributes:
        stop_below: A pair that sends stops if sending is worth less than this.
        start_above: A silent pair may start if sending is worth more than this.
        chance: The probability that it then starts.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    stop_below: float = 3.75
    start_above: float = 5.22
    chance: float = 0.207

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        has_turns = dynamics is not None and (dynamics.objective_over == "episode" or dynamics.arrival_rate is not None)
        if dynamics is None or not has_turns or 0 not in config.power_caps_w:
            raise ValueError("backoff_rule needs objective_over='episode' or packets, and a cap of 0 in power_caps_w")
        seen, powers = read_rows(np.asarray(rows, float), "local", config, dynamics), level_powers(config)
        sinr = powers[0] * np.exp2(BITS_PER_UNIT * (seen["own_gain"] - seen["interference"]))
        rate = np.log2(1 + sinr / 10 ** (config.snr_gap_db / 10))
        worth = self._worth(rate.max(0, keepdims=True), seen, config, dynamics)
        starts = (worth > self.start_above) & (dice(rows, config) < self.chance)
        was_on = seen["last_choice"][: config.num_channels].any(0, keepdims=True) & (seen["last_rate"] > 0)
        on = np.where(was_on, worth >= self.stop_below, starts)[0]
        return np.asarray(np.where(on, 0, powers.argmin()) * config.num_channels + rate.argmax(0))

    def _worth(self, rate: Array, seen: dict[str, Array], config: Config, dynamics: Dynamics) -> Any:
        if dynamics.arrival_rate is not None:
            return rate / packet_size(config, dynamics)
        slot = (1 - seen["slots_left"]) * dynamics.num_slots
        return rate * (slot + 1) / (RATE_UNIT * seen["episode_rate"] * slot + 1)

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        """Return the tuner's step for each constant that matters under these settings."""
        if dynamics.arrival_rate is None:
            return {"stop_below": 0.3, "start_above": 0.3, "chance": 0.02}
        return {"stop_below": 0.02, "start_above": 0.03, "chance": 0.08}


_FAIR = BackoffRule()
_TRAFFIC = BackoffRule(stop_below=0.09, start_above=0.18, chance=0.6)


class TunedBackoffRule(RowRule):
    """`BackoffRule` as tuned on Traffic if there are packets, and otherwise on Fair."""

    env_settings: ClassVar[dict[str, str]] = BackoffRule.env_settings

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        has_packets = dynamics is not None and dynamics.arrival_rate is not None
        return (_TRAFFIC if has_packets else _FAIR).choose(rows, config, dynamics)
