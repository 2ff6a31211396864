"""The agent that every pair runs on its own row."""

from typing import Any, Self

import numpy as np
import torch

from d2d_agents.decentralised.inputs import OF_FEATURES, PAIR_INPUTS, Inputs, inputs_of
from d2d_agents.decentralised.network import PairNetwork, scored_choices
from d2d_agents.slots.agent import SlotAgent
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import WITH_PACKETS, CannotPlayError, dice
from d2d_gym import Config, Dynamics
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import features, features_of, saved_config

# The features that change what all of the network's inputs mean, so that it plays only with them as it learned.
_DEFINING = (features.EPISODE_OBJECTIVE, features.PACKETS)


class DecentralisedAgent(SlotAgent[PairNetwork]):
    """Each pair on its own, with one set of weights for all. It keeps no state between steps."""

    KIND = OBSERVATION = "local_history"
    SUPPORTS = WITH_PACKETS
    BY_ROW = True

    def __init__(self, config: Config, dynamics: Dynamics, observation: str = OBSERVATION) -> None:
        self._observation = checks.choice("observation", observation, PAIR_INPUTS)
        self._learned = tuple(feature for feature in features_of(dynamics) if feature in OF_FEATURES)
        super().__init__(config, dynamics)
        self.env_settings["observation"] = observation

    def _new_network(self) -> PairNetwork:
        return PairNetwork(self._observation)

    def _header(self) -> dict[str, Any]:
        header = super()._header()
        return header if self._observation == self.OBSERVATION else header | {"observation": self._observation}

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        return cls(
            saved_config(header["config"]), Dynamics(**header["dynamics"]), header.get("observation", cls.OBSERVATION)
        )

    def for_env(self, env: Any) -> Self:
        """Return the same agent, set to read the rows of an `env` with other settings.

        Packets and an objective over the episode must be on or off as they were in its training.
        """
        agent = super().for_env(env)
        for feature in _DEFINING:
            if (feature in self._learned) != (feature in features_of(agent.dynamics)):
                (switch,) = feature.switches
                raise CannotPlayError(
                    f"This agent learned with {switch}={getattr(self.dynamics, switch)!r}, and its inputs mean "
                    f"something else with {getattr(agent.dynamics, switch)!r}. Train an agent under these settings, "
                    f"with the recipe {self._observation!r}."
                )
        return agent

    def untrained(self) -> Self:
        """Return the agent as its training began. The output layer starts at 0, so the other weights do not matter."""
        return type(self)(self.config, self.dynamics, self._observation)

    def inputs(self, rows: Array) -> Inputs:
        """Return what the network reads in rows of shape (N, width), before it is standardised."""
        return inputs_of(rows, self._observation, self._learned, self.config, self.dynamics)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return a choice for each row of the observation in `env_settings`, as SB3 does.

        A row does not show the env's settings, so those of the training hold: see `for_env`.

        Args:
            observation: One pair's row as PettingZoo shows it, an env's (D, width), or a batch of those.
            state: Handed back as it is.
            episode_start: Not used.
            deterministic: True takes the highest logit, and False draws a choice as the training does. Pairs that take
                turns or signal must not all move at once, so for them True draws too, but repeatably, from the row.
        """
        try:
            given = np.atleast_1d(np.asarray(observation, np.float32))
            inputs = self.inputs(rows := given.reshape(-1, given.shape[-1]))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"This agent needs the rows of gym.make(..., action_mode='joint', observation={self._observation!r}): "
                f"{error}. For an env with other settings use agent.for_env(env)."
            ) from None
        with one_thread(), torch.inference_mode():
            logits = self.network(self.network.standardised(inputs), self.config).numpy()
        if not deterministic:
            logits = logits + np.random.default_rng().gumbel(size=logits.shape)
        elif self._observation == "local_signals" or set(self._learned) & set(_DEFINING):
            logits = logits - np.log(-np.log(dice(rows, self.config, len(logits))))
        return scored_choices(self.config)[logits.argmax(0)].reshape(given.shape[:-1])[()], state
