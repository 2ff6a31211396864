"""Networks, training and shipped weights. This package needs the `agents` extra."""

try:
    import safetensors  # noqa: F401
    import stable_baselines3  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"Agents need the 'agents' extra ({error.name} is missing): run pip install '.[agents]' in a clone of d2d-gym",
        name=error.name,
    ) from None

from d2d_agents.decentralised import local, recipe  # noqa: F401  (importing a recipe registers it)
from d2d_agents.one_shot.agent import Agent
from d2d_agents.one_shot.network import Network
from d2d_agents.one_shot.recipes import broad, imitation, ppo  # noqa: F401
from d2d_agents.policy import EquivariantPolicy
from d2d_agents.sb3.pairs_env import D2DPairsVecEnv
from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_agents.slots.direct import recipes  # noqa: F401
from d2d_agents.slots.guided import forecast_recipe, price_recipe  # noqa: F401
from d2d_agents.storage import load, save
from d2d_agents.training.callback import ValidationCallback
from d2d_agents.training.loop import train

__all__ = [
    "Agent",
    "D2DPairsVecEnv",
    "D2DVecEnv",
    "EquivariantPolicy",
    "Network",
    "ValidationCallback",
    "load",
    "save",
    "train",
]
