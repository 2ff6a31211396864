"""The settings that `broad` and `links` train on. The first leaves `fixed_power_w` out, to test the result on."""

import numpy as np

from d2d_gym import Config
from d2d_gym.scenarios import Square
from d2d_gym.toolkit import config_of

_SHARES = {
    "D2DAuctionDense-v0": 0.3,
    "D2DAuction-v0": 0.15,
    "D2DAuctionAsPrinted-v0": 0.19,
    "D2DUrban-v0": 0.21,
    "D2DPower-v0": 0.15,
}
_VARIED = 0.35  # the share of configs whose physics differ from their id's


def draw_config(generator: np.random.Generator) -> Config:
    """Return an id's config, mostly at another size, and at times under other physics."""

    def chance(probability: float) -> bool:
        return generator.random() < probability

    config = config_of(str(generator.choice(list(_SHARES), p=list(_SHARES.values()))))
    if chance(0.8):
        load = config.num_pairs / config.num_channels * 2 ** generator.uniform(-0.5, 0.5)
        channels = round(np.sqrt(generator.uniform(60, 350) / load))
        config = config.replace(num_channels=channels, num_pairs=round(channels * load))
    if not chance(_VARIED):
        return config
    if config.enb_path_loss_exponent is None:
        steeper = generator.uniform(0, 1.5) * chance(0.4)
        loss_db = config.extra_loss_db - 17 * steeper + generator.uniform(-30, 30 if config.extra_loss_db < 30 else 8)
        config = config.replace(path_loss_exponent=2 + steeper, extra_loss_db=abs(loss_db))
    caps_w = sorted(10 ** generator.uniform(-3.5, -1.3, generator.integers(1, 3)), reverse=True) + [0.0] * chance(0.6)
    return config.replace(
        fading=str(generator.choice(["flat", "per_channel", "none"], p=[0.45, 0.4, 0.15])),
        shadowing_db=generator.uniform(0, 10) * chance(0.5),
        max_d2d_distance_m=generator.uniform(20, 70),
        objective=str(generator.choice(["utility", "sum_rate", "energy_efficiency"], p=[0.4, 0.4, 0.2])),
        min_cellular_rate=generator.uniform(0.5, 3) * chance(0.35),
        power_caps_w=caps_w if chance(0.6 if config.power_caps_w else 0.1) else (),
    )


def draw_link_config(generator: np.random.Generator) -> Config:
    """Return link scheduling at some size, density and length of links, or at times with Gaussian channels."""
    channels = int(generator.choice([1, 2, 3], p=[0.85, 0.1, 0.05]))
    if generator.random() < 0.2:
        noise = {"noise_density_dbm_hz": 30 - generator.choice([0, 0, 10, 20])}
        return config_of("D2DGaussian-v0", num_channels=channels, num_pairs=generator.integers(5, 31), **noise)
    pairs, shortest_m = generator.integers(20, 71), 2 + 35 * generator.random() ** 2
    side_m = 500 * np.sqrt(pairs / 50 / 2 ** generator.uniform(-2, 2.5))
    square = Square(side_m=side_m, link_m=(shortest_m, min(shortest_m + generator.uniform(15, 70), 0.7 * side_m)))
    physics = {"snr_gap_db": generator.choice([0, 6, 6]), "fading": str(generator.choice(["none", "none", "flat"]))}
    return config_of("D2DLinks-v0", num_channels=channels, num_pairs=pairs, scenario=square, **physics)
