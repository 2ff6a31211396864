"""The radio model and its Gymnasium environments. Importing this package registers the ids."""

from importlib.metadata import version as _version

from d2d_gym import objectives, scenarios
from d2d_gym.cell import Cell, Positions
from d2d_gym.config import Config
from d2d_gym.drawing import ScenarioError
from d2d_gym.envs.ids import ENV_IDS, SLOT_ENV_IDS, register, register_envs
from d2d_gym.envs.interface import observation_fields
from d2d_gym.envs.one_shot.env import D2DChannelAuctionEnv, D2DVectorEnv
from d2d_gym.envs.slotted.env import D2DSlotsEnv, D2DSlotsVectorEnv
from d2d_gym.files.messages import FileWarning
from d2d_gym.files.reading import read_cells, read_gains, read_positions, read_traces
from d2d_gym.files.saved import load_cells, load_traces, save_cells, save_traces
from d2d_gym.kernels.lockstep import ConvergenceError
from d2d_gym.outcome import Outcome, power_trace, solve, solve_batch
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.slots.view import SlotView

__all__ = [
    "ENV_IDS",
    "SLOT_ENV_IDS",
    "Cell",
    "Config",
    "ConvergenceError",
    "D2DChannelAuctionEnv",
    "D2DSlotsEnv",
    "D2DSlotsVectorEnv",
    "D2DVectorEnv",
    "Dynamics",
    "FileWarning",
    "Outcome",
    "Positions",
    "ScenarioError",
    "SlotView",
    "Trace",
    "load_cells",
    "load_traces",
    "objectives",
    "observation_fields",
    "power_trace",
    "read_cells",
    "read_gains",
    "read_positions",
    "read_traces",
    "register",
    "save_cells",
    "save_traces",
    "scenarios",
    "solve",
    "solve_batch",
]
__version__ = _version("d2d-gym")

register_envs()
