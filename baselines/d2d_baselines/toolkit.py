"""The private names of `d2d_baselines` that `d2d_agents` and `d2d_bench` may use. Users must not rely on them."""

# ruff: noqa: F401

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import best_known, is_loose, why_no_proof
from d2d_baselines.slots.history_rule import history_rule_for, work_out
from d2d_baselines.slots.prices import Priced, expected_cell, price_unit, search_slot
from d2d_baselines.slots.rows import LocalRule, RowRule, level_powers
from d2d_baselines.slots.schedulers import ALL_SLOT_BASELINES
from d2d_baselines.tasks import check_fit, task_of
from d2d_baselines.tasks.entry import Entry
from d2d_baselines.tasks.fitting import complain, layers_of, mode_in_rounds, with_statistics, wrap
from d2d_baselines.tasks.one_shot import jain_index
from d2d_baselines.tasks.players import EnvPlayer, RoundsPlayer, asks_for_env, need, player_of, under
from d2d_baselines.tasks.registered import RegisteredTask, changes_to, task_inside, unused
from d2d_baselines.tasks.slotted import Bound
from d2d_baselines.tasks.task import CannotPlayError, Note, Player, Record, Task
