"""An objective of your own is a function of one UE: `gym.make(env_id, objective=function)`.

The objective is the function's sum over all UEs that exist. An unplaced pair counts as silent, and a silent pair's term
need not be 0. The two dataclasses here are ordinary objectives, to use or to copy.
"""

import dataclasses
import math
from typing import NamedTuple

from d2d_gym.support import checks, plugins

__all__ = ["UE", "LogRate", "QoS"]


class UE(NamedTuple):
    """What an objective is told of one cellular UE or pair.

    Attributes:
        rate: In bit/s/Hz. In slots, it is what is left after a switch or a battery that ends. With
            `objective_over="episode"` it is the mean over all slots, and only `cellular` and `index` may be read too.
        sinr: Linear, and before the SNR gap; 0 for a silent pair.
        power_w: The transmit power, in W; 0 for a silent pair.
        lifetime_h: The battery's lifetime at that power, in hours.
        cellular: Whether it is a cellular UE.
        index: Its number among the cellular UEs, or among the pairs.
        sharers: How many pairs send on its channel, itself included; 0 for a silent pair.
        cellular_sinr: The `sinr` of the cellular UE on its channel; infinite if there is none, and for a silent pair.
    """

    rate: float
    sinr: float
    power_w: float
    lifetime_h: float
    cellular: bool
    index: int  # type: ignore[assignment]
    sharers: int
    cellular_sinr: float


@dataclasses.dataclass(frozen=True)
class QoS:
    """The weighted sum rate of the cellular UEs and of the pairs that are admitted: the classic underlay problem.

    A sending pair is admitted if it and its channel's cellular UE meet their floors, and the channel is not too full. A
    silent pair counts 0.

    Attributes:
        min_cellular_sinr_db: The floor of a cellular UE that shares its channel, in dB; None for none.
        min_pair_sinr_db: The floor of a sending pair, in dB; None for none.
        max_pairs_per_channel: The most pairs that may send on a channel; None for any number.
        cellular_weight: What a cellular UE's rate counts for each bit/s/Hz; at least 0.
        pair_weight: What an admitted pair's rate counts for each bit/s/Hz; at least 0.
        penalty: What a pair costs that sends and is not admitted; at least 0.
    """

    min_cellular_sinr_db: float | None = 6.0
    min_pair_sinr_db: float | None = 6.0
    max_pairs_per_channel: int | None = None
    cellular_weight: float = 1.0
    pair_weight: float = 1.0
    penalty: float = 1.0
    name: str = dataclasses.field(init=False, repr=False, compare=False)  # by which it comes back from JSON

    def __post_init__(self) -> None:
        vars(self)["name"] = plugins.name_of(self)
        for name in "min_cellular_sinr_db", "min_pair_sinr_db":
            if getattr(self, name) is not None:
                vars(self)[name] = checks.number(f"objective.{name}", getattr(self, name), -300.0, 300.0)
        for name in "cellular_weight", "pair_weight", "penalty":
            vars(self)[name] = checks.number(f"objective.{name}", getattr(self, name), 0.0)
        if (most := self.max_pairs_per_channel) is not None:
            vars(self)["max_pairs_per_channel"] = checks.integer("objective.max_pairs_per_channel", most, 1)

    def __call__(self, ue: UE) -> float:
        """Return the term of a `ue`."""
        if ue.cellular:
            return self.cellular_weight * ue.rate
        if ue.power_w == 0:
            return 0.0
        if self.min_cellular_sinr_db is not None and ue.cellular_sinr < 10 ** (self.min_cellular_sinr_db / 10):
            return -self.penalty
        if self.min_pair_sinr_db is not None and ue.sinr < 10 ** (self.min_pair_sinr_db / 10):
            return -self.penalty
        if self.max_pairs_per_channel is not None and ue.sharers > self.max_pairs_per_channel:
            return -self.penalty
        return self.pair_weight * ue.rate


@dataclasses.dataclass(frozen=True)
class LogRate:
    """ln(`scale` × rate + `floor`) of every UE, which is proportional fairness.

    Attributes:
        scale: A factor from bit/s/Hz to another unit, such as the bandwidth in MHz for Mbit/s; above 0.
        floor: A small scaled rate that keeps a silent pair's term finite; above 0.
    """

    scale: float = 1.0
    floor: float = 1e-3
    name: str = dataclasses.field(init=False, repr=False, compare=False)  # by which it comes back from JSON

    def __post_init__(self) -> None:
        vars(self)["name"] = plugins.name_of(self)
        for name in "scale", "floor":
            vars(self)[name] = checks.number(f"objective.{name}", getattr(self, name), 0.0, above=True)

    def __call__(self, ue: UE) -> float:
        """Return the term of a `ue`."""
        return math.log(self.scale * ue.rate + self.floor)
