"""The table of references: what each one knows, which features of slots it supports, and what it aims at."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

from d2d_baselines import _auction, _heuristics, _wmmse
from d2d_baselines._local_search import local_search
from d2d_baselines._optimal import best_known
from d2d_baselines.slots import schedulers
from d2d_baselines.slots.backoff_rule import TunedBackoffRule
from d2d_baselines.slots.history_rule import PacedRule, SelfishRule, TunedHistoryRule
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.paced import Paced
from d2d_baselines.slots.priced import Priced
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.slots.search import search_slot
from d2d_baselines.slots.tuned_echo_rules import NoEchoRule, TunedEchoRule
from d2d_baselines.slots.weights import WeightedFPLinQ, max_weight
from d2d_gym import Cell
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import Feature, features

Plan = Ints | tuple[Ints, Floats]  # choices, or channels and caps in W

WITHOUT_PACKETS = (
    features.CHARGE,
    features.SWITCH_COSTS,
    features.LATE_REPORTS,
    features.REPORT_ERRORS,
    features.PAYLOADS,
    features.EPISODE_OBJECTIVE,
)
WITH_PACKETS = (*WITHOUT_PACKETS, features.PACKETS)


class Aim(enum.Enum):
    """What a reference tries to reach. Tables note the rows whose aim is not the task's objective."""

    OBJECTIVE = enum.auto()  # the task's objective, whatever it is; also for references that aim at nothing
    SUM_RATE = enum.auto()  # the sum rate, or a weighted sum of rates
    FAIRNESS_OR_DELAY = enum.auto()  # proportional fairness over the episode, or with packets short queues
    NAMED_OBJECTIVES = enum.auto()  # it follows a rule that was made for the built-in objectives
    # It searches for any objective, but its price of drain was tuned for the built-in objectives.
    NAMED_IF_CHARGED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Reference:
    """One reference.

    Attributes:
        name: The name of its row.
        policy: A function of a `Cell`; or for slots a function of a `SlotView`, or the class of a scheduler or rule.
        listed_in: The name of the public dict that lists the reference, or "" if none does.
        aim: What it tries to reach.
        supports: The features of slots under which it may play. A function of a `Cell` then gets the reported gains.
    """

    name: str
    policy: Any
    listed_in: str = ""
    aim: Aim = Aim.OBJECTIVE
    supports: tuple[Feature, ...] = WITHOUT_PACKETS

    @property
    def observation(self) -> str | None:
        """The observation of a rule that knows only each pair's own row, or None if it knows all gains."""
        is_rule = isinstance(self.policy, type) and issubclass(self.policy, RowRule)
        return self.policy.env_settings["observation"] if is_rule else None

    def make(self) -> Any:
        """Return the policy, with a memory of its own if it has one."""
        return self.policy() if isinstance(self.policy, type) else self.policy


def _best_known_assignment(cell: Cell) -> Ints:
    return best_known(cell).assignment


OF_DROPS = (
    Reference("optimal", _best_known_assignment, "BASELINES"),
    Reference("local_search", local_search, "BASELINES"),
    Reference("auction", _auction.auction, "BASELINES"),
    Reference("myopic", _heuristics.myopic, "BASELINES"),
    Reference("matching", _heuristics.matching, "BASELINES"),
    Reference("best_response", _heuristics.best_response, "BASELINES"),
    Reference("greedy", _heuristics.greedy, "BASELINES", Aim.NAMED_OBJECTIVES),
    Reference("fixed_power_auction", _auction.fixed_power_auction, "BASELINES"),
    Reference("wmmse", _wmmse.wmmse, "BASELINES", Aim.SUM_RATE),
    Reference("random", _heuristics.random, "BASELINES"),
    Reference("fplinq", _wmmse.fplinq, "LINK_BASELINES", Aim.SUM_RATE),
    Reference("fplinq_with_gap", _wmmse.fplinq_with_gap, "LINK_BASELINES", Aim.SUM_RATE),
    Reference("strongest_first", _heuristics.strongest_first, "LINK_BASELINES", Aim.NAMED_OBJECTIVES),
    Reference("all_on", _auction.all_on, "LINK_BASELINES"),
    Reference("continuous_wmmse", _wmmse.continuous_wmmse, "LINK_BASELINES", Aim.SUM_RATE),
)
# Released programs loop over the two public dicts on every slotted id, so a new reference joins neither.
OF_SLOTS = (
    Reference("priced", Priced, "SLOT_BASELINES", Aim.NAMED_IF_CHARGED, WITH_PACKETS),
    Reference("predictive", search_slot, "SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("local_search", schedulers.local_search_slot, "SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("hold", schedulers.Hold, "SLOT_BASELINES"),
    Reference("auction", schedulers.auction_slot, "SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("local_rule", LocalRule, "SLOT_BASELINES", Aim.NAMED_OBJECTIVES),
    Reference("greedy", schedulers.greedy_slot, "SLOT_BASELINES", Aim.NAMED_OBJECTIVES, WITH_PACKETS),
    Reference("random", schedulers.random_slot, "SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("paced", Paced, "EXTRA_SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("history_rule", TunedHistoryRule, "EXTRA_SLOT_BASELINES", Aim.NAMED_OBJECTIVES),
    Reference("paced_rule", PacedRule, "EXTRA_SLOT_BASELINES", Aim.NAMED_OBJECTIVES),
    Reference("selfish_rule", SelfishRule, "EXTRA_SLOT_BASELINES", Aim.NAMED_OBJECTIVES, WITH_PACKETS),
    Reference("silent", schedulers.silent_slot, "EXTRA_SLOT_BASELINES", supports=WITH_PACKETS),
    Reference("weighted_fplinq", WeightedFPLinQ, aim=Aim.FAIRNESS_OR_DELAY, supports=WITH_PACKETS),
    Reference("backoff_rule", TunedBackoffRule, aim=Aim.FAIRNESS_OR_DELAY, supports=WITH_PACKETS),
    Reference("all_on", schedulers.all_on_slot, supports=WITH_PACKETS),
    Reference("max_weight", max_weight, supports=WITH_PACKETS),
    Reference("echo_rule", TunedEchoRule, supports=WITH_PACKETS),
    Reference("no_echo_rule", NoEchoRule, supports=WITH_PACKETS),
)

BASELINES: dict[str, Callable[[Cell], Ints]] = {x.name: x.policy for x in OF_DROPS if x.listed_in == "BASELINES"}
"""The references for one-shot ids, by name. Each is a function from a drop to a choice for each pair."""

LINK_BASELINES: dict[str, Callable[[Cell], Plan]] = {
    x.name: x.policy for x in OF_DROPS if x.listed_in == "LINK_BASELINES"
}
"""The references of link scheduling and power control, by name. `continuous_wmmse` returns `(channels, cap_w)`."""

SLOT_BASELINES: dict[str, Callable[[], Any]] = {x.name: x.make for x in OF_SLOTS if x.listed_in == "SLOT_BASELINES"}
"""The references of batteries and late reports, by name. Calling an entry makes a policy that `Policy` takes."""

EXTRA_SLOT_BASELINES: dict[str, Callable[[], Any]] = {
    x.name: x.make for x in OF_SLOTS if x.listed_in == "EXTRA_SLOT_BASELINES"
}
"""The references that are made for payloads, or need the "local_history" observation or a cap of 0, by name.

Calling an entry makes a policy that `Policy` takes.
"""


def named(name: str, *, slotted: bool) -> Reference | None:
    """Return the reference with this name, or None. If `slotted`, references for slots go before those for drops."""
    return next((x for x in (OF_SLOTS + OF_DROPS if slotted else OF_DROPS) if x.name == name), None)


def reference_of(policy: object) -> Reference | None:
    """Return the reference that a function is, or that an object is an instance of."""
    return next((x for x in OF_DROPS + OF_SLOTS if x.policy is policy or x.policy is type(policy)), None)
