"""What the packages above this one may use of it, beside its public names and `support`. Not public."""

# ruff: noqa: F401

from d2d_gym.cell import BLOCKS, Cell, checked_cell, fresh_seed, kernel_inputs, with_pair_state
from d2d_gym.compiler.notice import announce_compiling
from d2d_gym.config import DRAWING_FIELDS, FIELDS
from d2d_gym.envs.ids import config_of, settings_of, slot_keywords_of, slot_settings_of
from d2d_gym.envs.keywords import CellSource, Setup
from d2d_gym.envs.observations import ACTION_MODES, FULL_FIELDS, OBSERVATIONS, Layout, action_space
from d2d_gym.envs.slotted.keywords import SlotSetup, TraceSource
from d2d_gym.envs.slotted.observations import SLOT_ACTION_MODES, SLOT_OBSERVATIONS, SlotLayout
from d2d_gym.envs.slotted.replay import replay
from d2d_gym.files.reading import cells_under, content_of, traces_under
from d2d_gym.files.variables import NAMES, UNITS
from d2d_gym.kernels.objective import reward_scale
from d2d_gym.kernels.observe import GAIN_UNIT_DB
from d2d_gym.outcome import checked_assignment
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS
from d2d_gym.slots.trace import checked_trace

cell_of_links = Cell._of  # wraps a matrix like the first of `kernel_inputs`, unchecked
