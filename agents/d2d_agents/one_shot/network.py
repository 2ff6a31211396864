"""A message-passing network over (channel, waiting pair) edges. Its weights fit any K and D.

Each layer holds a belief: for each pair, a distribution over the channels. An edge hears from the pairs that are
believed to come to its channel, weighted by how they would clash, and from its own pair's alternatives.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from d2d_agents.one_shot.features import (
    BALANCE_SCALES,
    EDGE_FEATURES,
    GENERAL_FEATURES,
    LEVEL_FEATURES,
    LOSS_SCALES,
    MAX_CLASHES,
    Features,
    Levels,
    extract,
)
from d2d_agents.one_shot.link_features import LINK_FEATURES, LinkFeatures
from d2d_agents.tensors import IMPOSSIBLE
from d2d_gym import Config
from d2d_gym.toolkit import objective_of

_MESSAGE = 8  # the length of a message between two edges
_BID_SHARPNESS = 30.0  # the logit of a unit of bid, so that the untrained network follows the bids


class _Layer(nn.Module):
    def __init__(self, width: int, scales: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.message = nn.Linear(width, _MESSAGE)
        self.channel = nn.Sequential(nn.Linear(width + 1, width), nn.ReLU(), nn.Linear(width, width))
        self.pair = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.edge = nn.Linear(width + _MESSAGE * scales + 2, width)
        self.out = nn.Linear(width, width)
        self.score = nn.Linear(width, 1)
        nn.init.zeros_(self.score.weight)

    def forward(self, state: Tensor, log_belief: Tensor, features: Features | LinkFeatures) -> tuple[Tensor, Tensor]:
        """Return the edges' new state and the change in their scores."""
        belief = (log_belief.exp() * features.waiting[:, None])[..., None]
        normed = self.norm(state)
        weighted = belief * normed
        heard = features.hear(self.message(normed) * belief, belief[..., 0])
        hidden = self.edge(torch.cat([normed, heard, 2 * belief, log_belief[..., None].clamp(min=-12) / 4], -1))
        hidden = hidden + self.channel(features.pooling * torch.cat([weighted.sum(2), belief.sum(2)], -1))[:, :, None]
        hidden = torch.relu(hidden + self.pair(weighted.sum(1))[:, None])
        return state + self.out(hidden), self.score(hidden).squeeze(-1)


class _LevelHead(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.edge = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width))
        self.level = nn.Linear(LEVEL_FEATURES, width)
        self.score = nn.Linear(width, 1)
        nn.init.zeros_(self.score.weight)

    def forward(self, state: Tensor, levels: Levels) -> Tensor:
        """Return the change in each level's score."""
        change: Tensor = self.score(torch.relu(self.edge(state)[:, None] + self.level(levels.features)))
        return change.squeeze(-1)


class Network(nn.Module):
    """The one-shot agent's network. It is permutation-equivariant in channels and in pairs, so it fits any K and D.

    Untrained, it prefers each pair's highest bid, unless it is for `links`.

    Args:
        width: The length of an edge's state.
        depth: How many layers revise the beliefs.
        general: Whether the network has further inputs, for other physics than the paper's, and learns to choose power
            caps. A network that is not general takes the cap with the highest bid.
        links: Whether it is for link scheduling: no cellular UEs, and each pair on at a fixed power or silent.
    """

    def __init__(self, width: int = 32, depth: int = 6, *, general: bool = False, links: bool = False) -> None:
        super().__init__()
        if general and links:
            raise ValueError("A network is general or for links, not both")
        self.width = width
        self.depth = depth
        self.general = general
        self.links = links
        inputs = LINK_FEATURES if links else EDGE_FEATURES
        scales = len(LOSS_SCALES)
        if general:
            inputs += GENERAL_FEATURES
            scales += len(BALANCE_SCALES)
        self.embed = nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width))
        self.layers = nn.ModuleList(_Layer(width, scales) for _ in range(depth))
        if general:
            self.sharpness = nn.Linear(width, 1, bias=False)
            self.level_head = _LevelHead(width)
            nn.init.zeros_(self.sharpness.weight)

    def read(self, observation: Mapping[str, Tensor], max_clashes: int = MAX_CLASHES) -> Features | LinkFeatures:
        """Return the inputs for a batch of the "full" `observation`, with at most `max_clashes` kept for a drop."""
        return LinkFeatures(observation) if self.links else extract(observation, self.general, max_clashes)

    def forward(self, features: Features | LinkFeatures) -> tuple[Tensor, Tensor]:
        """Return the log-probabilities [batch, choice, W] of the W pairs in `features`, and the edges' last state."""
        state = self.embed(features.edges)
        scores = _BID_SHARPNESS * features.shortfall
        if self.general:
            scores = 2 * scores * torch.sigmoid(self.sharpness(state)).squeeze(-1)
        log_belief = scores.log_softmax(1)
        for layer in self.layers:
            state, change = layer(state, log_belief, features)
            log_belief = (log_belief + 4 * change).log_softmax(1)
        if isinstance(features, LinkFeatures) or (levels := features.levels) is None:
            return log_belief, state
        scores = _BID_SHARPNESS * levels.lead
        if self.general:
            scores = scores + 4 * self.level_head(state, levels)
        joint = log_belief[:, None] + scores.log_softmax(1)
        at_home = features.home[:, None, None] == torch.arange(joint.shape[2], device=joint.device)[:, None]
        silence = torch.where(at_home, joint.logsumexp(2, keepdim=True), IMPOSSIBLE)
        return torch.where(levels.silent, silence, joint).flatten(1, 2), state


def needs_general(config: Config) -> bool:
    """Return whether a setting goes beyond the paper's task."""
    other_terms = objective_of(config).address != objective_of(Config()).address
    return config.num_levels > 1 or other_terms or config.min_cellular_rate > 0


def generalised(network: Network) -> Network:
    """Return a general network with the weights of a plain `network`, and zero weights for the further inputs."""
    general = Network(network.width, network.depth, general=True)
    weights = general.state_dict()
    for name, old in network.state_dict().items():
        if missing := weights[name].shape[-1] - old.shape[-1]:
            at = EDGE_FEATURES if name.startswith("embed") else network.width + _MESSAGE * len(LOSS_SCALES)
            weights[name] = torch.cat([old[:, :at], old.new_zeros(len(old), missing), old[:, at:]], 1)
        else:
            weights[name] = old
    general.load_state_dict(weights)
    return general
