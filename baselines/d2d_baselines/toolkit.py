"""What the packages above this one may use of it, beside its public names. Not public."""

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import best_known, is_loose
from d2d_baselines.slots.forecast import expected_cell, search_slot
from d2d_baselines.slots.history_rule import Costs, HistoryRule, history_rule_for
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.playing import play
from d2d_baselines.slots.prices import Priced, price_unit
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.slots.schedulers import ALL_SLOT_BASELINES, Scheduler
from d2d_baselines.slots.tuning import Evolution

__all__ = [
    "ALL_SLOT_BASELINES",
    "Costs",
    "Evolution",
    "HistoryRule",
    "LocalRule",
    "Priced",
    "RowRule",
    "Scheduler",
    "best_known",
    "expected_cell",
    "history_rule_for",
    "improve",
    "is_loose",
    "play",
    "price_unit",
    "search_slot",
]
