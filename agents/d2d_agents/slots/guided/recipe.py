"""What the recipes of the agents that guide the search share."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

from d2d_agents.slots.guided.agent import GuidedAgent
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import RoundRecipe
from d2d_agents.training.validation import scheduled
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats

Learner = TypeVar("Learner", bound=GuidedAgent[Any])


class GuidedRecipe(RoundRecipe, Generic[Learner]):
    """Learns in rounds of new episodes, by Adam with a rate that falls to 0. A step is a slot."""

    SLOT_BY_SLOT = True
    _LEARNING_RATE: ClassVar[float]
    _EPISODES: ClassVar[int]  # of a round

    def __init__(self, kind: type[Learner], plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        self._agent = kind(plan.config, plan.dynamics)
        self.network = self._agent.network.to(device)
        self.optimizer = torch.optim.Adam(self.network.parameters())
        self.steps_per_round = self._EPISODES * plan.dynamics.num_slots

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        self.optimizer.param_groups[0]["lr"] = self._LEARNING_RATE * (1 - self.steps / self.plan.steps)
        return self._learn_from(range(self.round * self._EPISODES, (self.round + 1) * self._EPISODES), generator)

    @abc.abstractmethod
    def _learn_from(self, episodes: range, generator: np.random.Generator) -> dict[str, float]: ...

    def _begin(self, episodes: Sequence[int], config: Config, dynamics: Dynamics) -> D2DSlotsVectorEnv:
        """Return envs that have started on the training episodes of these numbers."""
        settings = {"action_mode": "joint", "observation": "local", **dynamics.to_dict()}
        envs = D2DSlotsVectorEnv(len(episodes), num_threads=1, config=config, **settings)
        options = {"trace": self.plan.training_cases(episodes)} if self.plan.own else None
        envs.reset(seed=[seeds.training(self.plan.seed)[number] for number in episodes], options=options)
        return envs

    def policy(self) -> Learner:
        return self._agent

    def objectives(self) -> Floats:
        return scheduled(self._agent.schedule, self.plan)
