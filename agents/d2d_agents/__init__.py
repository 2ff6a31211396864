"""Networks, training and shipped weights. This package needs the `agents` extra."""

try:
    import safetensors  # noqa: F401
    import stable_baselines3  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"Agents need the 'agents' extra ({error.name} is missing): run pip install '.[agents]' in a clone of d2d-gym",
        name=error.name,
    ) from None

from d2d_agents.catalogue import load, train
from d2d_agents.one_shot.agent import Agent
from d2d_agents.one_shot.network import Network
from d2d_agents.policy import EquivariantPolicy
from d2d_agents.sb3.choice_policy import ChoicePolicy
from d2d_agents.sb3.vec_env import D2DPairsVecEnv, D2DVecEnv
from d2d_agents.storage import save
from d2d_agents.training.callback import ValidationCallback

__all__ = [
    "Agent",
    "ChoicePolicy",
    "D2DPairsVecEnv",
    "D2DVecEnv",
    "EquivariantPolicy",
    "Network",
    "ValidationCallback",
    "load",
    "save",
    "train",
]
