"""What the agents that guide the search share."""

import abc
from typing import Any

import numpy as np

from d2d_agents.slots.agent import Module, SlotAgent
from d2d_agents.slots.guided.observed import rows_of, view_of
from d2d_gym import SlotView
from d2d_gym.support.arrays import Array, Ints


class GuidedAgent(SlotAgent[Module]):
    """A learned `network` that sets the search's objective in each slot. It keeps no state between slots."""

    OBSERVATION = "csi"

    @abc.abstractmethod
    def _search(self, view: SlotView) -> Ints: ...

    def schedule(self, view: SlotView) -> Ints:
        """Return every pair's choice for the slot of `env.unwrapped.view`, under any settings."""
        if not isinstance(view, SlotView):
            raise TypeError(f"view must be a d2d_gym.SlotView, such as env.unwrapped.view, got {type(view).__name__}")
        return self._search(view)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the "joint" action for one "csi" `observation` or a batch, and `state` as it is, as SB3 does.

        An observation shows K and D but no other setting, so those of `config` and `dynamics` hold: see `for_env`.
        `episode_start` and `deterministic` are not used, as the same observation always gives the same action.
        """
        rows, single = rows_of(observation)
        actions = np.array([self._search(view_of(row, self.config, self.dynamics)) for row in rows])
        return actions[0] if single else actions, state
