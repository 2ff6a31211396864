"""The agent that every pair runs on its own measurements and their running means."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch

from d2d_agents.decentralised.inputs import inputs_of, scored_choices
from d2d_agents.decentralised.network import PairNetwork
from d2d_agents.slots.agent import SlotAgent
from d2d_agents.storage import register_kind
from d2d_agents.tensors import one_thread
from d2d_gym import observation_fields
from d2d_gym.support.arrays import Array


@register_kind
class DecentralisedAgent(SlotAgent[PairNetwork]):
    """Each pair on its own, with one set of weights for all. It keeps no state between slots."""

    KIND = OBSERVATION = "local_history"
    WEIGHTS: ClassVar[Mapping[str, str]] = {
        "D2DBattery-v0/local_history": "D2DBattery-v0-local_history",
        "D2DDelayed-v0/local_history": "D2DDelayed-v0-local_history",
        "D2DV2X-v0": "D2DV2X-v0",
    }

    def _new_network(self) -> PairNetwork:
        return PairNetwork()

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return a choice for each row of a "local_history" observation, as SB3 does.

        A row does not show the env's settings, so those of the training hold: see `for_env`.

        Args:
            observation: One pair's row as PettingZoo shows it, an env's (D, width), or a batch of those.
            state: Handed back as it is.
            episode_start: Not used.
            deterministic: True takes the highest logit, and False draws a choice as the training does.
        """
        width = observation_fields(self.config, "local_history", self.dynamics)["mean_rate"].stop
        if isinstance(observation, Mapping) or np.shape(observation)[-1:] != (width,):
            given = "a dict" if isinstance(observation, Mapping) else f"shape {np.shape(observation)}"
            raise ValueError(
                f"This agent needs rows of {width} numbers from gym.make(..., action_mode='joint', "
                f"observation='local_history'), got {given}. For an env with other settings use agent.for_env(env)."
            )
        rows = np.asarray(observation, np.float32)
        with one_thread(), torch.inference_mode():
            inputs = self.network.standardised(inputs_of(rows.reshape(-1, width), self.config, self.dynamics))
            logits = self.network(inputs, self.config).numpy()
        noise = 0 if deterministic else np.random.default_rng().gumbel(size=logits.shape)
        return scored_choices(self.config)[(logits + noise).argmax(0)].reshape(rows.shape[:-1])[()], state
