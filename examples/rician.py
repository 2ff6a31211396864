"""Rician fading as a scenario: each pair's own link has a line of sight. Usage: rician.py [DROPS]"""

import sys

import numpy as np

import d2d_bench
import d2d_gym

K_FACTOR = 4.0  # the power of the line of sight over that of the scattered paths


def fading(rng, shape, k_factor):
    """Return power gains of mean 1. A `k_factor` of 0 is Rayleigh fading."""
    scattered = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    return abs(np.sqrt(k_factor) + scattered) ** 2 / (k_factor + 1)


def rician(config, rng):
    """Take the id's own placement and path loss, and fade them. All that is random comes from `rng`."""
    mean = d2d_gym.Cell.sample(config.replace(fading="none"), seed=rng.integers(2**63))
    k_factors = {"cellular_to_enb": 0, "cellular_to_pair": 0, "pair_to_enb": 0}
    k_factors["pair_to_pair"] = K_FACTOR * np.eye(config.num_pairs)
    gains = {name: getattr(mean, name) * fading(rng, getattr(mean, name).shape, k) for name, k in k_factors.items()}
    return d2d_gym.Cell.from_gains(**gains, config=config, positions=mean.positions)


if __name__ == "__main__":
    # The scenario also works in gym.make(..., scenario=rician) and in d2d-gym train --set scenario=rician:rician.
    drops = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print(d2d_bench.evaluate(["local_search", "myopic"], "D2DAuctionDense-v0", drops, settings={"scenario": rician}))
