"""How the references' settings were tuned."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from d2d_baselines.slots.playing import play
from d2d_gym import Config, Dynamics, Trace
from d2d_gym.support import seeds

Reference = TypeVar("Reference", bound=Any)
TUNING_SEEDS = seeds.VALIDATION[500_000:]


def tune(
    start: Reference,
    steps: Mapping[str, float],
    config: Config,
    dynamics: Dynamics,
    rounds: int = 40,
    episodes: int = 25,
) -> Reference:
    """Return a reference with the settings named in `steps` tuned by evolution strategies.

    Each round plays new episodes, each twice: with the settings moved by a normal draw of `steps`, and by its opposite.
    The result is the mean of the last third of the rounds. No setting goes below 0.
    """
    generator, step = np.random.default_rng(0), np.array(list(steps.values()))
    path = [np.array([getattr(start, name) for name in steps], float)]

    def at(values: Any) -> Reference:
        return dataclasses.replace(start, **dict(zip(steps, np.maximum(values, 0.0).tolist(), strict=True)))

    for number in range(rounds):
        draws, leads = generator.standard_normal((episodes, len(step))), []
        for seed, draw in zip(TUNING_SEEDS[number * episodes :], draws, strict=False):
            trace = Trace.sample(config, dynamics, seed)
            up, down = (play(at(path[-1] + sign * draw * step), trace, dynamics)["objective"] for sign in (1, -1))
            leads.append(up - down)
        slope = leads @ draws / (episodes * np.sqrt(np.mean(np.square(leads))) or 1.0)
        path.append(np.maximum(path[-1] + 1.5 * (1 - 0.7 * number / rounds) * slope * step, 0.0))
    return at(np.mean(path[-1 - rounds // 3 :], axis=0))
