"""What the agents that guide the search share."""

import abc
import copy
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch

from d2d_agents.slots.guided.observed import rows_of, view_of
from d2d_agents.storage import StoredAgent
from d2d_gym import Config, D2DSlotsEnv, D2DSlotsVectorEnv, Dynamics, SlotView
from d2d_gym.support.arrays import Array, Ints

Guide = TypeVar("Guide", bound=torch.nn.Module)


class GuidedAgent(StoredAgent, Generic[Guide]):
    """A learned `network` that sets the search's objective in each slot. It keeps no state between slots.

    `env_settings` are the keywords of `gym.make` that `predict` needs. `info` says how it was trained.
    """

    network: Guide

    def __init__(self, config: Config, dynamics: Dynamics) -> None:
        self.network, self.config, self.dynamics = self._new_network(), config, dynamics
        self.info = {}
        self.env_settings = {"action_mode": "joint", "observation": "csi"}

    @abc.abstractmethod
    def _new_network(self) -> Guide: ...

    @abc.abstractmethod
    def _search(self, view: SlotView) -> Ints: ...

    def _header(self) -> dict[str, Any]:
        return {"config": self.config.to_dict(), "dynamics": self.dynamics.to_dict()}

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        return cls(Config(**header["config"]), Dynamics(**header["dynamics"]))

    def schedule(self, view: SlotView) -> Ints:
        """Return every pair's choice for the slot of `env.unwrapped.view`, under any settings."""
        if not isinstance(view, SlotView):
            raise TypeError(f"view must be a d2d_gym.SlotView, such as env.unwrapped.view, got {type(view).__name__}")
        return self._search(view)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the "joint" action for one "csi" observation or a batch, as SB3 does. It is always deterministic.

        An observation shows K and D but no other setting, so those of `config` and `dynamics` hold: see `for_env`.
        """
        rows, single = rows_of(observation)
        actions = np.array([self._search(view_of(row, self.config, self.dynamics)) for row in rows])
        return actions[0] if single else actions, state

    def for_env(self, env: Any) -> Self:
        """Return the same agent, set to read the observations of an env whose settings are not those it trained on."""
        own = getattr(env, "unwrapped", env)
        if not isinstance(own, D2DSlotsEnv | D2DSlotsVectorEnv):
            raise TypeError(f"env must be a D2DSlotsEnv or a D2DSlotsVectorEnv, got {type(own).__name__}")
        agent = copy.copy(self)
        agent.config, agent.dynamics = own.config, own.dynamics
        return agent
