"""The parts that the central network and the local network share.

Tensors are [feature or level, channel, pair, batch]. With the batch last, sums over the short axes stay vectorised.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from d2d_agents import tensors


class Scores(NamedTuple):
    """A network's output for some rows. Only the critic reads the fields after `logits`."""

    logits: Tensor  # [row, choice]
    state: Tensor
    steady: Tensor  # the inputs that say most about later slots
    pace: Tensor
    share_left: Tensor


def linear(log_gain: Tensor) -> Tensor:
    """Return an observed gain as a ratio, within what single precision can multiply."""
    return tensors.linear(log_gain, -2, 2.5)


class Dense(nn.Linear):
    """A linear layer along the first axis."""

    def forward(self, input: Tensor) -> Tensor:
        return torch.addmm(self.bias[:, None], self.weight, input.flatten(1)).view(len(self.bias), *input.shape[1:])


def zeroed(inputs: int, outputs: int) -> Dense:
    """Return a layer that starts by giving 0."""
    layer = Dense(inputs, outputs)
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


class Block(nn.Module):
    """Updates the state of each (channel, pair) from itself, its `news` and the pair's summary of all channels."""

    def __init__(self, width: int, news: int = 0) -> None:
        super().__init__()
        self.own = Dense(width + news, width)
        self.summary = Dense(width, width)

    def forward(self, state: Tensor, summary: Tensor, *news: Tensor) -> Tensor:
        return state + torch.relu(self.own(torch.cat([state, *news])) + self.summary(summary))


class SlotNetwork(nn.Module, abc.ABC):
    """Scores each pair's choices, with weights that all channels and pairs share.

    `caps` are the power caps in units of the circuit power. `size` holds the arguments that rebuild the network.
    """

    def __init__(self, caps: Sequence[float], width: int, num_steady: int) -> None:
        super().__init__()
        self.caps = [float(cap) for cap in caps]
        self.width = width
        self.num_steady = num_steady
        self.size: dict[str, Any] = {"caps": self.caps, "width": width}
        self.sending = [level for level, cap in enumerate([math.inf, *self.caps]) if cap]

    @abc.abstractmethod
    def rows(self, observation: Any) -> Tensor:
        """Return the input for one observation or a batch: a row for each pair."""

    def capped(self, power: Tensor) -> Tensor:
        """Return a power at each level that sends."""
        return torch.minimum(power, power.new_tensor([math.inf, *self.caps])[self.sending, None, None, None])

    def logits(self, scores: Tensor, pace: Tensor) -> Tensor:
        """Return the logits [row, choice], given each sending choice's lead over silence.

        A pair with an empty battery gets the same logit for every choice.
        """
        levels = list(scores)
        if 0 in self.caps:  # silence is the same on every channel, so only the first channel offers it
            levels.insert(1 + self.caps.index(0), silence := torch.full_like(scores[0], tensors.IMPOSSIBLE))
            silence[0] = 0
        return (torch.cat(levels) * (pace > 0)).permute(2, 1, 0).flatten(0, 1)


def clock(pace: Tensor, share_left: Tensor) -> list[Tensor]:
    """Return the inputs for the scarcity of charge and for the time left. Unlimited charge reads as 0."""
    return [torch.where(pace < 1, 8 * pace - 4, 0), 2 * share_left - 1]
