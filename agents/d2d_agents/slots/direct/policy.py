"""What Stable-Baselines3's PPO needs to train a `SlotNetwork`."""

import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import RolloutBufferSamples, Schedule
from torch import Tensor, nn

from d2d_agents.sb3.one_pass import OnePassPolicy
from d2d_agents.slots.direct.layers import Dense, Scores, SlotNetwork
from d2d_gym.support.arrays import Array

_WIDTH = 48  # of the critic's hidden layers
_LONG_RUN = 10.0  # the rewards that a unit of the critic stands for, at the start of an episode


class Critic(nn.Module):
    """Gives each row two values.

    The *steady* value follows from the inputs that last over many slots. The *luck* is what the present slot's fading
    adds to the steady value.
    """

    def __init__(self, network: SlotNetwork, num_means: int) -> None:
        super().__init__()
        self.embed = Dense(num_means + network.num_steady, _WIDTH)
        self.steady = nn.Sequential(Dense(_WIDTH, _WIDTH), nn.SiLU(), Dense(_WIDTH, 2))
        self.luck = nn.Sequential(Dense(network.width, _WIDTH), nn.ReLU(), Dense(_WIDTH, 1))

    def forward(self, scored: Scores) -> Tensor:
        """Return the values, of shape [row, 2]."""
        soon, later = self.steady(nn.functional.silu(self.embed(scored.steady)).mean(1))
        pace, luck = scored.pace, self.luck(scored.state.mean(1))[0] / 4
        steady = pace * (soon + _LONG_RUN * later * scored.share_left * (pace < 1))
        return torch.stack([steady, luck * (pace > 0)]).permute(2, 1, 0).flatten(0, 1)


class PairsPolicy(OnePassPolicy):
    """An actor and a critic that all pairs share.

    `network` makes the actor. A row starts with `means` (kinds, channels) mean gains, which only the critic reads.
    """

    def __init__(self, *args: Any, network: Callable[[], SlotNetwork], means: tuple[int, int], **kwargs: Any) -> None:
        self._new_network = network
        self._means = means
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = self._new_network()
        self.critic = Critic(self.network, self._means[0])
        options = {"lr": lr_schedule(1), "fused": True, **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _distribution_and_values(self, observation: Any) -> tuple[Distribution, Tensor]:
        count = math.prod(self._means)
        scored = self.network(observation[:, count:])
        if count:
            means = observation[:, :count].T.view(*self._means, 1, -1)
            scored = scored._replace(steady=torch.cat([means, scored.steady]))
        return self.action_dist.proba_distribution(scored.logits), self.critic(scored)


class PairsBuffer(RolloutBuffer):
    """Takes the luck of every slot out of the advantages, and keeps the `num_pairs` rows of a slot together."""

    def __init__(self, *args: Any, num_pairs: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._num_pairs = num_pairs
        self._luck = np.zeros_like(self.values)

    def add(
        self, obs: Array, action: Array, reward: Array, episode_start: Array, value: Tensor, log_prob: Tensor
    ) -> None:
        """Store one step."""
        self._luck[self.pos] = value[:, 1].cpu().numpy()
        super().add(obs, action, reward, episode_start, value[:, 0], log_prob)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        """Find the steady value's targets from the rewards, and the advantages from the rewards less the luck."""
        super().compute_returns_and_advantage(last_values[:, 0], dones)
        returns, self.rewards = self.returns, self.rewards - self._luck
        super().compute_returns_and_advantage(last_values[:, 0], dones)
        self.returns = returns

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        """Yield the minibatches of one epoch."""
        count = self.buffer_size * self.n_envs
        order = np.random.permutation(np.arange(count).reshape(-1, self._num_pairs))  # noqa: NPY002
        targets = np.stack([self.returns, self._luck + self.advantages], -1)
        for slots in np.array_split(order, count // (batch_size or count)):
            at = np.divmod(slots.ravel(), self.n_envs)
            rest = (part[at].ravel() for part in (self.actions, self.values, self.log_probs, self.advantages, targets))
            yield RolloutBufferSamples(*(self.to_torch(part, copy=False) for part in (self.observations[at], *rest)))
