"""Evolution strategies, which tune the references' constants."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from d2d_baselines.slots.rows import RowRule
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics, Trace
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Array
from d2d_gym.support.episodes import run_episode

Tunable = TypeVar("Tunable", bound=Any)
TUNING_SEEDS = seeds.VALIDATION[500_000:]  # far beyond the validation seeds that training uses
_LEAST = 1e-6  # no constant is tuned below this


def tune(
    start: Tunable,
    steps: Mapping[str, float],
    config: Config,
    dynamics: Dynamics,
    rounds: int = 40,
    episodes: int = 25,
    rate: float = 1.5,
) -> Tunable:
    """Return a reference with some of its constants tuned, on seeds that no suite uses. The constants stay positive.

    A round plays each of its episodes twice on the same gains: with the constants moved by a normal draw, and by the
    opposite draw. An episode's lead is its objective under the draw less its objective under the opposite draw. The
    constants then move along Σ draw × lead / (episodes × the root mean square of the leads).

    Args:
        start: The reference, a dataclass: a `RowRule` or a scheduler.
        steps: The standard deviation of the draws, for each constant to tune.
        config: The episodes' config.
        dynamics: The episodes' dynamics.
        rounds: How many rounds to play.
        episodes: How many new episodes a round has.
        rate: The first round's rate of learning, which falls evenly to 0.
    """
    settings = {"config": config, **getattr(start, "env_settings", RowRule.env_settings), **dynamics.to_dict()}
    envs = D2DSlotsVectorEnv(2 * episodes, num_threads=1, **settings)
    generator, policy = np.random.default_rng(0), start
    for number in range(rounds):
        block = list(TUNING_SEEDS[number * episodes :][:episodes])
        draws = {name: step * generator.standard_normal(episodes, np.float32) for name, step in steps.items()}
        trials = {name: _moved(policy, name, np.concatenate([draw, -draw])) for name, draw in draws.items()}
        options = {"trace": [Trace.sample(config, dynamics, seed) for seed in block] * 2} if config.scenario else None
        played = run_episode(envs, _actor(envs, policy, trials), seed=block * 2, options=options)
        leads = np.subtract(*played.info["objective"].reshape(2, episodes))
        weights = rate * (1 - number / rounds) * leads / (episodes * np.sqrt(np.mean(leads**2)) or 1.0)
        moved = {name: float(_moved(policy, name, weights @ draw)) for name, draw in draws.items()}
        policy = dataclasses.replace(policy, **moved)
    return policy


def _moved(policy: Any, name: str, move: Any) -> Array:
    return np.asarray(np.maximum(getattr(policy, name) + move, _LEAST), np.float32)


def _actor(envs: D2DSlotsVectorEnv, policy: Any, trials: dict[str, Array]) -> Callable[[Any], Any]:
    """Return the function that acts in all envs, each with its own trial."""
    if isinstance(policy, RowRule):  # one rule, with an array for each constant, plays all trials
        rule = dataclasses.replace(policy, **trials)  # type: ignore[type-var]
        return lambda rows: rule.choose(rows.swapaxes(0, 1), envs.config, envs.dynamics).T
    schedulers = [
        dataclasses.replace(policy, **{name: float(value[env]) for name, value in trials.items()})
        for env in range(envs.num_envs)
    ]
    return lambda _: [scheduler(view) for scheduler, view in zip(schedulers, envs.views, strict=True)]
