"""The base of the slotted agents that need settings which no observation shows."""

import abc
import copy
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch

from d2d_agents.storage import StoredAgent
from d2d_baselines.toolkit import CannotPlayError
from d2d_gym import Config, D2DSlotsEnv, D2DSlotsVectorEnv, Dynamics
from d2d_gym.toolkit import digested, features_of, saved_config, unsupported

Module = TypeVar("Module", bound=torch.nn.Module)


class SlotAgent(StoredAgent, Generic[Module]):
    """A `network` with the `config` and the `dynamics` under which it reads observations."""

    OBSERVATION: ClassVar[str]
    network: Module

    def __init__(self, config: Config, dynamics: Dynamics) -> None:
        self.network = self._new_network()
        self.config = config
        self.dynamics = dynamics
        self.info = {}
        self.env_settings = {"action_mode": "joint", "observation": self.OBSERVATION}

    @abc.abstractmethod
    def _new_network(self) -> Module: ...

    def _header(self) -> dict[str, Any]:
        return {"config": digested(self.config), "dynamics": digested(self.dynamics)}

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        return cls(saved_config(header["config"]), Dynamics(**header["dynamics"]))

    def for_env(self, env: Any) -> Self:
        """Return a copy of the agent that reads observations under the settings of `env`. The weights are shared."""
        own = getattr(env, "unwrapped", env)
        if not isinstance(own, D2DSlotsEnv | D2DSlotsVectorEnv):
            raise TypeError(f"env must be a D2DSlotsEnv or a D2DSlotsVectorEnv, got {type(own).__name__}")
        if why := unsupported("This agent", self.SUPPORTS, features_of(own.dynamics)):
            raise CannotPlayError(why)
        agent = copy.copy(self)
        agent.config, agent.dynamics = own.config, own.dynamics
        return agent
