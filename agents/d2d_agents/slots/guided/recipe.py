"""What the recipes of the agents that guide the search share."""

import abc
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

from d2d_agents import storage
from d2d_agents.slots.guided.agent import GuidedAgent
from d2d_agents.slots.task import SlotTask, objectives_of
from d2d_agents.training.checkpoint import restore_checkpoint, write_checkpoint
from d2d_agents.training.recipe import Plan, Task
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats

Learner = TypeVar("Learner", bound=GuidedAgent[Any])


class GuidedRecipe(abc.ABC, Generic[Learner]):
    """Learns in rounds of new episodes, by Adam with a rate that falls to 0. A step is a slot."""

    TASK: ClassVar[type[Task]] = SlotTask
    _LEARNING_RATE: ClassVar[float]
    _EPISODES: ClassVar[int]  # of a round

    def __init__(self, agent: Learner, plan: Plan, folder: Path, device: str) -> None:
        self._agent, self._plan, self._folder = agent, plan, folder
        self._optimizer = torch.optim.Adam(agent.network.to(device).parameters())
        self._round = restore_checkpoint(folder, agent.network, self._optimizer)

    @property
    def steps(self) -> int:
        """How many slots it has played."""
        return self._round * self._EPISODES * self._agent.dynamics.num_slots

    def learn(self) -> dict[str, float]:
        """Run one round."""
        self._optimizer.param_groups[0]["lr"] = self._LEARNING_RATE * (1 - self.steps / self._plan.steps)
        block = seeds.training(self._plan.seed)[self._round * self._EPISODES :][: self._EPISODES]
        figures = self._learn_from(block, np.random.default_rng([self._plan.seed, self._round]))
        self._round += 1
        return figures

    @abc.abstractmethod
    def _learn_from(self, episode_seeds: range, generator: np.random.Generator) -> dict[str, float]: ...

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the objective that the agent reaches in each episode."""
        return objectives_of(self._agent.schedule, cases, self._agent.dynamics)

    def save_checkpoint(self) -> None:
        """Write the weights, the optimiser's moments and the round."""
        write_checkpoint(self._folder, self._agent.network, self._optimizer, self._round)

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the agent."""
        self._agent.info = info
        storage.save(path := self._folder / "best.safetensors", self._agent)
        return path

    def close(self) -> None:
        """Do nothing: there is no work in the background."""


def begin(config: Config, dynamics: Dynamics, episode_seeds: Sequence[int]) -> D2DSlotsVectorEnv:
    """Return envs that have started on these episodes."""
    settings = {"action_mode": "joint", "observation": "local", **dynamics.to_dict()}
    envs = D2DSlotsVectorEnv(len(episode_seeds), num_threads=1, config=config, **settings)
    envs.reset(seed=list(episode_seeds))
    return envs
