"""The loop that plays an episode, and the seeding of the policy in it."""

import contextlib
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Episode(NamedTuple):
    """The sum of an episode's rewards and its last `info`. From a vector env, both hold arrays."""

    total_reward: Any
    info: dict[str, Any]


def run_episode(
    env: Any,
    act: Callable[[Any], Any],
    *,
    seed: Any = None,
    options: dict[str, Any] | None = None,
    on_step: Callable[[], object] | None = None,
) -> Episode:
    """Reset an env, or a vector env whose episodes end together, and step it with `act(observation)` to the end."""
    observation, info = env.reset(seed=seed, options=options)
    total, ended = np.float64(0.0), False
    while not (ended if isinstance(ended, bool) else np.all(ended)):
        observation, reward, terminated, truncated, info = env.step(act(observation))
        total, ended = total + reward, terminated | truncated
        if on_step:
            on_step()
    return Episode(total, info)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for one case, so that a random policy does not depend on its worker."""
    generators: list[tuple[Any, Any, Any]] = [
        (random.getstate, random.setstate, random.seed),
        (np.random.get_state, np.random.set_state, np.random.seed),
    ]
    if torch := sys.modules.get("torch"):
        generators.append((torch.get_rng_state, torch.set_rng_state, torch.default_generator.manual_seed))
    with contextlib.ExitStack() as stack:
        for get_state, set_state, reseed in generators:
            stack.callback(set_state, get_state())
            reseed(seed % 2**32)
        yield
