"""Users' objectives of many kinds. Each allows a proof.

The files in `data/v4` hold the fingerprints of `served`, `weighted` and `PricedPower`, which cover `WEIGHTS`
and `rate` too. None of these may change.
"""

import dataclasses
import math

import numpy as np

from d2d_gym.objectives import LogRate, QoS

WEIGHTS = [1.0, 3.0, 0.5, 2.0, 0.0, 1.5, 4.0, 1.0]


def rate(ue):
    return ue.rate


def served(ue):
    if ue.cellular or ue.power_w == 0:
        return 0.0
    return 1.0 if ue.sinr >= 4 and ue.cellular_sinr >= 4 else -1.0


def weighted(ue):
    return (1 if ue.cellular else WEIGHTS[ue.index % 8]) * ue.rate


@dataclasses.dataclass(frozen=True)
class PricedPower:
    price: float = 40.0

    def __call__(self, ue):
        return np.log2(1 + np.clip(ue.sinr, 0, 1000)) - self.price * ue.power_w


def paid_for_silence(ue):
    if ue.power_w == 0:
        return 2.0 + 0.3 * ue.index
    return math.sqrt(ue.rate) * ue.lifetime_h / 200 - 0.1 * ue.sharers


FUNCTIONS = {
    "floors": QoS(max_pairs_per_channel=2, cellular_weight=0.5),
    "logarithm": LogRate(),
    "count": served,
    "weights": weighted,
    "price": PricedPower(),
    "silent_term": paid_for_silence,
}
