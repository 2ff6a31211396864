"""The network's inputs for link scheduling, where each pair sends at a fixed power or is silent.

Silence counts as one more channel, so a pair's belief also says whether it will send. Every receiver hears many
senders, and losses to single rivals then say little. So the clashes follow the interference that the beliefs imply.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from d2d_agents.tensors import IMPOSSIBLE, linear
from d2d_gym import Config
from d2d_gym.toolkit import objective_of

LINK_FEATURES = 11  # the inputs of an edge between a choice and a waiting link
_MAX_LINKS = 2**24  # limits the memory
_NEEDS = "cellular_ues=False, a fixed_power_w, power_caps_w=(0,) and the sum rate as its objective"


def check_links(config: Config) -> None:
    """Refuse a setting that is not link scheduling."""
    on_or_off = not config.cellular_ues and config.fixed_power_w and config.power_caps_w == (0,)
    if not on_or_off or not objective_of(config).is_sum_rate:
        raise ValueError(f"The network for links only switches them on or off, so it needs {_NEEDS}")
    if (links := config.num_channels * config.num_pairs**2) > _MAX_LINKS:
        raise ValueError(f"The network needs num_channels × num_pairs² of at most {_MAX_LINKS:,}, got {links:,}")


class LinkFeatures:
    """A batch of graphs with an edge for each of the D pairs and each of K channels and silence."""

    @torch.no_grad()
    def __init__(self, observation: Mapping[str, Tensor]) -> None:
        batch, channels, pairs = observation["cellular_to_pair"].shape
        if observation["bids"].shape[1] != 2 * channels or observation["power"][:, :channels].any():
            raise ValueError(f"The network for links needs an env with {_NEEDS}")
        self._placed = observation["assignment"][:, :channels]
        self.waiting = 1 - observation["assignment"].sum(1)
        self.pairs = torch.arange(pairs, device=self.waiting.device).expand(batch, -1)
        self.pooling = 1 / pairs  # a mean, so that the weights fit any number of links
        power = observation["bid_pair_power"].amax((1, 2))[:, None, None, None]
        received = power * linear(observation["pair_to_pair"].reshape(batch, -1, pairs, pairs))  # [from, to]
        own = received.diagonal(dim1=2, dim2=3)
        self._cross = received * (1 - torch.eye(pairs, device=own.device))

        # No observation names the SNR gap, but the highest term on offer shows it.
        bid, nats = (observation[name][:, :channels] * 10 * math.log(2) for name in ("bids", "bid_pair_utility"))
        top = nats.flatten(1).argmax(1, keepdim=True)
        top_nats, top_sinr = (x.flatten(1).gather(1, top) for x in (nats, own / self._heard(self._placed)))
        self._signal = own * (torch.expm1(top_nats) / top_sinr).nan_to_num(1.0).clamp(max=1)[..., None]

        few, many = (self._gains(self._placed + share * self.waiting[:, None])[0] for share in (0.1, 0.5 / channels))
        edges = torch.cat([few[..., :5], many[..., :4], torch.asinh(bid)[..., None] / 2], -1)
        silence = torch.cat([edges.mean(1, keepdim=True), edges.new_ones(batch, 1, pairs, 1)], -1)
        self.edges = torch.cat([torch.nn.functional.pad(edges, (0, 1), value=-1.0), silence], 1)
        self.shortfall = edges.new_zeros(batch, channels + 1, pairs)

    def _heard(self, sending: Tensor) -> Tensor:
        return 1 + (sending[:, :, None] @ self._cross).squeeze(2)

    def _gains(self, sending: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what each pair would gain and cost if the other pairs sent with the probabilities in `sending`.

        The first result has eight features for each edge. The other two are [batch, K, from, to]: the sender's share of
        each receiver's interference, and the rate that the sender would take from that receiver, squashed to below 1.
        """
        heard = self._heard(sending)
        signal, others = self._signal[:, :, None], (heard[:, :, None] - sending[..., None] * self._cross).clamp(min=1)
        share = self._cross / (self._cross + others)
        taken = torch.log1p(signal / others * self._cross / (self._cross + others + signal))
        gained, cost = torch.log1p(self._signal / heard), (taken @ sending[..., None]).squeeze(3)
        loudest, worst = (share * sending[..., None]).amax(2), (taken * sending[:, :, None]).amax(3)
        lead, relative = gained - cost, (gained - cost) / (gained + cost + 1e-6)
        features = [
            gained.asinh(),
            cost.asinh(),
            lead.asinh(),
            2 * relative,
            2 / heard.sqrt(),
            worst.asinh(),
            loudest,
            torch.tanh(4 * lead),
        ]
        return torch.stack(features, -1), share, taken / (1 + taken)

    def hear(self, messages: Tensor, belief: Tensor) -> Tensor:
        """Return each edge's features from `_gains`, and the `messages` of the pairs that it suffers from and harms."""
        with torch.no_grad():
            gains, share, taken = self._gains(self._placed + belief[:, :-1])
        heard = torch.cat([gains, share.mT @ messages[:, :-1], taken @ messages[:, :-1]], -1)
        return torch.cat([heard, heard.mean(1, keepdim=True)], 1)

    def standard(self, choices: Tensor) -> Tensor:
        """Return the edge of each choice, or -100, which the loss ignores, for a pair that is placed."""
        return choices.clamp(max=self._placed.shape[1]).masked_fill(self.waiting == 0, -100)

    def widen(self, scores: Tensor, num_pairs: int) -> Tensor:
        """Return a score for each choice. Silence is offered on the first channel alone."""
        wide = torch.nn.functional.pad(scores, (0, 0, 0, scores.shape[1] - 2), value=IMPOSSIBLE)
        return wide.masked_fill(self.waiting[:, None] == 0, IMPOSSIBLE)
