"""Trained networks as policies in the env."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch

from d2d_agents.slots.direct.central import CentralNetwork
from d2d_agents.slots.direct.layers import SlotNetwork
from d2d_agents.slots.direct.local import LocalNetwork, row_fields
from d2d_agents.storage import StoredAgent
from d2d_agents.tensors import one_thread
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array


class DirectAgent(StoredAgent):
    """Gives every pair's choice for a slot from one run of its `network`. It keeps no state between slots."""

    NETWORK: ClassVar[type[SlotNetwork]]
    OBSERVATION: ClassVar[str]
    network: SlotNetwork

    def __init__(self, network: SlotNetwork, info: Mapping[str, Any] | None = None) -> None:
        self.network = network
        self.info = dict(info or {})
        self.env_settings = {"action_mode": "joint", "observation": self.OBSERVATION}

    def _header(self) -> dict[str, Any]:
        return {"size": self.network.size}

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        checks.integer("rounds", header["size"]["rounds"], 1, 256)
        return cls(cls.NETWORK(**header["size"]))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the action for one `observation` or a batch, and `state` as it is, as SB3 does.

        The env may have any numbers of channels and pairs, but needs the power caps of the training. If `deterministic`
        is False, the choices are sampled. `episode_start` is not used.
        """
        shape = self._action_shape(observation)
        with one_thread(), torch.inference_mode():
            rows = self.network.rows(observation).to(next(self.network.parameters()).device)
            logits = self.network(rows).logits.cpu().numpy()
        noise = 0 if deterministic else np.random.default_rng().gumbel(size=logits.shape)
        return (logits + noise).argmax(1).reshape(shape)[()], state

    @abc.abstractmethod
    def _action_shape(self, observation: Any) -> tuple[int, ...]:
        """Return the shape of the action, or refuse an observation that the network would misread."""

    def _refusal(self, given: str) -> ValueError:
        return ValueError(
            f"This agent needs gym.make(..., action_mode='joint', observation={self.OBSERVATION!r}) with the "
            f"{len(self.network.caps)} power_caps_w that it was trained with, got {given}"
        )


class CentralAgent(DirectAgent):
    """The eNB, which knows every link."""

    KIND = "central"
    NETWORK = CentralNetwork
    OBSERVATION = "csi"

    def _action_shape(self, observation: Any) -> tuple[int, ...]:
        if not isinstance(observation, Mapping) or "last_channel" not in observation:
            raise self._refusal("another observation")
        if np.any(observation["next_pair"]):
            raise self._refusal("action_mode='sequential'")
        choices, channels = (np.shape(observation[name])[-2] for name in ("assignment", "last_channel"))
        if (caps := choices // channels - 1) != len(self.network.caps):
            raise self._refusal(f"{caps} caps")
        return np.shape(observation["pace"])


class LocalAgent(DirectAgent):
    """Each pair on its own. `predict` also takes one row, as the PettingZoo env shows it to a pair."""

    BY_ROW = True
    KIND = "local"
    NETWORK = LocalNetwork
    OBSERVATION = "local"

    def _action_shape(self, observation: Any) -> tuple[int, ...]:
        if isinstance(observation, Mapping) or not np.ndim(observation):
            raise self._refusal(f"a {type(observation).__name__} instead of rows")
        rows = np.asarray(observation)
        fields = row_fields(rows.shape[-1], len(self.network.caps))
        flags = (rows == 0) | (rows == 1)  # only the field `last_choice` consists of zeros and ones alone
        if not fields or not flags[..., fields["last_choice"]].all() or flags[..., fields["enb_gain"].stop - 1].all():
            raise self._refusal("rows of another layout")
        return rows.shape[:-1]
