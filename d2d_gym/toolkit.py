"""What the packages above this one may use of it, beside its public names and `support`. Not public."""

# ruff: noqa: F401

from d2d_gym.cell import Cell, checked_cell, kernel_inputs, with_links, with_pair_state
from d2d_gym.compiler.jit import announce_compiling
from d2d_gym.config import DRAWING_FIELDS, FIELDS, saved_config
from d2d_gym.drawing import fresh_seed
from d2d_gym.envs.ids import IDS, EnvId, config_of, entry_of, settings_of, slot_keywords_of, slot_settings_of
from d2d_gym.envs.interface import (
    ACTION_MODES,
    FULL_FIELDS,
    LOCAL_OBSERVATIONS,
    OBSERVATIONS,
    SLOT_ACTION_MODES,
    SLOT_OBSERVATIONS,
    Actions,
    continuous_action,
)
from d2d_gym.envs.keywords import CellSource, Setup, TraceSource
from d2d_gym.envs.slotted.env import replay
from d2d_gym.files.reading import cells_under, content_of, traces_under
from d2d_gym.files.variables import NAMES, UNITS
from d2d_gym.kernels.observe import GAIN_UNIT_DB
from d2d_gym.kernels.slots.observe import RATE_UNIT
from d2d_gym.links import BLOCKS
from d2d_gym.outcome import checked_assignment, checked_plan
from d2d_gym.scoring import objective_of, pair_weights, reward_scale, terms_of_rates
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, payload_of
from d2d_gym.slots.trace import checked_trace

cell_of_links = Cell._of  # wraps a matrix like the first of `kernel_inputs`, unchecked
GAIN_FLOOR = -1.0  # 40 dB under the noise: rules and agents read weaker observed gains, and those of 0, as this
