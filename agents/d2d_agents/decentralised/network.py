"""The network that each pair runs on its own row, and the critic that trains it.

Arrays have the rows on their last axis.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.decentralised.inputs import CHANNEL_INPUTS, PAIR_INPUTS, Inputs
from d2d_agents.slots.direct.layers import Dense, zeroed
from d2d_baselines.toolkit import level_powers
from d2d_gym import Config
from d2d_gym.support.arrays import Ints

_WIDTH = 32
_FARTHEST = 5.0  # standard deviations: an input beyond counts as this
_CRITICS_OWN_INPUTS = 10  # beside a pair's: see `TeamCritic.features`


def scored_choices(config: Config) -> Ints:
    """Return the choice that each logit stands for: all that send, and then one that does not, if a cap is 0."""
    choices, sends = np.arange(config.num_choices).reshape(config.num_levels, -1), level_powers(config) > 0
    return np.append(choices[sends], choices[~sends][:1, 0])


class Standardise(nn.Module):
    """Gives each feature, along the first axis, the mean 0 and the variance 1 on the sample that it was fitted to."""

    centre: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(features, 1))
        self.register_buffer("scale", torch.ones(features, 1))

    def fit(self, sample: Tensor) -> None:
        """Take the means and the spreads of a sample. A feature that never varies there is 0 from then on."""
        spread, self.centre = torch.std_mean(sample.flatten(1), 1, correction=0, keepdim=True)
        self.scale = torch.where(spread > 1e-4, 1 / spread, 0)

    def forward(self, features: Tensor) -> Tensor:
        return (features.flatten(1) - self.centre).mul_(self.scale).clamp_(-_FARTHEST, _FARTHEST).view_as(features)


class PairNetwork(nn.Module):
    """Gives each channel four numbers a, b, c and d, with weights that all channels and pairs share.

    A choice's logit is prior + exp(a) × merit − exp(b) × harm / 2 + 4c × its share of full power + 4d, and that of
    silence is 0. All four start at 0. No row bears on another.
    """

    def __init__(self, observation: str) -> None:
        super().__init__()
        of_channel, of_pair = CHANNEL_INPUTS[observation], PAIR_INPUTS[observation]
        self.scale_channels, self.scale_pair = Standardise(of_channel), Standardise(of_pair)
        self.embed_channel, self.embed_pair = Dense(of_channel, _WIDTH), Dense(of_pair, _WIDTH)
        self.own, self.summary, self.head = Dense(_WIDTH, _WIDTH), Dense(_WIDTH, _WIDTH), zeroed(_WIDTH, 4)

    def standardised(self, inputs: Inputs) -> Inputs:
        """Return the inputs as `forward` and the critic take them."""
        return inputs._replace(channels=self.scale_channels(inputs.channels), pair=self.scale_pair(inputs.pair))

    def forward(self, inputs: Inputs, config: Config) -> Tensor:
        """Return the logits, [one of `scored_choices`, row]."""
        state = (self.embed_channel(inputs.channels) + self.embed_pair(inputs.pair)[:, None]).relu_()
        a, b, c, d = self.head((self.own(state) + self.summary(state.mean(1))[:, None]).relu_())
        powers = level_powers(config)
        share = a.new_tensor(powers[powers > 0] / powers[0])[:, None, None]
        logits = a.clamp(max=6).exp() * inputs.merit - b.clamp(max=6).exp() / 2 * inputs.harm + 4 * (c * share + d)
        return nn.functional.pad((logits + inputs.prior).flatten(0, 1), (0, 0, 0, int(not powers.all())))


class TeamCritic(nn.Module):
    """Values the rest of an episode from all pairs' rows. Each pair adds amounts for the time and its stocks."""

    def __init__(self, observation: str) -> None:
        super().__init__()
        self.embed = nn.Linear(PAIR_INPUTS[observation] + _CRITICS_OWN_INPUTS, _WIDTH)
        self.own, self.others, self.head = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, 4)
        self.head.weight.data *= 0.1

    @staticmethod
    def features(inputs: Inputs) -> Tensor:
        """Return what it reads of some standardised inputs, [row, feature]."""
        in_use, usual = (inputs.channels[:5] * inputs.stays).sum(1), inputs.channels[3:5].mean(1)
        return torch.cat([inputs.pair, in_use, usual, inputs.can_send, inputs.stocks]).T

    def forward(self, features: Tensor, share_left: Tensor) -> Tensor:
        """Return the values [...], given features [..., pair, feature] and the share of slots left."""
        state = self.embed(features).relu()
        parts = self.head((self.own(state) + self.others(state.mean(-2, keepdim=True))).relu())
        own: Tensor = (
            parts[..., 0] + parts[..., 1] * share_left[..., None] + (parts[..., 2:] * features[..., -2:]).sum(-1)
        )
        return own.sum(-1) / math.sqrt(own.shape[-1])
