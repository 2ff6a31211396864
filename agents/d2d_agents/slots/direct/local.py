"""The network that each pair runs on its row of the "local" observation, which has no running means."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.direct.layers import Block, Dense, Scores, SlotNetwork, clock, linear, zeroed
from d2d_gym import Config, observation_fields
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import GAIN_FLOOR

_SCALARS = "last_rate", "charge", "pace", "slots_left"


@functools.lru_cache(maxsize=16)
def row_fields(width: int, caps: int) -> dict[str, slice] | None:
    """Return the fields of "local" rows with `width` numbers and `caps` power caps, or None if no such rows exist."""
    channels, rest = divmod(width - len(_SCALARS), 4 + caps)
    if rest or channels < 1:
        return None
    return observation_fields(Config(num_channels=channels, power_caps_w=tuple(0.1 / 2**i for i in range(caps))))


class LocalNetwork(SlotNetwork):
    """Compares the channels in one row of the "local" observation. No row bears on another."""

    def __init__(self, caps: Sequence[float], width: int = 32, rounds: int = 2) -> None:
        super().__init__(caps, width, num_steady=3)
        self.size["rounds"] = rounds
        self.embed = nn.Sequential(Dense(7 + len(caps) + len(_SCALARS), width), nn.ReLU(), Dense(width, width))
        self.blocks = nn.ModuleList(Block(width) for _ in range(rounds))
        self.head = zeroed(width, len(self.sending))

    @staticmethod
    def rows(observation: Array) -> Tensor:
        """Return the rows of one observation or a batch."""
        return torch.from_numpy(np.array(observation, np.float32, ndmin=2)).flatten(0, -2)

    def forward(self, rows: Tensor) -> Scores:
        """Score the choices of each row."""
        columns, fields = rows.T[:, None], row_fields(rows.shape[1], len(self.caps)) or {}
        own, heard, to_enb = (
            columns[fields[name]].clamp(GAIN_FLOOR) for name in ("own_gain", "interference", "enb_gain")
        )
        last = columns[fields["last_choice"]].unflatten(0, (-1, len(own)))
        rate, charge, pace, share_left = (columns[fields[name].start] for name in _SCALARS)
        seen = [4 * own - 4.5, 6 * heard - 3.5, 4 * to_enb - 2.5, torch.log1p(0.2 * linear(own - heard)) / 2 - 1]
        seen += [8 * (heard - heard.mean(0)), 4 * (own - own.mean(0)), *2 * last]
        seen += [3 * rate - 1, 2 * charge.clamp(max=1.5) - 1, *clock(pace, share_left)]
        state = self.embed(inputs := torch.stack(torch.broadcast_tensors(*seen)))
        for block in self.blocks:
            state = block(state, state.amax(1, keepdim=True))
        steady = torch.cat([2 * last.sum(0, keepdim=True), inputs[-2:]])
        return Scores(
            logits=self.logits(4 * self.head(state), pace), state=state, steady=steady, pace=pace, share_left=share_left
        )
