"""From the "full" observation to the network's inputs, for the waiting pairs alone. Nothing here is learned."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from d2d_gym.toolkit import GAIN_UNIT_DB

EDGE_FEATURES = 20
IMPOSSIBLE = -1e8
CLASH_SCALES = (0.01, 0.05, 0.25)  # of reward


class Features(NamedTuple):
    """A batch of graphs with an edge for each of K channels and W waiting pairs."""

    edges: Tensor  # [batch, K, W, feature]
    clashes: Tensor  # [batch, K, W × scale, W]: from 0 to 1, how much two pairs would lose by sharing the channel
    shortfall: Tensor  # [batch, K, W]: the bid less the pair's best bid
    pairs: Tensor  # [batch, W]: which pairs these are
    waiting: Tensor  # [batch, W]: 0 for the padding of an observation with fewer waiting pairs than others

    def widen(self, scores: Tensor, num_pairs: int) -> Tensor:
        """Spread scores of shape [batch, K, W] over all D pairs, with `IMPOSSIBLE` for those already placed."""
        wide = scores.new_full((*scores.shape[:2], num_pairs), IMPOSSIBLE)
        scores = scores.masked_fill(self.waiting[:, None] == 0, IMPOSSIBLE)
        return wide.scatter(2, self.pairs[:, None].expand_as(scores), scores)


@torch.no_grad()
def extract(observation: Mapping[str, Tensor]) -> Features:
    """Return the features of a batch of observations."""
    placed = observation["assignment"]
    batch, channels, _ = placed.shape
    waiting = 1 - placed.sum(1)
    width = max(1, int(waiting.sum(1).max()))
    pairs = waiting.argsort(dim=1, descending=True, stable=True)[:, :width]
    waiting = waiting.gather(1, pairs)

    def columns(block: Tensor) -> Tensor:
        """Keep the waiting pairs along the last axis."""
        index = pairs.view(batch, *[1] * (block.dim() - 2), width)
        return block.gather(-1, index.expand(*block.shape[:-1], width))

    def linear(log_gain: Tensor) -> Tensor:
        return torch.exp(log_gain.clamp(-4, 4) * (GAIN_UNIT_DB / 10 * math.log(10)))

    # Flat fading becomes a channel axis of length 1.
    to_enb = observation["pair_to_enb"].reshape(batch, -1, placed.shape[2])
    to_waiting = columns(observation["pair_to_pair"].reshape(*to_enb.shape, -1))
    among = columns(to_waiting.transpose(2, 3))  # [batch, K, receiver, transmitter]
    own, from_cellular = among.diagonal(dim1=2, dim2=3), columns(observation["cellular_to_pair"])
    bid, utility, kept, power = (
        columns(observation[name]) for name in ("bids", "bid_pair_utility", "bid_cellular_utility", "bid_pair_power")
    )
    cellular_utility, cellular_power = (observation[name][:, :channels, None] for name in ("utility", "power"))

    # Received powers in units of the noise: what each receiver hears now, and what a newcomer would add.
    sending = placed * observation["power"][:, None, channels:]
    at_enb = 1 + (sending * linear(to_enb)).sum(2, keepdim=True)
    at_pair = 1 + cellular_power * linear(from_cellular) + (sending[:, :, None] @ linear(to_waiting)).squeeze(2)
    added_at_enb = power * linear(columns(to_enb)) / at_enb
    signal = power * linear(own) / at_pair
    added = linear(among) * power[:, :, None] / at_pair[..., None]
    share_kept = torch.log1p(signal[..., None] / (1 + added)) / (torch.log1p(signal[..., None]) + 1e-12)
    loss = utility[..., None] * (1 - share_kept)
    others = (1 - torch.eye(width, device=bid.device)) * waiting[:, None, None]
    loss = ((loss + loss.transpose(2, 3)) * others)[:, :, :, None]
    clashes = (loss / (loss + loss.new_tensor(CLASH_SCALES)[:, None])).flatten(2, 3)

    shortfall = bid - bid.amax(1, keepdim=True)
    cellular_loss = cellular_utility - kept
    others_loss = utility - bid - cellular_loss
    load = placed.sum(2, keepdim=True)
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
        3 * observation["cellular_to_enb"][..., None],
        3 * from_cellular,
        torch.log1p(load),
        torch.log((waiting.sum(1)[:, None, None] + 1) / channels),
    ]
    return Features(torch.stack(torch.broadcast_tensors(*edges), -1), clashes, shortfall, pairs, waiting)
