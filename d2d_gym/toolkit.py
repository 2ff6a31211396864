"""What the packages above this one may use of it, beside its public names and `support`. Not public."""

# ruff: noqa: F401

from d2d_gym.cell import Cell, checked_cell, kernel_inputs, restricts_pairs, with_links, with_pair_state
from d2d_gym.compiler.jit import announce_compiling
from d2d_gym.config import DRAWING_FIELDS, FIELDS, first_description, is_stored_objective, saved_config
from d2d_gym.drawing import fresh_seed
from d2d_gym.envs.ids import IDS, EnvId, config_of, entry_of, rules_of, settings_of, slot_keywords_of, slot_settings_of
from d2d_gym.envs.interface import (
    ACTION_MODES,
    FULL_FIELDS,
    LOCAL_OBSERVATIONS,
    OBSERVATIONS,
    SLOT_ACTION_MODES,
    SLOT_OBSERVATIONS,
    SPACE_FIELDS,
    Actions,
    continuous_action,
)
from d2d_gym.envs.keywords import CellSource, Setup, TraceSource
from d2d_gym.envs.slotted.env import replay
from d2d_gym.envs.slotted.inspection import last_plan, last_rates, packets_by_delay
from d2d_gym.files.for_envs import cells_for_env, traces_for_env
from d2d_gym.files.formats import content_of
from d2d_gym.files.variables import NAMES, UNITS
from d2d_gym.kernels.observe import GAIN_UNIT_DB
from d2d_gym.kernels.slots.observe import RATE_UNIT
from d2d_gym.links import BLOCKS
from d2d_gym.outcome import checked_assignment, checked_plan
from d2d_gym.scoring import (
    checked_against_python,
    fall_back_to_python,
    objective_of,
    pair_weights,
    reward_scale,
    terms_of_rates,
    why_in_python,
)
from d2d_gym.slots import features
from d2d_gym.slots.digests import digested
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, packet_size, payload_of, rate_weight, trust_in_report
from d2d_gym.slots.features import Feature, features_of, unsupported
from d2d_gym.slots.trace import checked_trace
from d2d_gym.slots.view import data_to_send

cell_of_links = Cell._of  # wraps a matrix of gains in a `Cell` without checking it
# The observed level of 40 dB under the noise. Rules and agents raise any weaker observed gain, even 0, to this level.
GAIN_FLOOR = -1.0
