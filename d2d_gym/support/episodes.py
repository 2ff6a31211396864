"""The loop that plays an episode, and what a policy needs before it: seeded generators and an empty memory."""

import contextlib
import functools
import inspect
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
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


def owner_of(policy: Any) -> Any:
    """Return the object that holds a policy's memory and weights: a method's instance, or else the policy itself.

    A `functools.partial` is unwrapped first.
    """
    while not hasattr(policy, "reset"):
        if isinstance(policy, functools.partial):
            policy = policy.func
        # An env's `reset` must not be taken for a policy's.
        elif inspect.ismethod(policy) and not isinstance(policy.__self__, gym.Env):
            policy = policy.__self__
        else:
            break
    return policy


def has_memory(policy: Any) -> bool:
    """Tell whether a policy has a `reset`, and so seems to remember the earlier steps of an episode."""
    return callable(getattr(owner_of(policy), "reset", None))


def reset_of(policy: Any) -> Callable[[], object] | None:
    """Return a policy's `reset`, if it has one that can be called with no arguments."""
    if not has_memory(policy):
        return None
    reset: Callable[[], object] = owner_of(policy).reset
    try:
        inspect.signature(reset).bind()
    except TypeError:
        return None
    except ValueError:  # compiled code may have no signature
        pass
    return reset


def reset_policy(policy: Any) -> None:
    """Tell a policy that an episode starts, by its `reset()`. A policy without one is left alone."""
    if reset := reset_of(policy):
        reset()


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
