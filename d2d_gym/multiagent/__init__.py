"""The same model as PettingZoo `ParallelEnv`s, in which each pair is an agent. This needs the `multiagent` extra."""

try:
    import pettingzoo  # noqa: F401
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "d2d_gym.multiagent needs the 'multiagent' extra: run pip install '.[multiagent]' in a clone of d2d-gym"
    ) from None

from d2d_gym.multiagent.rounds import D2DParallelEnv, play
from d2d_gym.multiagent.slots import D2DSlotsParallelEnv

__all__ = ["D2DParallelEnv", "D2DSlotsParallelEnv", "play"]
