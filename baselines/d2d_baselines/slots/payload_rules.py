"""Two more rules that each pair follows on its own, made for payloads."""

import dataclasses
from typing import Any

import numpy as np

from d2d_baselines.slots.history_rule import HistoryRule, TunedHistoryRule
from d2d_baselines.slots.pacing import TINY, affordable, paced
from d2d_baselines.slots.rows import RowRule, read_rows
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import RATE_UNIT


class SelfishRule(RowRule):
    """Each pair sends at full power on the channel with the best own gain over mean interference."""

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        seen = read_rows(rows, "local_history", config, dynamics)
        return np.asarray((seen["own_gain"] - seen["mean_interference"]).argmax(0))


@dataclasses.dataclass(frozen=True, eq=False)
class PacedRule(HistoryRule):
    """`HistoryRule`, with its worth of rate times a factor that each pair paces as `Paced` does.

    It remembers each row's factor, so give it the same pairs in the same order in every slot. With no payloads
    there is nothing to pace, and it is `TunedHistoryRule`.

    Attributes:
        agility: As in `Paced`.
        haste: As in `Paced`.
        most: As in `Paced`.
    """

    agility: float = 0.11
    haste: float = 1.66
    most: float = 2.6
    _memory: dict[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        if dynamics is None or dynamics.payload_bits is None:
            return TunedHistoryRule().choose(rows, config, dynamics)
        return super().choose(rows, config, dynamics)

    def steps(self, config: Config, dynamics: Dynamics) -> dict[str, float]:
        return super().steps(config, dynamics) | {"agility": 0.02, "haste": 0.25, "most": 0.5}

    def _worth(self, seen: dict[str, Array], dynamics: Dynamics) -> Any:
        now, unpaced, memory = seen["slots_left"], super()._worth(seen, dynamics) + TINY, self._memory
        if not memory or memory["when"].shape != now.shape or (now == 1).any() or (now > memory["when"]).any():
            memory["factor"] = 1.0
        elif (now < memory["when"]).any():
            rates = (RATE_UNIT * seen[name] for name in ("last_rate", "needed_rate"))
            memory["factor"] = paced(self, memory["factor"], *rates)
        worth = affordable(self, memory["factor"] * unpaced, seen["payload"], dynamics)
        memory.update(when=now, factor=worth / unpaced)
        return worth


def paced_rule() -> PacedRule:
    """Return the rule as it was tuned on V2X."""
    return PacedRule(
        recency=0.02,
        optimism=1.14,
        shyness=0.0,
        crowd_cost=0.03,
        enb_cost=0.92,
        power_cost=0.03,
        worth=14.6,
        urgency=1.75,
        reserve=10.0,
        hopeless=2.7,
        patience=2.4,
    )
