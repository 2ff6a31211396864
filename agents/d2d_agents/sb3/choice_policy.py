"""The first learner: a Stable-Baselines3 policy in which all choices share one small network."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from d2d_agents.sb3.layouts import Fields, fields_of_size, width_of, with_other_channels
from d2d_agents.sb3.one_pass import OnePassPolicy
from d2d_gym.support import checks
from d2d_gym.toolkit import SPACE_FIELDS

# Good and bad choices differ by hundredths in their bids. Without this factor the logits take long to tell them apart.
_LOGIT_SCALE = 20.0
_VALUE_SCALE = 3.0  # returns reach 10 and more, to which the critic would otherwise take long to grow


class ChoicePolicy(OnePassPolicy):
    """For `PPO(ChoicePolicy, env)` on any id, with the default action mode and observation.

    One small network scores every choice, from that choice's fields and from their means over all choices. A field of
    a channel counts for each power level on that channel, and a field with one number counts for all choices. So what
    the network learns about one channel holds for all, and the weights play any number of channels and pairs:
    `predict`, `evaluate` and `sweep` take other sizes as they come. The untrained policy chooses at random.

    Args:
        observation_space: The env's observation space, as SB3 passes it.
        action_space: The env's action space, as SB3 passes it.
        *args: SB3's further arguments of `ActorCriticPolicy`.
        width: How many hidden units the network has. Give `width` and `fields` in `policy_kwargs`.
        fields: Where each field lies in an observation, as the env's `observation_fields` says. By default the fields
            follow from the sizes of the spaces. Give them if a wrapper adds fields.
        **kwargs: SB3's further keywords of `ActorCriticPolicy`, such as `optimizer_class`.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        *args: Any,
        width: int = 24,
        fields: Mapping[str, slice] | None = None,
        **kwargs: Any,
    ) -> None:
        flat = isinstance(observation_space, spaces.Box) and len(observation_space.shape) == 1
        if not flat or not isinstance(action_space, spaces.Discrete):
            raise ValueError("ChoicePolicy needs an env with action_mode='sequential' and observation='channels'")
        size = spaces.flatdim(observation_space)
        num_choices = int(action_space.n)
        self._width = checks.integer("width", width, 1)
        if fields is None:
            fields = getattr(observation_space, SPACE_FIELDS, None) or fields_of_size(size, num_choices)
        self.fields = dict(fields)
        if width_of(self.fields) != size:
            raise ValueError(f"fields must end where the observation does, at {size}, got {width_of(self.fields)}")
        self._columns = _columns_of(self.fields, num_choices)
        super().__init__(observation_space, action_space, *args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        inputs = len(self.fields)
        self.of_choice = nn.Linear(inputs, self._width)
        self.of_means = nn.Linear(inputs, self._width, bias=False)
        self.score = nn.Linear(self._width, 1, bias=False)
        nn.init.zeros_(self.score.weight)  # all choices start equally likely
        self.critic = nn.Sequential(nn.Linear(2 * inputs, self._width), nn.Tanh(), nn.Linear(self._width, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"width": self._width, "fields": self.fields}

    def _distribution_and_values(self, observation: Tensor) -> tuple[Distribution, Tensor]:
        choices = observation.float()[:, self._columns]  # [batch, choice, field]
        hidden = (self.of_choice(choices) + self.of_means(choices.mean(1, keepdim=True))).tanh()
        logits = _LOGIT_SCALE * self.score(hidden).squeeze(-1)
        # The critic takes sums, because the sum of the loads says how many pairs are placed, and so how many remain.
        values = _VALUE_SCALE * self.critic(torch.cat([choices.sum(1).asinh(), choices.amax(1)], -1))
        return self.action_dist.proba_distribution(logits), values

    def for_env(self, env: Any) -> Self:
        """Return the policy for an env with other numbers of channels or power levels. The two share their weights.

        Args:
            env: One of d2d-gym's single envs, whose observation has the same fields as the training env's.
        """
        own = env.unwrapped
        fields = own.observation_fields
        if list(fields) != list(self.fields):
            raise ValueError(
                f"This ChoicePolicy reads the fields {', '.join(self.fields)}, but the env has {', '.join(fields)}"
            )
        return self._resized(fields, own.config.num_choices)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """Choose as any SB3 policy does, also for another number of channels than it was trained with.

        Args:
            observation: One observation or a batch. For another number of power levels in slots, use `for_env`.
            state: Returned as it is: the policy has no memory.
            episode_start: Ignored.
            deterministic: True takes the choice with the highest score, and False samples a choice.
        """
        if isinstance(observation, np.ndarray) and observation.shape[-1:] not in ((), self.observation_space.shape):
            per_channel = self.fields.get("own_gain")  # without a field of channels, each choice counts as a channel
            num_levels = len(self._columns) // (per_channel.stop - per_channel.start) if per_channel else 1
            if layout := with_other_channels(tuple(self.fields), num_levels, observation.shape[-1]):
                return self._resized(*layout).predict(observation, state, episode_start, deterministic)
        return super().predict(observation, state, episode_start, deterministic)

    def _resized(self, fields: Fields, num_choices: int) -> Self:
        space = self.observation_space
        assert isinstance(space, spaces.Box)
        if fields == self.fields:
            return self
        policy = copy.copy(self)
        policy.fields = dict(fields)
        policy._columns = _columns_of(fields, num_choices)
        policy.observation_space = spaces.Box(space.low.min(), space.high.max(), (width_of(fields),))
        policy.action_space = spaces.Discrete(num_choices)
        return policy


def _columns_of(fields: Fields, num_choices: int) -> Tensor:
    """Return [choice, field] indices into an observation.

    A choice is level × K + channel. So choice c reads entry c modulo the field's size, whether the field has a number
    for each choice, a number for each channel or a single number.
    """
    columns = []
    for name, span in fields.items():
        size = span.stop - span.start
        if size < 1 or num_choices % size:
            raise ValueError(
                f"The field {name!r} must have one number, or one for each channel or each of the {num_choices} "
                f"choices; got {size}"
            )
        columns.append(span.start + torch.arange(num_choices) % size)
    return torch.stack(columns, 1)
