"""The private names of `d2d_baselines` that `d2d_agents` and `d2d_bench` may use. Users must not rely on them."""

# ruff: noqa: F401

from d2d_baselines._local_search import improve
from d2d_baselines._optimal import best_known, is_loose, why_no_proof
from d2d_baselines._references import OF_DROPS, OF_SLOTS, WITH_PACKETS, WITHOUT_PACKETS, named, reference_of
from d2d_baselines.slots.echo_rule import harm_of_choices, linear
from d2d_baselines.slots.history_rule import history_rule_for, link_estimates
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.priced import Priced, price_unit
from d2d_baselines.slots.rows import RowRule, by_level, dice, level_powers, read_rows
from d2d_baselines.slots.search import expected_cell, search_slot
from d2d_baselines.tasks import check_fit, task_of
from d2d_baselines.tasks.entry import Entry
from d2d_baselines.tasks.fitting import complain, layers_of, mode_in_rounds, with_statistics, wrap
from d2d_baselines.tasks.knowledge import ALL_GAINS, ALL_SLOTS, CANNOT_TELL
from d2d_baselines.tasks.one_shot import jain_index
from d2d_baselines.tasks.players import (
    EnvPlayer,
    RoundsPlayer,
    asks_for_env,
    player_of,
    require_input,
    with_env_settings,
)
from d2d_baselines.tasks.registered import RegisteredTask, changes_to, same_setting, task_inside, unused
from d2d_baselines.tasks.slotted import Bound
from d2d_baselines.tasks.task import CannotPlayError, Note, Player, Record, Task
