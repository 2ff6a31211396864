"""The agent that every pair runs on its own measurements and their running means."""

from typing import Any, Self

import numpy as np
import torch

from d2d_agents.decentralised.network import PairNetwork, inputs_of, scored_choices
from d2d_agents.slots.agent import SlotAgent
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import CannotPlayError
from d2d_gym.support.arrays import Array


class DecentralisedAgent(SlotAgent[PairNetwork]):
    """Each pair on its own, with one set of weights for all. It keeps no state between slots."""

    KIND = OBSERVATION = "local_history"

    def _new_network(self) -> PairNetwork:
        return PairNetwork()

    def for_env(self, env: Any) -> Self:
        """Return the same agent, set to read the rows of an `env` with other settings, but for `objective_over`."""
        agent, learned = super().for_env(env), self.dynamics.objective_over
        if agent.dynamics.objective_over != learned:
            raise CannotPlayError(
                f"This agent learned with objective_over={learned!r}, and its inputs mean something else with "
                f"{agent.dynamics.objective_over!r}. Train one under these settings, with the recipe 'local_history'."
            )
        return agent

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return a choice for each row of a "local_history" observation, as SB3 does.

        A row does not show the env's settings, so those of the training hold: see `for_env`.

        Args:
            observation: One pair's row as PettingZoo shows it, an env's (D, width), or a batch of those.
            state: Handed back as it is.
            episode_start: Not used.
            deterministic: True takes the highest logit, and False draws a choice as the training does. Under an
                objective over the episode pairs must not all start at once, so True draws too, by the row's digits.
        """
        try:
            rows = np.atleast_1d(np.asarray(observation, np.float32))
            inputs = inputs_of(rows.reshape(-1, rows.shape[-1]), self.config, self.dynamics)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"This agent needs the rows of gym.make(..., action_mode='joint', observation='local_history'): "
                f"{error}. For an env with other settings use agent.for_env(env)."
            ) from None
        with one_thread(), torch.inference_mode():
            logits = self.network(self.network.standardised(inputs), self.config).numpy()
        noise: Any = 0 if deterministic else np.random.default_rng().gumbel(size=logits.shape)
        if deterministic and self.dynamics.objective_over == "episode":
            dice = 1e4 * np.sin(1e4 * rows.sum(-1, float).ravel() + np.arange(len(logits))[:, None]) % 1
            noise = -np.log(-np.log(dice.clip(1e-12, 1 - 1e-12)))
        return scored_choices(self.config)[(logits + noise).argmax(0)].reshape(rows.shape[:-1])[()], state
