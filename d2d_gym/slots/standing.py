"""The present state of slotted episodes, and the metrics that follow from that state."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from d2d_gym.config import Config
from d2d_gym.kernels.radio import CHARGE, PAYLOAD, RATE_SUM
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.state import Queues, Slots
from d2d_gym.support.arrays import Floats, Ints

Metrics: TypeAlias = dict[str, Any]  # a number for one env, or an array for many


class Standing(NamedTuple):
    """One env of a batch, or a slice of its envs. The results of a slice have a leading axis of envs."""

    config: Config
    slot_s: float
    state: Slots
    queues: Queues
    envs: int | slice

    @property
    def slots(self) -> Any:
        """How many slots have been played, and at least 1, to divide by."""
        return np.maximum(self.state.slot[self.envs], 1)

    def tally(self, index: int) -> Any:
        """Return one of the sums over the slots played."""
        return self.state.tallies[self.envs, index].copy()

    def of_pairs(self, column: int) -> Floats:
        """Return a column of the pairs' states."""
        return self.state.pair_state[self.envs, : self.config.num_pairs, column]


def common_metrics(now: Standing) -> Metrics:
    """Return the metrics of every slotted env. `switches` counts changes of channel even if they cost nothing."""
    config, slots = now.config, now.slots
    cellular_data, d2d_data = now.tally(tally.CELLULAR_DATA), now.tally(tally.D2D_DATA)
    bits, first_charge = config.bandwidth_hz * now.slot_s, now.state.first_charge[now.envs]
    first, left = (np.add.reduce(x, -1, where=np.isfinite(first_charge)) for x in (first_charge, now.of_pairs(CHARGE)))
    metrics = {
        "sum_rate": (cellular_data + d2d_data) / slots,
        "total_power_w": now.tally(tally.TOTAL_POWER) / slots,
        "data_bits": (cellular_data + d2d_data) * bits,
        "cellular_data_bits": cellular_data * bits,
        "d2d_data_bits": d2d_data * bits,
        "outage_share": now.tally(tally.OUTAGES) / (slots * config.num_channels),
        "silent_share": now.tally(tally.SILENCES) / (slots * config.num_pairs),
        "switches": now.tally(tally.SWITCHES),
        "charge_unused": left / np.where(first > 0, first, 1.0),
    }
    if not config.cellular_ues:
        del metrics["cellular_data_bits"], metrics["outage_share"]
    return metrics


def payload_metrics(now: Standing) -> Metrics:
    """Return the share of the payloads that are complete, and what the cellular UEs sent meanwhile."""
    metrics = {"delivered_share": (now.of_pairs(PAYLOAD) == 0).sum(-1) / now.config.num_pairs}
    if now.config.cellular_ues:
        metrics["cellular_rate_mbit_s"] = now.tally(tally.CELLULAR_DATA) / now.slots * (now.config.bandwidth_hz / 1e6)
    return metrics


def mean_rate_metrics(now: Standing) -> Metrics:
    """Return figures of the UEs' mean rates over the slots played."""
    config = now.config
    rate_sums = now.state.pair_state[now.envs, :, RATE_SUM] if config.cellular_ues else now.of_pairs(RATE_SUM)
    mbit_s = rate_sums / now.slots[..., None] * (config.bandwidth_hz / 1e6)
    with np.errstate(divide="ignore"):
        geometric_mean = np.exp(np.log(mbit_s).mean(-1))
    return {
        "geometric_mean_mbit_s": geometric_mean,
        # By Weibull's rule, the mean over episodes estimates the percentile of all their UEs together.
        "rate_p5_mbit_s": np.percentile(mbit_s, 5, axis=-1, method="weibull"),
        "sum_rate_mbit_s": mbit_s.sum(-1),
    }


def delay_counts(now: Standing) -> Ints:
    """Return how many packets have each delay in slots, from 0. A packet that still waits has its delay so far."""
    waiting = now.queues.waiting[now.envs].sum(-1)
    window, slot = waiting.shape[-1], now.state.slot[now.envs][..., None]
    still_waiting = np.take_along_axis(waiting, (slot - np.arange(window)) % window, -1)
    still_waiting[..., 0] = 0  # packets that have arrived for a slot that is not yet played do not count
    return np.asarray(now.queues.delays[now.envs] + still_waiting)


def packet_metrics(now: Standing) -> Metrics:
    """Return the packets' delays, and the share of the packets that was delivered.

    If no packet has arrived, the delays are 0 and the share is 1.
    """
    counts, slot_ms = delay_counts(now), 1e3 * now.slot_s
    packets = counts.sum(-1)
    undelivered = packets - now.queues.delays[now.envs].sum(-1)
    return {
        "mean_delay_ms": slot_ms * (counts @ np.arange(counts.shape[-1])) / np.maximum(packets, 1),
        "delay_p95_ms": slot_ms * (100 * counts.cumsum(-1) >= 95 * packets[..., None]).argmax(-1),
        "delivered_share": 1 - undelivered / np.maximum(packets, 1),
    }
