"""The env that a policy was trained in: its wrappers, and the action mode and observation that fit its spaces."""

import copy
import itertools
import warnings
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium import spaces

from d2d_bench.evaluation.entry import Entry
from d2d_bench.evaluation.suite import Suite
from d2d_gym.toolkit import ACTION_MODES, OBSERVATIONS, SLOT_ACTION_MODES, SLOT_OBSERVATIONS

Env: TypeAlias = gym.Env[Any, Any]
_LOCAL = ("joint", "local")
_RECORDERS = ("Monitor", "RecordEpisodeStatistics", "RecordVideo", "HumanRendering", "RenderCollection")
_ADVICE = "If it was trained under wrappers, give them as `wrappers`, or SB3's VecFrameStack as `frame_stack`."


def wrap(env: Env, wrappers: Any) -> Env:
    """Put an `Entry`'s wrappers around an env. Those of a training env are copied, with all that they have learned."""
    if isinstance(wrappers, gym.Env):
        env = _copied(wrappers, env)
    else:
        for wrapper in [] if wrappers is None else wrappers if isinstance(wrappers, list | tuple) else [wrappers]:
            if not callable(wrapper) or not isinstance(env := wrapper(env), gym.Env):
                raise TypeError(f"wrappers must be a Gymnasium env, or functions from env to env; got {wrapper!r}")
    layer = env
    while isinstance(layer, gym.Wrapper):
        if isinstance(layer, gym.wrappers.NormalizeObservation):
            if layer.obs_rms.count < 1:
                raise ValueError(
                    "NormalizeObservation needs the statistics of the training. Give the training env as wrappers, "
                    "or a function that sets the wrapper's obs_rms."
                )
            layer.update_running_mean = False
        layer = layer.env
    return env


def _copied(layer: Env, core: Env) -> Env:
    if not isinstance(layer, gym.Wrapper):
        return core
    inner = _copied(layer.env, core)
    if type(layer).__name__ in _RECORDERS:  # they hold files and windows, and change nothing
        return inner
    return copy.deepcopy(layer, {id(layer.unwrapped): core.unwrapped, id(layer.env): inner})


def fitting_env(policy: Any, suite: Suite, entry: Entry, strict: bool) -> tuple[str, str | None]:
    """Return the action mode and observation to play in. A policy with spaces gets those that fit them.

    Other bounds than the env's betray a missing wrapper. If `strict` that is an error, and otherwise a warning.
    """
    trained_in = entry.wrappers.unwrapped if isinstance(entry.wrappers, gym.Env) else None
    mode = entry.action_mode or getattr(trained_in, "action_mode", None)
    observation = entry.observation or getattr(trained_in, "observation", None)
    if entry.takes not in (None, "observation"):
        if (mode or "joint", observation or "local") != _LOCAL and entry.takes in ("observations", "row"):
            raise ValueError(f"takes={entry.takes!r} goes only with action_mode='joint' and observation='local'")
        mode, observation = _LOCAL
    if not (hasattr(policy, "observation_space") and hasattr(policy, "action_space")):
        return mode or ("joint" if observation == "local" else "sequential"), observation

    wanted = {"action": policy.action_space, "observation": policy.observation_space}
    offers: dict[str, dict[str, spaces.Space[Any]]] = {"action": {}, "observation": {}}
    modes, observations = (SLOT_ACTION_MODES, SLOT_OBSERVATIONS) if suite.dynamics else (ACTION_MODES, OBSERVATIONS)
    errors = []
    for names in itertools.product([mode] if mode else modes, [observation] if observation else observations):
        try:
            env = wrap(suite.env(*names), entry.wrappers)
        except Exception as error:  # not every mode has every observation, and a wrapper may suit only one
            errors.append(error)
            continue
        for labels, (actions, seen) in _spaces(env, names).items():
            offers["action"][labels[0]], offers["observation"][labels[1]] = actions, seen
            if [*map(_describe, (actions, seen))] == [*map(_describe, wanted.values())]:
                if entry.wrappers is None and seen != policy.observation_space:
                    _suspect_wrappers(strict)
                return names
    if not offers["action"]:
        raise errors[0]
    faults = [
        f"its {what} space is {_describe(space)}, but "
        + ", ".join(f"{name!r} has {_describe(offer)}" for name, offer in offers[what].items())
        for what, space in wanted.items()
        if _describe(space) not in map(_describe, offers[what].values())
    ]
    size = f"{suite.config.num_channels} channels and {suite.config.num_pairs} pairs"
    message = (
        f"The model does not fit any env of {size}: {'; '.join(faults) or 'no env has both its spaces'}. {_ADVICE}"
    )
    if entry.wrappers and errors:
        message += f" With the given wrappers, some envs could not be made: {errors[0]}"
    raise ValueError(message)


def _spaces(env: Env, names: tuple[str, str]) -> dict[tuple[str, str], tuple[Any, Any]]:
    """Return an env's action and observation space, and those of a pair: a shared model gets all pairs as a batch."""
    actions, seen = env.action_space, env.observation_space
    found: dict[tuple[str, str], tuple[Any, Any]] = {names: (actions, seen)}
    if names == _LOCAL and isinstance(actions, spaces.MultiDiscrete) and isinstance(seen, spaces.Box):
        found["a pair", "a pair"] = spaces.Discrete(actions.nvec[0]), spaces.Box(seen.low[0], seen.high[0])
    return found


def _suspect_wrappers(strict: bool) -> None:
    message = (
        "The model's observations have other bounds or types than the env's, so it seems to have been trained under a "
        "wrapper such as NormalizeObservation. Give its wrappers as `wrappers`, or wrappers=[] if it needs none."
    )
    if strict:
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _describe(space: spaces.Space[Any]) -> str:
    if isinstance(space, spaces.Dict):
        largest = {name: space[name].shape for name in ("assignment", "pair_to_pair") if name in space.spaces}
        return f"Dict of {len(space)} fields with {largest}"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete([{space.nvec.max()}] * {space.nvec.size})"
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)
