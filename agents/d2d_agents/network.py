"""A message-passing network over (channel, waiting pair) edges. Its weights fit any K and D.

Each layer holds a belief: for each pair, a distribution over the channels. An edge hears from the pairs that are
believed to come to its channel, weighted by how they would clash, and from its own pair's alternatives.
"""

import torch
from torch import Tensor, nn

from d2d_agents.features import CLASH_SCALES, EDGE_FEATURES, Features

_MESSAGE = 8
_BID_SHARPNESS = 30.0


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.message = nn.Linear(width, _MESSAGE)
        self.channel = nn.Sequential(nn.Linear(width + 1, width), nn.ReLU(), nn.Linear(width, width))
        self.pair = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.edge = nn.Linear(width + _MESSAGE * len(CLASH_SCALES) + 2, width)
        self.out = nn.Linear(width, width)
        self.score = nn.Linear(width, 1)
        nn.init.zeros_(self.score.weight)

    def forward(self, state: Tensor, log_belief: Tensor, features: Features) -> tuple[Tensor, Tensor]:
        """Return the edges' new state and the change in their scores."""
        belief = (log_belief.exp() * features.waiting[:, None])[..., None]
        normed = self.norm(state)
        weighted = belief * normed
        heard = (features.clashes @ (self.message(normed) * belief)).view(*state.shape[:3], -1)
        hidden = self.edge(torch.cat([normed, heard, 2 * belief, log_belief[..., None].clamp(min=-12) / 4], -1))
        hidden = hidden + self.channel(torch.cat([weighted.sum(2), belief.sum(2)], -1))[:, :, None]
        hidden = torch.relu(hidden + self.pair(weighted.sum(1))[:, None])
        return state + self.out(hidden), self.score(hidden).squeeze(-1)


class Network(nn.Module):
    """Permutation-equivariant in channels and in pairs. Untrained, it prefers each pair's highest bid."""

    def __init__(self, width: int = 32, depth: int = 6) -> None:
        super().__init__()
        self.width, self.depth = width, depth
        self.embed = nn.Sequential(nn.Linear(EDGE_FEATURES, width), nn.ReLU(), nn.Linear(width, width))
        self.layers = nn.ModuleList(_Layer(width) for _ in range(depth))

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """Return each waiting pair's log-probabilities of the channels, [batch, K, W], and the edges' last state."""
        state = self.embed(features.edges)
        log_belief = (_BID_SHARPNESS * features.shortfall).log_softmax(1)
        for layer in self.layers:
            state, change = layer(state, log_belief, features)
            log_belief = (log_belief + 4 * change).log_softmax(1)
        return log_belief, state
