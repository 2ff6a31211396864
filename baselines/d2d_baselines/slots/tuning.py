"""Evolution strategies: how the references' constants are tuned, and how the decentralised agents learn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from d2d_baselines.slots.rows import RowRule
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics, Trace
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import run_episode

Tunable = TypeVar("Tunable", bound=Any)
TUNING_SEEDS = seeds.VALIDATION[500_000:]
_LEAST = 1e-6


class Evolution:
    """Improves the fields of a policy that is a dataclass: a `RowRule`, or a scheduler.

    A round plays each of its episodes twice on the same gains: with the fields moved by a normal draw, and by its
    opposite. The fields then move along Σ draw × lead / (episodes × the root mean square of the leads).
    Numbers stay positive, and arrays are free.

    Args:
        kind: A policy like those to improve, which tells what they observe.
        steps: The standard deviation of the draws, for each field that may change.
        config: The episodes' config.
        dynamics: The episodes' dynamics.
        episodes: How many episodes a round has.
    """

    def __init__(
        self, kind: Any, steps: Mapping[str, float], config: Config, dynamics: Dynamics, episodes: int
    ) -> None:
        self._steps, settings = steps, {"config": config, "num_threads": 1, **dynamics.to_dict()}
        self._envs = D2DSlotsVectorEnv(2 * episodes, **getattr(kind, "env_settings", RowRule.env_settings), **settings)

    def improve(
        self,
        policy: Tunable,
        rate: float,
        generator: np.random.Generator,
        episode_seeds: Sequence[int],
        traces: Sequence[Trace] | None = None,
    ) -> tuple[Tunable, float]:
        """Play a round on these seeds, or on `traces`. Return the policy moved at `rate`, and the mean objective."""
        count = len(episode_seeds)
        draws = {
            name: step * generator.standard_normal((count, *np.shape(getattr(policy, name))), np.float32)
            for name, step in self._steps.items()
        }
        trials = {name: _moved(policy, name, np.concatenate([draw, -draw])) for name, draw in draws.items()}
        if not traces and self._envs.config.scenario:  # Python draws these, so once is quicker
            drawn = {seed: Trace.sample(self._envs.config, self._envs.dynamics, seed) for seed in set(episode_seeds)}
            traces = [drawn[seed] for seed in episode_seeds]
        options = {"trace": [*traces] * 2} if traces else None
        played = run_episode(self._envs, self._actor(policy, trials), seed=[*episode_seeds] * 2, options=options)
        leads = np.subtract(*played.info["objective"].reshape(2, count))
        weights = rate * leads / (count * np.sqrt(np.mean(leads**2)) or 1.0)
        fields = {name: _moved(policy, name, np.tensordot(weights, draw, 1)) for name, draw in draws.items()}
        fields = {name: value if value.ndim else float(value) for name, value in fields.items()}
        return dataclasses.replace(policy, **fields), float(played.info["objective"].mean())

    def _actor(self, policy: Any, trials: dict[str, Floats]) -> Any:
        """Return the function that acts in all envs, each with its own trial."""
        envs = self._envs
        if isinstance(policy, RowRule):  # one rule plays them all
            rule = dataclasses.replace(policy, **trials)  # type: ignore[type-var]
            return lambda rows: rule.choose(rows.swapaxes(0, 1), envs.config, envs.dynamics).T
        schedulers = [
            dataclasses.replace(policy, **{name: float(value[env]) for name, value in trials.items()})
            for env in range(envs.num_envs)
        ]
        return lambda _: [scheduler(view) for scheduler, view in zip(schedulers, envs.views, strict=True)]


def _moved(policy: Any, name: str, move: Any) -> Any:
    value = getattr(policy, name)
    return np.asarray(value + move if np.ndim(value) else np.maximum(value + move, _LEAST), np.float32)


def tune(
    start: Tunable,
    steps: Mapping[str, float],
    config: Config,
    dynamics: Dynamics,
    rounds: int = 40,
    episodes: int = 25,
    rate: float = 1.5,
) -> Tunable:
    """Return a reference with some of its constants tuned by `Evolution`, on seeds that no suite uses.

    Args:
        start: The reference, a dataclass.
        steps: The standard deviation of the trials, for each constant to tune.
        config: The episodes' config.
        dynamics: The episodes' dynamics.
        rounds: How many rounds to play.
        episodes: How many new episodes a round has.
        rate: The first round's rate of learning, which falls evenly to 0.
    """
    evolution, generator, policy = Evolution(start, steps, config, dynamics, episodes), np.random.default_rng(0), start
    for number in range(rounds):
        block = TUNING_SEEDS[number * episodes :][:episodes]
        policy = evolution.improve(policy, rate * (1 - number / rounds), generator, block)[0]
    return policy
