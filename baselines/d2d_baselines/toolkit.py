"""What the packages above this one may use of it, beside its public names. Not public."""

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import best_known, is_loose
from d2d_baselines.slots.forecast import expected_cell, search_slot
from d2d_baselines.slots.history_rule import history_rule_for, work_out
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.playing import play
from d2d_baselines.slots.prices import Priced, price_unit
from d2d_baselines.slots.rows import RowRule, level_powers
from d2d_baselines.slots.schedulers import ALL_SLOT_BASELINES
from d2d_baselines.tasks import check_fit, task_of
from d2d_baselines.tasks.one_shot import jain_index
from d2d_baselines.tasks.registered import layers_of
from d2d_baselines.tasks.slotted import Bound
from d2d_baselines.tasks.task import CannotPlayError, Record, Task

__all__ = [
    "ALL_SLOT_BASELINES",
    "Bound",
    "CannotPlayError",
    "LocalRule",
    "Priced",
    "Record",
    "RowRule",
    "Task",
    "best_known",
    "check_fit",
    "expected_cell",
    "history_rule_for",
    "improve",
    "is_loose",
    "jain_index",
    "layers_of",
    "level_powers",
    "play",
    "price_unit",
    "search_slot",
    "task_of",
    "work_out",
]
