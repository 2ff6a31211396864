"""Estimates of what two waiting pairs would lose by sharing a channel, at the powers that each would use alone."""

from typing import NamedTuple

import torch
from torch import Tensor

LOSS_SCALES = (0.01, 0.05, 0.25)  # of reward
BALANCE_SCALES = (0.03, 0.3)


class Enb(NamedTuple):
    """The cellular links, whose loss to two newcomers is not the sum of their losses to each."""

    sinr: Tensor  # [batch, K, 1]
    worth: Tensor  # [batch, K, 1]: the reward for a nat of rate
    floor: Tensor  # [batch, 1, 1]: the rate in nats under which outage begins
    added: Tensor  # [batch, K, W]: the interference that a pair would add, over what there is
    rate: Tensor  # [batch, K, W]: the rate in nats that a pair would leave


class Contest(NamedTuple):
    """The waiting pairs on each channel. Unless stated, shapes are [batch, K, W]."""

    gain: Tensor  # [batch, K or 1, receiver, transmitter]
    power: Tensor
    heard: Tensor  # noise and interference at the receiver
    sinr: Tensor
    term: Tensor  # what it has to lose: never below 0
    waiting: Tensor  # [batch, W]
    enb: Enb | None  # only a general network looks at the cellular links

    def clashes(self, rivals: Tensor | None = None) -> Tensor:
        """Return [batch, K, W × scale, N] for the N `rivals` on each channel, or for all W pairs."""
        width = self.power.shape[2]
        pairs = torch.arange(width, device=self.power.device)

        def mine(values: Tensor) -> Tensor:
            return values[..., None]

        def theirs(values: Tensor) -> Tensor:
            return (values if rivals is None else values.gather(2, rivals))[:, :, None]

        def from_rivals(gain: Tensor) -> Tensor:
            if rivals is None:
                return gain
            return gain.expand(*self.power.shape, width).gather(3, rivals[:, :, None].expand(-1, -1, width, -1))

        added = from_rivals(self.gain) * theirs(self.power) / mine(self.heard)
        suffered = _loss(mine(self.term), mine(self.sinr), added)
        if rivals is None:
            caused = suffered.transpose(2, 3)
        else:
            added = from_rivals(self.gain.transpose(2, 3)) * mine(self.power) / theirs(self.heard)
            caused = _loss(theirs(self.term), theirs(self.sinr), added)
        others = mine(pairs) != (pairs if rivals is None else rivals[:, :, None])
        others = others * theirs(self.waiting[:, None].expand_as(self.power))
        loss = (suffered + caused) * others
        kinds = [loss / (loss + scale) for scale in LOSS_SCALES]
        if (enb := self.enb) is not None:
            shared = torch.log1p(mine(enb.sinr) / (1 + mine(enb.added) + theirs(enb.added)))
            relief = mine(enb.worth) * (mine(torch.log1p(enb.sinr) - enb.rate) - theirs(enb.rate) + shared)
            floor = mine(enb.floor)
            new_outage = (shared < floor) & (mine(enb.rate) >= floor) & (theirs(enb.rate) >= floor)
            balance = (relief - new_outage.float()) * others - loss
            kinds += [balance / (balance.abs() + scale) for scale in BALANCE_SCALES]
        return torch.stack(kinds, 3).flatten(2, 3)


def _loss(term: Tensor, sinr: Tensor, added: Tensor) -> Tensor:
    """Return what a pair loses of its term when its interference grows by the share `added`."""
    return term * (1 - torch.log1p(sinr / (1 + added)) / (torch.log1p(sinr) + 1e-12))
