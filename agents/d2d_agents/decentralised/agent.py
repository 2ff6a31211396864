"""The agent that every pair runs on its own measurements and their running means."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch

from d2d_agents.decentralised.network import FEATURES, OUTPUTS, UNITS, CorrectedRule
from d2d_agents.slots.agent import SlotAgent
from d2d_agents.storage import register_kind
from d2d_baselines.toolkit import HistoryRule
from d2d_gym import observation_fields
from d2d_gym.support.arrays import Array

_SHAPES: dict[str, tuple[int, ...]] = {field.name: () for field in dataclasses.fields(HistoryRule)} | {
    "centre": (FEATURES, 1),
    "scale": (FEATURES, 1),
    "hidden": (UNITS, FEATURES),
    "output": (OUTPUTS, UNITS),
    "direct": (OUTPUTS, FEATURES),
}


@register_kind
class DecentralisedAgent(SlotAgent[torch.nn.ParameterDict]):
    """Each pair on its own, with one set of weights for all. It keeps no state between slots.

    Attributes:
        env_settings: The keywords of `gym.make` that `predict` needs.
        network: The fields of its `rule`, as a weight file holds them.
    """

    KIND = OBSERVATION = "local_history"
    WEIGHTS: ClassVar[Mapping[str, str]] = {}

    def _new_network(self) -> torch.nn.ParameterDict:
        return torch.nn.ParameterDict({name: torch.zeros(shape) for name, shape in _SHAPES.items()})

    @property
    def rule(self) -> CorrectedRule:
        """The policy itself, in NumPy."""
        fields: dict[str, Any] = {name: value.detach().numpy() for name, value in self.network.items()}
        return CorrectedRule(**fields)

    @rule.setter
    def rule(self, rule: CorrectedRule) -> None:
        self.network.load_state_dict({name: torch.as_tensor(getattr(rule, name)) for name in _SHAPES})

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return a choice for each row of a "local_history" observation, as SB3 does.

        A row does not show the env's settings, so those of the training hold: see `for_env`.

        Args:
            observation: One pair's row as PettingZoo shows it, an env's (D, width), or a batch of those.
            state: Handed back as it is.
            episode_start: Not used.
            deterministic: Not used, as the same row always gives the same choice.
        """
        width = observation_fields(self.config, "local_history", self.dynamics)["mean_rate"].stop
        if isinstance(observation, Mapping) or np.shape(observation)[-1:] != (width,):
            given = "a dict" if isinstance(observation, Mapping) else f"shape {np.shape(observation)}"
            raise ValueError(
                f"This agent needs rows of {width} numbers from gym.make(..., action_mode='joint', "
                f"observation='local_history'), got {given}. For an env with other settings use agent.for_env(env)."
            )
        rows = np.asarray(observation, np.float32)
        choices = self.rule.choose(rows.reshape(-1, width), self.config, self.dynamics)
        return choices.reshape(rows.shape[:-1])[()], state
