"""What a pair can measure for itself."""

import numpy as np

from d2d_gym.arrays import Floats
from d2d_gym.cell import Cell
from d2d_gym.outcome import Outcome


def channel_quality(cell: Cell, outcome: Outcome[float]) -> Floats:
    """Return α [pair, channel] in 1/W: the pair's own gain over the noise and all that others now send there."""
    channels, pairs = cell.config.num_channels, cell.config.num_pairs
    gains = cell.pair_to_pair.reshape(-1, pairs, pairs)
    sending = (outcome.assignment == np.arange(channels)[:, None]) * outcome.power_w[channels:]
    from_pairs = (sending[:, None] @ (gains * ~np.eye(pairs, dtype=bool)))[:, 0]
    heard_w = cell.config.noise_w + outcome.power_w[:channels, None] * cell.cellular_to_pair + from_pairs
    return np.asarray((gains.diagonal(axis1=1, axis2=2) / heard_w).T)
