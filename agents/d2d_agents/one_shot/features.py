"""From the "full" observation to the network's inputs, for the waiting pairs alone. Nothing here is learned.

Shapes name K channels, D pairs, and the W pairs that still wait to be placed. An *edge* joins a channel to a waiting
pair. A UE's *term* is its part of the objective.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from d2d_agents.tensors import IMPOSSIBLE, linear

# A clash is what two pairs lose by sharing a channel. The network sees it squashed at each of these scales of reward.
LOSS_SCALES = (0.01, 0.05, 0.25)
BALANCE_SCALES = (0.03, 0.3)  # the scales of a clash that also counts the effect on the cellular UE
EDGE_FEATURES = 20  # the inputs of an edge between a channel and a waiting pair
GENERAL_FEATURES = 12  # the further inputs of an edge in a general network
LEVEL_FEATURES = 9  # the inputs of a power level
MAX_CLASHES = 2**26  # the most clashes, K·W² for W waiting pairs, that are kept for one drop
RIVALS = 16  # with more clashes, an edge hears only so many pairs: those likeliest to come to its channel
_SOFT_LIMIT = 8.0  # a general network's inputs are squashed towards this size


class Enb(NamedTuple):
    """The cellular links, whose loss to two newcomers is not the sum of their losses to each."""

    sinr: Tensor  # [batch, K, 1]
    worth: Tensor  # [batch, K, 1]: the reward for a nat of rate
    floor: Tensor  # [batch, 1, 1]: the rate in nats below which a cellular UE is in outage
    added: Tensor  # [batch, K, W]: the interference that a pair would add, over the present noise and interference
    rate: Tensor  # [batch, K, W]: the cellular UE's rate in nats if the pair joined


class Contest(NamedTuple):
    """The waiting pairs on each channel. Unless stated, shapes are [batch, K, W]."""

    gain: Tensor  # [batch, K or 1, receiver, transmitter]
    power: Tensor
    heard: Tensor  # noise and interference at the receiver
    sinr: Tensor
    term: Tensor  # the pair's term of the objective, or 0 if that is negative: the most that the pair can lose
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


class Levels(NamedTuple):
    """The waiting pairs' choices under power caps, as [batch, level, K, W].

    The network weighs channels, each at a pair's best level there, and chooses the level last.
    """

    features: Tensor  # [..., feature]
    lead: Tensor  # the level's bid, less the bid of the best level that sends
    silent: Tensor


class Features(NamedTuple):
    """A batch of graphs with an edge for each of K channels and W waiting pairs."""

    edges: Tensor  # [batch, K, W, feature]
    contest: Contest
    clashes: Tensor | None  # of every two pairs on every channel, unless those are too many
    shortfall: Tensor  # [batch, K, W]: the bid less the pair's best bid
    levels: Levels | None
    pairs: Tensor  # [batch, W]: which pairs these are
    waiting: Tensor  # [batch, W]: 0 for the padding of an observation with fewer waiting pairs than others
    pooling: float = 1.0  # the factor on the sum over a channel's edges

    def hear(self, messages: Tensor, belief: Tensor) -> Tensor:
        """Add up for each edge the `messages` on its channel, weighted by its clashes with their senders."""
        if (clashes := self.clashes) is None:
            rivals = belief.topk(RIVALS, sorted=False).indices
            clashes = self.contest.clashes(rivals)
            messages = messages.gather(2, rivals[..., None].expand(-1, -1, -1, messages.shape[3]))
        # The second form takes half the time, but it rounds differently, and stored agents must choose as they did.
        heard = clashes @ messages if self.contest.enb is None else (messages.mT @ clashes.mT).mT
        return heard.reshape(*belief.shape, -1)

    @property
    def home(self) -> Tensor:
        """[batch, W]: each pair's channel with the highest bid.

        Silence is the same on every channel, so the network offers it on this channel alone.
        """
        return self.shortfall.argmax(1)

    def standard(self, choices: Tensor) -> Tensor:
        """Return choices of shape [batch, W], with the silent ones moved `home`."""
        if self.levels is None:
            return choices
        silent = self.levels.silent.flatten(1, 2).gather(1, choices[:, None]).squeeze(1)
        return torch.where(silent, choices - choices % self.shortfall.shape[1] + self.home, choices)

    def widen(self, scores: Tensor, num_pairs: int) -> Tensor:
        """Spread scores of shape [batch, choice, W] over all D pairs, with `IMPOSSIBLE` for those already placed."""
        wide = scores.new_full((*scores.shape[:2], num_pairs), IMPOSSIBLE)
        scores = scores.masked_fill(self.waiting[:, None] == 0, IMPOSSIBLE)
        return wide.scatter(2, self.pairs[:, None].expand_as(scores), scores)


def unblocked(log_gain: Tensor) -> Tensor:
    """Return observed gains in which blocked links read as weak links, of a kind that training has met.

    A link counts as blocked if it is over 120 dB below the noise, and then reads as 40 dB below the noise.
    """
    return torch.where(log_gain < -3, -1.0, log_gain)


@torch.no_grad()
def extract(observation: Mapping[str, Tensor], general: bool = False, max_clashes: int = MAX_CLASHES) -> Features:
    """Return the features of a batch of observations. `general` adds the inputs that only a general network takes."""
    batch, channels = observation["cellular_to_enb"].shape
    placed = observation["assignment"].unflatten(1, (-1, channels)).sum(1)
    waiting = 1 - placed.sum(1)
    width = max(1, int(waiting.sum(1).max()))
    pairs = waiting.argsort(dim=1, descending=True, stable=True)[:, :width]
    waiting = waiting.gather(1, pairs)

    def columns(block: Tensor) -> Tensor:
        """Keep the waiting pairs along the last axis."""
        index = pairs.view(batch, *[1] * (block.dim() - 2), width)
        return block.gather(-1, index.expand(*block.shape[:-1], width))

    # Flat fading becomes a channel axis of length 1.
    to_enb = observation["pair_to_enb"].reshape(batch, -1, placed.shape[2])
    to_waiting = columns(observation["pair_to_pair"].reshape(*to_enb.shape, -1))
    among = columns(to_waiting.transpose(2, 3))  # [batch, K, receiver, transmitter]
    own, from_cellular = among.diagonal(dim1=2, dim2=3), unblocked(columns(observation["cellular_to_pair"]))
    names = "bids", "bid_pair_utility", "bid_cellular_utility", "bid_pair_power"
    (bid, utility, kept, power), levels = fold([columns(observation[name]) for name in names], channels)
    cellular_utility, cellular_power = (observation[name][:, :channels, None] for name in ("utility", "power"))

    # Received powers in units of the noise: what each receiver hears now, and what a newcomer would add.
    sending = placed * observation["power"][:, None, channels:]
    at_enb = 1 + (sending * linear(to_enb)).sum(2, keepdim=True)
    at_pair = 1 + cellular_power * linear(from_cellular) + (sending[:, :, None] @ linear(to_waiting)).squeeze(2)
    added_at_enb = power * linear(columns(to_enb)) / at_enb
    signal = power * linear(own) / at_pair

    shortfall = bid - bid.amax(1, keepdim=True)
    cellular_loss = cellular_utility - kept
    others_loss = utility - bid - cellular_loss
    load = (sending > 0).sum(2, keepdim=True)
    edges = [
        2 * bid - 1,
        torch.asinh(100 * shortfall) / 2 + 1,
        10 * shortfall.clamp(min=-0.4) + 1,
        2 * utility - 1,
        torch.asinh(50 * (utility - utility.amax(1, keepdim=True))) + 1,
        torch.asinh(100 * cellular_loss) - 1,
        10 * cellular_loss,
        torch.asinh(100 * others_loss) / 2,
        10 * kept - 1,
        10 * cellular_utility - 1,
        torch.log(power + 0.01) + 1,
        torch.log(cellular_power + 0.01),
        torch.log(added_at_enb + 1e-3) / 2,
        torch.log(at_enb),
        torch.log(at_pair),
        torch.log1p(signal) / 2 - 2,
        3 * unblocked(observation["cellular_to_enb"][..., None]),
        3 * from_cellular,
        torch.log1p(load),
        torch.log((waiting.sum(1)[:, None, None] + 1) / channels),
    ]
    enb = None
    if general:
        to_enb = linear(observation["cellular_to_enb"][..., None])
        enb = _enb(cellular_power * to_enb / at_enb, added_at_enb, cellular_utility, kept, waiting)
        edges += [
            torch.asinh(10 * bid),
            torch.asinh(10 * shortfall),
            10 * utility / (torch.log1p(signal) + 1e-3) - 1,  # this input and the next show which objective it is
            10 * enb.worth - 1,
            torch.log1p(enb.sinr) / 2 - 1,
            enb.rate / 2 - 1,
            torch.tanh(enb.rate - enb.floor) * (enb.floor > 0),
            (cellular_utility < 0).float(),
            (kept < 0).float(),
            torch.log(power + 1e-4) / 2 + 1,
            bid.new_tensor(float(levels is not None)),
            bid.new_zeros(()) if levels is None else levels.silent.any(1).float(),
        ]
    inputs = torch.stack(torch.broadcast_tensors(*edges), -1)
    if general:
        inputs = inputs / torch.sqrt(1 + inputs.square() / _SOFT_LIMIT**2)
    contest = Contest(
        gain=linear(among),
        power=power,
        heard=at_pair,
        sinr=signal,
        term=utility.clamp(min=0),
        waiting=waiting,
        enb=enb,
    )
    clashes = contest.clashes() if channels * width**2 <= max_clashes or width <= RIVALS else None
    return Features(
        edges=inputs,
        contest=contest,
        clashes=clashes,
        shortfall=shortfall,
        levels=levels,
        pairs=pairs,
        waiting=waiting,
    )


def _enb(sinr: Tensor, added: Tensor, term: Tensor, kept: Tensor, waiting: Tensor) -> Enb:
    """Return the cellular links, with the worth of their rate and their floor inferred from their terms.

    The observation names neither the objective nor the floor. But the terms show both, as outage makes a term negative.
    """
    rate = torch.log1p(sinr / (1 + added))
    floor = (rate * (kept < 0) * waiting[:, None]).amax((1, 2), keepdim=True)
    worth = torch.where(term > 0, term / (torch.log1p(sinr) + 1e-6), 0.1 / math.log(2))
    return Enb(sinr=sinr, worth=worth, floor=floor, added=added, rate=rate)


def fold(parts: list[Tensor], channels: int) -> tuple[list[Tensor], Levels | None]:
    """Return the four parts of the bids at the best level that sends, as [batch, K, W], and all the levels if any."""
    if parts[0].shape[1] == channels:
        return parts, None
    bid, term, kept, power = parts = [part.unflatten(1, (-1, channels)) for part in parts]
    capped = (torch.arange(bid.shape[1], device=bid.device) > 0)[:, None, None]
    silent = capped & (power == 0)
    best = bid.masked_fill(silent, -torch.inf).argmax(1, keepdim=True)
    best_bid, best_term, best_kept, best_power = folded = [part.gather(1, best) for part in parts]
    lead = bid - best_bid
    features = [
        torch.asinh(100 * lead) / 2,
        torch.asinh(10 * lead),
        torch.asinh(10 * (term - best_term)),
        torch.asinh(30 * (kept - best_kept)),
        torch.log((power + 1e-3) / (best_power + 1e-3)) / 2,
        torch.log(power + 1e-3) / 2 + 1,
        (capped & (power >= power[:, :1])).float(),  # the cap does not bind
        capped.float(),
        silent.float(),
    ]
    levels = Levels(features=torch.stack(torch.broadcast_tensors(*features), -1), lead=lead, silent=silent)
    return [part.squeeze(1) for part in folded], levels
