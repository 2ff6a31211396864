"""The base of our networks as Stable-Baselines3 policies."""

import abc
from typing import Any

from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor


class OnePassPolicy(ActorCriticPolicy):
    """A policy whose actions and values come from one pass of one network."""

    @abc.abstractmethod
    def _distribution_and_values(self, observation: Any) -> tuple[Distribution, Tensor]:
        """Return the distribution of actions, and the values."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._distribution_and_values(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._distribution_and_values(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> Distribution:
        return self._distribution_and_values(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._distribution_and_values(obs)[1]
