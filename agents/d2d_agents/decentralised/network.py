"""The network that each pair runs on its own row, what it reads there, and the critic that trains it.

Arrays have the rows on their last axis.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.direct.layers import Dense, zeroed
from d2d_baselines.toolkit import level_powers, work_out
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints
from d2d_gym.toolkit import RATE_UNIT

CHANNEL_FEATURES, PAIR_FEATURES = 11, 13
_SHARPNESS, _WORTH_TO_STAY, _WORTH_TO_START, _MOST_WORTH = 8.0, 3.5, 7.3, 6.0
_WIDTH = 32
_FARTHEST = 5.0  # standard deviations: an input beyond counts as this


class Inputs(NamedTuple):
    """N rows, with K channels and L power levels that send.

    Under an objective over the episode, `rate` grows with the rate on offer over the pair's mean so far, and `harm` is
    higher for a start than for staying on. The untrained network is then a soft `backoff_rule`. Without that start PPO
    stalls, as listening pays only once the others take turns, and taking turns only once they listen.
    """

    channels: Tensor  # (CHANNEL_FEATURES, K, N)
    pair: Tensor  # (PAIR_FEATURES, N)
    rate: Tensor  # (L, K, N): the likely rate, in bit/s/Hz
    harm: Tensor  # (L, K, N): log₂(1 + the likely SNR at the eNB)
    stays: Tensor  # (K, N): 1 for the channel that it last sent on, if it did
    stocks: Tensor  # (2, N): the share of its payload left, and its charge over the episode's slots, up to 2
    can_send: Tensor  # (1, N): 1 while it has charge and any payload left


def inputs_of(rows: Array, config: Config, dynamics: Dynamics) -> Inputs:
    """Return the inputs for rows of the "local_history" observation, of shape (N, width)."""
    seen, powers = work_out(rows, config, dynamics), level_powers(config).astype(np.float32)
    heard, quietest, share_left = seen["mean_interference"], seen["quietest"], seen["slots_left"]
    rate, harm = (np.log2(1 + powers[powers > 0, None, None] * seen[name]) for name in ("likely_sinr", "likely_enb"))
    stays, ones = seen["stays"] * seen["sent"], np.ones_like(share_left)
    channels = [
        seen["own_gain"] - seen["usual_own"],
        seen["enb_gain"] - seen["usual_enb"],
        np.arcsinh((seen["interference"] - heard) / 2),
        np.log1p(heard - quietest),
        np.log(rate[0] + 0.05),
        harm[0],
        rate[0] - rate[0].max(0),
        np.exp(-2 * abs(seen["mean_own_gain"] + np.log2(powers[0]) - heard)),  # 1 where it hears its own vehicle
        np.linspace(0, 1, len(heard), dtype=np.float32)[:, None] * ones,  # lets the pairs agree on the channels' roles
        stays,
        heard,
    ]
    pair = [
        *(seen[name] for name in ("usual_own", "usual_enb", "quietest", "sent", "pace")),
        np.log(seen["usual_rate"] + 0.05),
        np.sqrt(seen["last_rate"]),
        np.sqrt(seen["mean_rate"]),
        share_left,
        np.log(share_left + 0.01),  # tells the last slots apart
        np.exp(10 * (share_left - 1)),  # and the first, whose means are rough
        np.log(seen.get("load", ones) + 0.01),
        np.log(seen.get("payload", ones) + 0.5),
    ]
    if dynamics.objective_over == "episode":
        so_far = RATE_UNIT * seen["episode_rate"] + 1 / (1 + (1 - share_left) * dynamics.num_slots)
        sinr = powers[powers > 0, None, None] * seen["likely_own"] * np.exp2(-seen["interference"])
        worth = np.log2(1 + sinr / 10 ** (config.snr_gap_db / 10)) / so_far
        pair[-2:] = np.log(worth[0].max(0, keepdims=True) + 0.5), np.log(so_far)  # in place of a payload's two
        rate = _SHARPNESS * np.log1p(np.minimum(worth, _MOST_WORTH))
        harm += 2 * _SHARPNESS * np.log1p(np.where(stays > 0, _WORTH_TO_STAY, _WORTH_TO_START))
    payload_left = seen.get("payload_left", ones)
    can_send = (seen["pace"] > 0) & (payload_left > 0)
    stocks = np.concatenate([payload_left, np.minimum(seen["charge"], 2)])
    arrays = np.stack(channels), np.concatenate(pair), rate, harm, stays, stocks, can_send
    return Inputs(*(torch.from_numpy(np.ascontiguousarray(array, np.float32)) for array in arrays))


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

    A choice's logit is exp(a) × likely rate − exp(b) × harm / 2 + 4c × its share of full power + 4d, and that of
    silence is 0. All four start at 0. No row bears on another.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scale_channels, self.scale_pair = Standardise(CHANNEL_FEATURES), Standardise(PAIR_FEATURES)
        self.embed_channel, self.embed_pair = Dense(CHANNEL_FEATURES, _WIDTH), Dense(PAIR_FEATURES, _WIDTH)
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
        logits = a.clamp(max=6).exp() * inputs.rate - b.clamp(max=6).exp() / 2 * inputs.harm + 4 * (c * share + d)
        return nn.functional.pad(logits.flatten(0, 1), (0, 0, 0, int(not powers.all())))


class TeamCritic(nn.Module):
    """Values the rest of an episode from all pairs' rows. Each pair adds amounts for the time and its stocks."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(PAIR_FEATURES + 10, _WIDTH)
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
