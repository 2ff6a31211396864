"""Power caps. The network weighs channels, each at a pair's best level there, and chooses the level last."""

from typing import NamedTuple

import torch
from torch import Tensor

LEVEL_FEATURES = 9


class Levels(NamedTuple):
    """The waiting pairs' choices, as [batch, level, K, W]."""

    features: Tensor  # [..., feature]
    lead: Tensor  # the bid, less that of the best level that sends
    silent: Tensor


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
    levels = Levels(torch.stack(torch.broadcast_tensors(*features), -1), lead, silent)
    return [part.squeeze(1) for part in folded], levels
