"""The agents of the "local" observation, which has no running means. PPO trained them, and no recipe makes more."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.direct.agent import SHIPPED_IDS, DirectAgent
from d2d_agents.slots.direct.layers import Block, Dense, SlotNetwork, Thought, clock, linear, zeroed
from d2d_agents.storage import register_kind
from d2d_gym import Config, observation_fields
from d2d_gym.support.arrays import Array

_SCALARS = "last_rate", "charge", "pace", "slots_left"
_FLOOR = -1.0  # 40 dB under the noise: weaker gains, and those of exactly 0, all count as this


@functools.lru_cache(maxsize=16)
def _fields(width: int, caps: int) -> dict[str, slice] | None:
    """Return the fields of the "local" rows that are so wide with so many caps, if there are any."""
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

    def rows(self, observation: Array) -> Tensor:
        """Return the rows of one observation or a batch."""
        return torch.from_numpy(np.array(observation, np.float32, ndmin=2)).flatten(0, -2)

    def forward(self, rows: Tensor) -> Thought:
        """Score the choices of each row."""
        columns, fields = rows.T[:, None], _fields(rows.shape[1], len(self.caps)) or {}
        own, heard, to_enb = (columns[fields[name]].clamp(_FLOOR) for name in ("own_gain", "interference", "enb_gain"))
        last = columns[fields["last_choice"]].unflatten(0, (-1, len(own)))
        rate, charge, pace, share_left = (columns[fields[name].start] for name in _SCALARS)
        seen = [4 * own - 4.5, 6 * heard - 3.5, 4 * to_enb - 2.5, torch.log1p(0.2 * linear(own - heard)) / 2 - 1]
        seen += [8 * (heard - heard.mean(0)), 4 * (own - own.mean(0)), *2 * last]
        seen += [3 * rate - 1, 2 * charge.clamp(max=1.5) - 1, *clock(pace, share_left)]
        state = self.embed(inputs := torch.stack(torch.broadcast_tensors(*seen)))
        for block in self.blocks:
            state = block(state, state.amax(1, keepdim=True))
        steady = torch.cat([2 * last.sum(0, keepdim=True), inputs[-2:]])
        return Thought(self.logits(4 * self.head(state), pace), state, steady, pace, share_left)


@register_kind
class LocalAgent(DirectAgent):
    """Each pair on its own. `predict` also takes one row, as the PettingZoo env shows it to a pair."""

    KIND, NETWORK, OBSERVATION = "local", LocalNetwork, "local"
    WEIGHTS: ClassVar[Mapping[str, str]] = {f"{env_id}/local": f"{env_id}-local" for env_id in SHIPPED_IDS}

    def _action_shape(self, observation: Any) -> tuple[int, ...]:
        if isinstance(observation, Mapping) or not np.ndim(observation):
            raise self._refusal(f"a {type(observation).__name__} instead of rows")
        rows = np.asarray(observation)
        fields = _fields(rows.shape[-1], len(self.network.caps))
        flags = (rows == 0) | (rows == 1)  # the last choice, and nothing else, is made of these
        if not fields or not flags[..., fields["last_choice"]].all() or flags[..., fields["enb_gain"].stop - 1].all():
            raise self._refusal("rows of another layout")
        return rows.shape[:-1]
