"""The network at the eNB, which sees every link."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.direct.layers import Block, Dense, Scores, SlotNetwork, clock, linear, zeroed
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import BLOCKS

USUAL_LOG_GAINS = (5.6, 5.0, 5.6, 10.4)  # cellular to eNB and to pair, pair to eNB and to itself
# A row holds four gains, their means, two sums of means and three more numbers, and then the gain from each pair.
_CENTRES = (*USUAL_LOG_GAINS, *USUAL_LOG_GAINS, 6.0, 6.0)
_GAINS = 10  # the gains, means and sums at the start of a row
_FIELDS = 13  # all numbers before the gains from each pair
_MAX_LINKS = 2**24  # in one batch, which limits its memory
# The lowest gain, in nats relative to the usual gain. Training hardly meets a weaker link, so blocked links read as it.
LOWEST = -6.0


def cut_into_rows(observation: Mapping[str, Array], trust: float) -> Tensor:
    """Return "csi" observations as one row of shape [K, field] for each pair.

    The gains in a row are `trust` × the reported gains + (1 − `trust`) × the mean gains.
    """
    channels, pairs = np.shape(observation["last_channel"])[-2:]
    count = np.size(observation["slots_left"])
    if count * channels * pairs**2 > _MAX_LINKS:
        raise ValueError(
            f"The network needs envs × num_channels × num_pairs² of at most {_MAX_LINKS:,}, "
            f"got {count} × {channels} × {pairs}²"
        )

    def field(name: str, *last_axes: int) -> Tensor:
        return torch.tensor(observation[name], dtype=torch.float32).view(count, -1, *last_axes)

    shapes = dict(zip(BLOCKS, [(1,), (pairs,), (pairs,), (pairs, pairs)], strict=True))
    means = [linear(field(f"mean_{name}", *shape)) for name, shape in shapes.items()]
    gains = [mean.lerp(linear(field(name, *shapes[name])), trust) for name, mean in zip(BLOCKS, means, strict=True)]
    others = 1 - torch.eye(pairs)
    columns = [x for *blocks, among in (gains, means) for x in (*blocks, among.diagonal(dim1=2, dim2=3))]
    columns += [1 + (means[3] * others).sum(axis) / pairs for axis in (2, 3)]
    columns += [field("last_channel", pairs), field("pace", pairs), field("slots_left", 1)]
    rows = torch.empty(count, pairs, channels, _FIELDS + pairs)
    rows[..., :_FIELDS] = torch.stack(torch.broadcast_tensors(*columns)).permute(1, 3, 2, 0)
    rows[..., _FIELDS:] = (gains[3] * others).permute(0, 3, 1, 2)
    return rows.flatten(0, 1)


class _Links(NamedTuple):
    """Gains as SNRs at the circuit power, which is also the unit of power here."""

    cellular: Tensor
    from_cellular: Tensor
    to_enb: Tensor
    own: Tensor
    among: Tensor  # [transmitter, channel, receiver, batch]


class CentralNetwork(SlotNetwork):
    """Passes messages between the pairs for a fixed number of `rounds`, each of which revises their beliefs.

    A round's messages are Shannon rates: what each choice would give its pair and take from the others, if the others
    followed their beliefs. The network does not play the power game. The powers, the worth of a rate and the price of
    charge are learned.
    """

    def __init__(self, caps: Sequence[float], trust: float, width: int = 24, rounds: int = 4) -> None:
        super().__init__(caps, width, _FIELDS - 4)
        self.size |= {"trust": float(trust), "rounds": rounds}
        levels = len(self.sending)
        self.embed = nn.Sequential(Dense(_FIELDS, width), nn.ReLU(), Dense(width, width))
        self.blocks = nn.ModuleList(Block(width, 3 * levels + 3) for _ in range(rounds))
        self.start = zeroed(width, levels)
        self.head = zeroed(width, levels)
        self.price = zeroed(width + 1, 1)
        self.response = nn.Parameter(torch.tensor([-0.25, 0.0, 0.1]))
        self.mixing = nn.Parameter(torch.full((rounds, 2), 0.25))

    def rows(self, observation: Mapping[str, Array]) -> Tensor:
        """Return the rows of one observation or a batch."""
        return cut_into_rows(observation, self.size["trust"])

    def forward(self, rows: Tensor) -> Scores:
        """Score the choices of each row. The rows of a slot stand together."""
        fields = rows.unflatten(0, (-1, rows.shape[2] - _FIELDS)).permute(3, 2, 1, 0).contiguous()
        links = _Links(
            cellular=fields[0, :, :1],
            from_cellular=fields[1],
            to_enb=fields[2],
            own=fields[3],
            among=fields[_FIELDS:],
        )
        last, pace, share_left = fields[_GAINS:_FIELDS]
        log_gains = (fields[:_GAINS].log() - fields.new_tensor(_CENTRES)[:, None, None, None]).clamp(min=LOWEST) / 2
        inputs = torch.cat([log_gains, torch.stack([2 * last, *clock(pace, share_left)])])
        state, pace = self.embed(inputs), pace[0]
        price = self.price(torch.cat([state.mean(1, keepdim=True), 4 * inputs[-2:-1, :1]]))
        price = nn.functional.softplus(price) * (pace < 1)
        scores = 4 * self.start(state) - 2 * price
        heard = 1 + 0.1 * links.to_enb.mean(1, keepdim=True), 1 + 0.3 * links.from_cellular
        for block, memory, sharpness in zip(
            self.blocks, 2 * self.mixing[:, 0], (4 * self.mixing[:, 1]).exp(), strict=True
        ):
            belief = self._belief(scores) * (pace > 0)
            power, gained, taken, spoiled, heard = self._messages(links, belief, *heard)
            lead = gained - taken - spoiled - price * (1 + power)
            more = torch.stack([2 * belief.sum(0), power[0].log() + 1, lead[0] - lead[0].mean(0)])
            state = block(state, state.mean(1, keepdim=True), gained / 2 - 1, taken, spoiled, more)
            scores = memory * scores + sharpness * (lead + self.head(state) / 2)
        return Scores(
            logits=self.logits(scores, pace), state=state, steady=inputs[4:], pace=pace, share_left=share_left[0]
        )

    def _belief(self, scores: Tensor) -> Tensor:
        """Return the probability of each choice that sends."""
        flat = scores.flatten(0, 1)
        if 0 in self.caps:
            return torch.cat([flat, torch.zeros_like(flat[:1])]).softmax(0)[:-1].view_as(scores)
        return flat.softmax(0).view_as(scores)

    def _messages(
        self, links: _Links, belief: Tensor, at_enb: Tensor, at_pair: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, tuple[Tensor, Tensor]]:
        """Return each choice's power, gain and costs to pairs and to the cellular UE, and what receivers now hear."""
        slope, offset, thrift = self.response

        def respond(sinr: Tensor) -> Tensor:
            return torch.exp(offset + slope * torch.log(sinr + 0.02))

        def worth(power: Tensor) -> Tensor:
            return torch.exp(-3 * thrift * torch.log(1 + power))

        power, cellular_power = self.capped(respond(links.own / at_pair)), respond(links.cellular / at_enb)
        there, sent = belief.sum(0), (belief * power).sum(0)
        usual = sent / (there + 1e-6)
        spilled, to_enb = sent.transpose(0, 1)[:, :, None] * links.among, sent * links.to_enb
        at_pair, at_enb = 1 + cellular_power * links.from_cellular + spilled.sum(0), 1 + to_enb.sum(1, keepdim=True)
        gained = worth(power) * torch.log(1 + power * (links.own / at_pair))
        with torch.no_grad():  # by far the largest tensors
            losses = _loss(usual * links.own, at_pair - spilled, power.transpose(1, 2)[:, :, :, None] * links.among)
        taken = (losses * (there * worth(usual))).sum(3).transpose(1, 2)
        spoiled = worth(cellular_power) * _loss(cellular_power * links.cellular, at_enb - to_enb, power * links.to_enb)
        return power, gained, taken, spoiled, (at_enb, at_pair)


def _loss(signal: Tensor, heard: Tensor, added: Tensor) -> Tensor:
    """Return the rate in nats that a link loses when it hears more."""
    heard = heard.clamp(min=1)
    return (added / (added + (heard + signal))).mul(signal / heard).add_(1).log()
