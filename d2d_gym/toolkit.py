"""What the packages above this one may use of it, beside its public names and `support`. Not public."""

from d2d_gym.cell import BLOCKS, checked_cell, fresh_seed, kernel_inputs, with_stakes
from d2d_gym.compiler.notice import announce_compiling
from d2d_gym.config import DRAWING_FIELDS, FIELDS
from d2d_gym.envs.registration import config_of, settings_of
from d2d_gym.envs.setup import CellSource, Setup
from d2d_gym.envs.spaces import ACTION_MODES, FULL_FIELDS, OBSERVATIONS, Layout, action_space
from d2d_gym.kernels.objective import reward_scale
from d2d_gym.kernels.observe import GAIN_UNIT_DB
from d2d_gym.outcome import checked_assignment

__all__ = [
    "ACTION_MODES",
    "BLOCKS",
    "DRAWING_FIELDS",
    "FIELDS",
    "FULL_FIELDS",
    "GAIN_UNIT_DB",
    "OBSERVATIONS",
    "CellSource",
    "Layout",
    "Setup",
    "action_space",
    "announce_compiling",
    "checked_assignment",
    "checked_cell",
    "config_of",
    "fresh_seed",
    "kernel_inputs",
    "reward_scale",
    "settings_of",
    "with_stakes",
]  # fmt: skip
