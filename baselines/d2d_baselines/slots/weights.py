"""The schedulers that aim at a weighted sum rate in each slot: for fairness over the episode, or for short queues."""

import numpy as np

from d2d_baselines._wmmse import weighted_fplinq
from d2d_baselines.fixed_power.coupling import coupling_of, has_coupling
from d2d_baselines.fixed_power.search import search
from d2d_baselines.slots.search import search_with_queues
from d2d_gym import SlotView
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import rate_weight, terms_of_rates, with_pair_state

_MEMORY = 0.95


class WeightedFPLinQ:
    """The scheduler of Cui, Shen and Yu: `fplinq` with the weight 1 / a for each pair.

    a starts at 1 bit/s, and after each slot a ← 0.95 a + 0.05 × the pair's rate. With packets the weights
    are the backlogs, and a pair with none is off from the first round.
    """

    def __init__(self) -> None:
        self._next_slot, self._average, self._sent = 0, np.empty(0), np.empty(0)

    def __call__(self, view: SlotView) -> Ints:
        """Return the slot's choices. Call it once a slot, in order."""
        if view.dynamics.arrival_rate is not None:
            return weighted_fplinq(view.cell, view.backlog_bits / (view.backlog_bits.max() or 1.0))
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


def max_weight(view: SlotView) -> Ints:
    """Search the report for the best Σ backlog × rate. With cellular UEs, a backlog counts as what it costs a slot."""
    if view.dynamics.arrival_rate is None:
        raise ValueError("max_weight weights each pair by its queue, so it needs an arrival_rate; got None")
    packets = view.backlog_bits / view.dynamics.packet_bits
    weight = rate_weight(view.cell.config, view.dynamics) * packets
    cell = with_pair_state(view.cell, weight=weight, charge=view.charge, payload=np.where(packets > 0, np.inf, 0.0))
    return search_with_queues(cell)
