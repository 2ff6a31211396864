"""Reference policies. Each is a function from a drop to an assignment; `Policy` plays one inside an env."""

from d2d_baselines._auction import (
    AuctionTrace,
    Move,
    Sale,
    all_on,
    at_fixed_power,
    auction,
    auction_trace,
    fair_auction,
    fixed_power_auction,
)
from d2d_baselines._heuristics import best_response, greedy, matching, myopic, random, strongest_first
from d2d_baselines._local_search import local_search
from d2d_baselines._optimal import Optimum, optimal
from d2d_baselines._policy import Policy
from d2d_baselines._references import BASELINES, EXTRA_SLOT_BASELINES, LINK_BASELINES, SLOT_BASELINES
from d2d_baselines._wmmse import continuous_wmmse, fplinq, fplinq_with_gap, wmmse
from d2d_baselines.slots.bound import hindsight_bound
from d2d_baselines.slots.tuning import tune

__all__ = [
    "BASELINES",
    "EXTRA_SLOT_BASELINES",
    "LINK_BASELINES",
    "SLOT_BASELINES",
    "AuctionTrace",
    "Move",
    "Optimum",
    "Policy",
    "Sale",
    "all_on",
    "at_fixed_power",
    "auction",
    "auction_trace",
    "best_response",
    "continuous_wmmse",
    "fair_auction",
    "fixed_power_auction",
    "fplinq",
    "fplinq_with_gap",
    "greedy",
    "hindsight_bound",
    "local_search",
    "matching",
    "myopic",
    "optimal",
    "random",
    "strongest_first",
    "tune",
    "wmmse",
]
