"""A seeded cell for every combination of the settings that shape an allocator's problem."""

import itertools

import numpy as np

from d2d_gym.toolkit import reward_scale, with_pair_state
from tests.helpers import CAPS, sample

_AXES = {
    "objective": ("utility", "sum_rate", "energy_efficiency"),
    "min_cellular_rate": (0, 3),
    "power_caps_w": ((), (0.002,), (0, 0.001), CAPS),
    "fixed_power_w": (None, 0.02),
    "fading": ("flat", "per_channel"),
}


def problems(channels, pairs, seed=0, most_levels=5):
    """Yield each combination with no pair state, with prices, and with all of it. Some objectives are negative."""
    generator = np.random.default_rng(seed)
    for values, pair_state in itertools.product(itertools.product(*_AXES.values()), range(3)):
        settings = dict(zip(_AXES, values, strict=True), max_d2d_distance_m=generator.choice([35, 100]))
        settings |= {"snr_gap_db": generator.choice([0, 6]), "cellular_ues": bool(generator.random() < 0.75)}
        cell = sample(channels, pairs, int(generator.integers(2**32)), tolerance_w=1e-10, **settings)
        if cell.config.num_levels > most_levels:
            continue
        price = generator.uniform(0, generator.choice([0.1, 1]), pairs) * reward_scale(cell.config)
        if pair_state == 2:
            charge, last = generator.choice([0, 0.5, 1.1, 9], pairs), generator.integers(-1, channels, pairs)
            state = {"price": price, "charge": charge, "last_channel": last, "switch_cost": 0.3}
            if generator.random() < 0.5:
                state["weight"], state["cap_w"] = generator.uniform(0, 3, pairs), generator.choice([0.0015, 1], pairs)
                state["payload"] = generator.choice([0, 0.1, 0.3, np.inf], pairs) * reward_scale(cell.config)
            yield with_pair_state(cell, **state)
        else:
            yield with_pair_state(cell, price=price) if pair_state else cell
