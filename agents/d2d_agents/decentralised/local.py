"""The network that each pair runs on its own measurements."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.direct.agent import SHIPPED_IDS, DirectAgent
from d2d_agents.slots.direct.layers import Block, Dense, SlotNetwork, Thought, clock, linear, zeroed
from d2d_agents.storage import register_kind
from d2d_gym.support.arrays import Array

SCALARS = 4


class LocalNetwork(SlotNetwork):
    """Compares the channels in one row of the "local" observation. No row bears on another."""

    def __init__(self, caps: Sequence[float], width: int = 32, rounds: int = 2) -> None:
        super().__init__(caps, width, num_steady=3)
        self.size["rounds"] = rounds
        self.embed = nn.Sequential(Dense(7 + len(caps) + SCALARS, width), nn.ReLU(), Dense(width, width))
        self.blocks = nn.ModuleList(Block(width) for _ in range(rounds))
        self.head = zeroed(width, len(self.sending))

    def rows(self, observation: Array) -> Tensor:
        """Return the rows of one observation or a batch."""
        return torch.from_numpy(np.array(observation, np.float32, ndmin=2)).flatten(0, -2)

    def forward(self, rows: Tensor) -> Thought:
        """Score the choices of each row."""
        columns = rows.T[:, None]
        blocks = columns[:-SCALARS].unflatten(0, (4 + len(self.caps), -1))
        rate, charge, pace, share_left = columns[-SCALARS:]
        own, heard, to_enb = blocks[:3]
        seen = [4 * own - 4.5, 6 * heard - 3.5, 4 * to_enb - 2.5, torch.log1p(0.2 * linear(own - heard)) / 2 - 1]
        seen += [8 * (heard - heard.mean(0)), 4 * (own - own.mean(0)), *2 * blocks[3:]]
        seen += [3 * rate - 1, 2 * charge.clamp(max=1.5) - 1, *clock(pace, share_left)]
        state = self.embed(inputs := torch.stack(torch.broadcast_tensors(*seen)))
        for block in self.blocks:
            state = block(state, state.amax(1, keepdim=True))
        steady = torch.cat([2 * blocks[3:].sum(0, keepdim=True), inputs[-2:]])
        return Thought(self.logits(4 * self.head(state), pace), state, steady, pace, share_left)


@register_kind
class LocalAgent(DirectAgent):
    """Each pair on its own. `predict` also takes one row, as the PettingZoo env shows it to a pair."""

    KIND, NETWORK, OBSERVATION = "local", LocalNetwork, "local"
    WEIGHTS: ClassVar[Mapping[str, str]] = {f"{env_id}/local": f"{env_id}-local" for env_id in SHIPPED_IDS}

    def _action_shape(self, observation: Any) -> tuple[int, ...]:
        if isinstance(observation, Mapping) or not np.ndim(observation):
            raise self._refusal(f"a {type(observation).__name__} instead of rows")
        blocks = np.asarray(observation)[..., :-SCALARS]
        channels, rest = divmod(blocks.shape[-1], 4 + len(self.network.caps))
        flags = (blocks == 0) | (blocks == 1)  # the last choice, and nothing else, is made of these
        if rest or not channels or not flags[..., 3 * channels :].all() or flags[..., 3 * channels - 1].all():
            raise self._refusal("rows of another layout")
        return blocks.shape[:-1]
