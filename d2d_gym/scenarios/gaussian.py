"""The Gaussian interference channel."""

import dataclasses

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.scenarios.base import Scenario


@dataclasses.dataclass(frozen=True)
class Gaussian(Scenario):
    """Every gain is exponential of mean 1, as in Sun and others (arXiv:1705.09412). There are no positions."""

    def check_config(self, config: Config) -> None:
        """Refuse a `config` that this scenario would ignore."""
        super().check_config(config)
        if config.fading == "none":
            raise ValueError("Gaussian is nothing but fading, so fading must be 'flat' or 'per_channel', got 'none'")

    def __call__(self, config: Config, rng: np.random.Generator) -> Cell:
        """Draw a drop of the size in `config` from `rng`."""
        channels, pairs = config.num_channels, config.num_pairs
        layers = (channels,) if config.fading == "per_channel" else ()
        return Cell.from_gains(
            pair_to_pair=self.exponential(rng, (*layers, pairs, pairs)),
            pair_to_enb=self.exponential(rng, (*layers, pairs)),  # these three count only with cellular UEs
            cellular_to_pair=self.exponential(rng, (channels, pairs)),
            cellular_to_enb=self.exponential(rng, (channels,)),
            config=config,
        )
