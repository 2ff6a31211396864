"""What all the networks share, also as Stable-Baselines3 policies."""

import abc
import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

from d2d_gym.toolkit import GAIN_UNIT_DB

IMPOSSIBLE = -1e8  # the logit of a choice that is never made


def linear(log_gain: Tensor, low: float = -4, high: float = 4) -> Tensor:
    """Return an observed gain, held between `low` and `high`, as a ratio."""
    return torch.exp(log_gain.clamp(low, high) * (GAIN_UNIT_DB / 10 * math.log(10)))


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread: as fast on small tensors, and the same result on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class OnePassPolicy(ActorCriticPolicy):
    """A policy whose actions and values come from one pass of one network."""

    @abc.abstractmethod
    def _think(self, observation: Any) -> tuple[Distribution, Tensor]:
        """Return the distribution of actions, and the values."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._think(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._think(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> Distribution:
        return self._think(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._think(obs)[1]
