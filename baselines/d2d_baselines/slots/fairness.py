"""The references for an objective over the episode, such as proportional fairness."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_baselines._wmmse import weighted_fplinq
from d2d_baselines.fixed_power.coupling import coupling_of, has_coupling
from d2d_baselines.fixed_power.search import search
from d2d_baselines.slots.rows import BITS_PER_UNIT, RowRule, level_powers, read_rows
from d2d_gym import Config, Dynamics, SlotView
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import RATE_UNIT, terms_of_rates

_MEMORY = 0.95


class WeightedFPLinQ:
    """The scheduler of Cui, Shen and Yu: `fplinq` with the weight 1 / a for each pair.

    a starts at 1 bit/s, and after each slot a ← 0.95 a + 0.05 × the pair's rate.
    """

    def __init__(self) -> None:
        self._next_slot, self._average, self._sent = 0, np.empty(0), np.empty(0)

    def __call__(self, view: SlotView) -> Ints:
        """Return the slot's choices. Call it once a slot, in order."""
        sent: Floats = view.episode_rate * view.slot * view.cell.config.bandwidth_hz
        if view.slot == 0 or view.slot != self._next_slot:
            self._average = np.ones(len(sent))
        else:
            self._average = _MEMORY * self._average + (1 - _MEMORY) * np.maximum(sent - self._sent, 0.0)
        self._next_slot, self._sent = view.slot + 1, sent
        weights = 1 / np.maximum(self._average, 1e-100)
        return weighted_fplinq(view.cell, weights / weights.max())


def search_by_weights(view: SlotView) -> Ints | None:
    """Search for the best weighted sum rate, where a pair's weight is the objective's slope at its sum of rates S + 1.

    For `LogRate` that is about 1 / (S + 1). Return None unless the objective is over the episode and concave there, and
    the quick search applies.
    """
    cell, config, dynamics = view.cell, view.cell.config, view.dynamics
    is_free = np.isinf(view.charge).all() and not dynamics.switch_cost
    if dynamics.objective_over != "episode" or not is_free or not has_coupling(cell):
        return None
    sums = view.episode_rate * view.slot + np.array([[0.5], [1.5], [2.5]])
    weights, later = np.diff(terms_of_rates(config, sums / (view.slot + view.slots_left)), axis=0)
    if not ((later > 0) & (later <= weights * (1 + 1e-9))).all():
        return None
    coupling, channels = coupling_of(cell, weights), config.num_channels
    quiet = coupling.shares.argmin() * channels + np.arange(config.num_pairs) % channels  # a better start than all on
    return search(coupling, channels, quiet, range(2 * view.slot, 2 * view.slot + 1))  # one round, new in each slot


@dataclasses.dataclass(frozen=True)
class BackoffRule(RowRule):
    """Each pair sends at full power while that is worth much to it, and is slow to start, so that few start at once.

    In slot t, let x = the rate that the last slot's interference would allow × (t + 1) / (the sum of its rates + 1).
    With several channels, it takes that with the highest such rate. The defaults are tuned on `D2DFair-v0`.

    Attributes:
        stop_below: A pair that sends stops if x is below this.
        start_above: A silent one may start if x is above this.
        chance: That of starting then.
    """

    env_settings: ClassVar[dict[str, str]] = {"action_mode": "joint", "observation": "local"}

    stop_below: float = 3.75
    start_above: float = 5.22
    chance: float = 0.207

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        if dynamics is None or dynamics.objective_over != "episode" or 0 not in config.power_caps_w:
            raise ValueError("backoff_rule needs objective_over='episode' and a cap of 0 in power_caps_w")
        seen, powers = read_rows(np.asarray(rows, float), "local", config, dynamics), level_powers(config)
        sinr = powers[0] * np.exp2(BITS_PER_UNIT * (seen["own_gain"] - seen["interference"]))
        rate, slot = np.log2(1 + sinr / 10 ** (config.snr_gap_db / 10)), (1 - seen["slots_left"]) * dynamics.num_slots
        worth = rate.max(0, keepdims=True) * (slot + 1) / (RATE_UNIT * seen["episode_rate"] * slot + 1)
        die = 1e4 * np.sin(1e4 * seen["own_gain"][:1] + 78.2 * np.rint(slot)) % 1  # it needs no generator
        was_on = seen["last_choice"][: config.num_channels].any(0, keepdims=True)
        on = np.where(was_on, worth >= self.stop_below, (worth > self.start_above) & (die < self.chance))[0]
        return np.asarray(np.where(on, 0, powers.argmin()) * config.num_channels + rate.argmax(0))
