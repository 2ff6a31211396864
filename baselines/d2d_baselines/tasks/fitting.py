"""The Gymnasium env that a policy was trained in: its wrappers, action mode and observation."""

import copy
import importlib.util
import itertools
import warnings
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from d2d_baselines.tasks.entry import BY_PAIR, Entry
from d2d_baselines.tasks.task import Env, Task
from d2d_gym import D2DSlotsEnv
from d2d_gym.toolkit import LOCAL_OBSERVATIONS

# The wrappers that no policy can notice.
_IDLE = (
    "HumanRendering",
    "Monitor",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
)
_ADVICE = "If it was trained under wrappers, give them as `wrappers`, or SB3's VecFrameStack as `frame_stack`."
_OTHER_BOUNDS = (
    "The model's spaces have other bounds or types than the env's, so it seems to have been trained under a wrapper "
    "such as NormalizeObservation or RescaleAction. Give its wrappers as `wrappers`, or wrappers=[] if it needs none."
)


def layers_of(env: Env, kind: Any = gym.Wrapper) -> list[Any]:
    """Return an env's wrappers, or those of one kind, from the outside in."""
    layers = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, kind):
            layers.append(env)
        env = env.env
    return layers


def listed(wrappers: Any) -> list[Any]:
    """Return no wrapper, one or several as a list."""
    if wrappers is None:
        return []
    return list(wrappers) if isinstance(wrappers, list | tuple) else [wrappers]


def wrap(env: Env, wrappers: Any) -> Env:
    """Put an `Entry`'s wrappers around an env. Those of a training env are copied, with all that they have learned."""
    if isinstance(wrappers, gym.Env):
        env = with_statistics(_copied(wrappers, env, _names(env)), wrappers)
    else:
        for wrapper in listed(wrappers):
            if not callable(wrapper) or not isinstance(env := wrapper(env), gym.Env):
                raise TypeError(
                    f"wrappers must be a Gymnasium env, or functions from env to env; got {wrapper!r}. PettingZoo's "
                    "wrappers go with d2d-gym's own ids, for a model of one pair or a policy that takes 'row' or "
                    "'observations'."
                )
    for layer in layers_of(env, gym.wrappers.NormalizeObservation):
        if layer.obs_rms.count < 1:
            raise ValueError(
                "NormalizeObservation needs the statistics of the training. Give the training env as wrappers, "
                "or a function that sets the wrapper's obs_rms."
            )
        layer.update_running_mean = False
    return env


def with_statistics(env: Env, trained_in: Env) -> Env:
    """Give each `NormalizeObservation` of an env a copy of the statistics of its counterpart in `trained_in`."""
    own, learned = (layers_of(one, gym.wrappers.NormalizeObservation)[::-1] for one in (env, trained_in))
    for layer, other in zip(own, learned, strict=False):
        layer.obs_rms = copy.deepcopy(other.obs_rms)
    return env


def _names(env: Env) -> list[str]:
    return [name for layer in layers_of(env) if (name := type(layer).__name__) not in _IDLE]


def _copied(layer: Env, core: Env, own: list[str]) -> Env:
    """Copy a training env's wrappers around `core`, apart from the `own` wrappers that a user's id brings by itself."""
    names = _names(layer)
    if not isinstance(layer, gym.Wrapper) or not names or names == own[-len(names) :]:
        return core
    inner = _copied(layer.env, core, own)
    if names == _names(layer.env):
        return inner
    return copy.deepcopy(layer, {id(layer.unwrapped): core.unwrapped, id(layer.env): inner})


def fitting_env(policy: Any, task: Task, entry: Entry, strict: bool) -> tuple[str | None, str | None]:
    """Return the action mode and observation to play in. A policy with spaces gets those that fit them.

    Spaces with the env's shapes but other bounds point to a missing wrapper: an error if `strict`, or else a warning.
    """
    trained_in = entry.wrappers.unwrapped if isinstance(entry.wrappers, gym.Env) and task.config else None
    mode = entry.action_mode or getattr(trained_in, "action_mode", None)
    observation = entry.observation or getattr(trained_in, "observation", None)
    by_rows = entry.takes in BY_PAIR
    if by_rows and (mode not in (None, "joint", "continuous") or observation not in (None, *LOCAL_OBSERVATIONS)):
        raise ValueError(f"takes={entry.takes!r} needs action_mode 'joint' or 'continuous', and a local observation")
    if not has_spaces(policy):
        usual = task.rows if by_rows or observation in LOCAL_OBSERVATIONS else task.usual
        return mode or usual[0], observation or usual[1]

    wanted = {"action": policy.action_space, "observation": policy.observation_space}
    offers: dict[str, dict[str, spaces.Space[Any]]] = {"action": {}, "observation": {}}
    modes, observations = task.interfaces
    errors = []
    for names in itertools.product([mode] if mode else modes, [observation] if observation else observations):
        try:
            env = wrap(task.env(*names), entry.wrappers)
        except Exception as error:  # not every mode has every observation, and a wrapper may suit only one
            errors.append(error)
            continue
        for labels, (actions, seen) in _spaces(env, names).items():
            offers["action"][labels[0]], offers["observation"][labels[1]] = actions, seen
            if fits(policy, actions, seen):
                policy_bounds = _bounds(policy.observation_space, policy.action_space)
                if entry.wrappers is None and _bounds(seen, actions) != policy_bounds:
                    complain(_OTHER_BOUNDS, strict)
                return names
    if not offers["action"]:
        raise errors[0]
    faults = [
        f"its {what} space is {describe(space)}, but "
        + ", ".join(f"{name!r} has {describe(offer)}" for name, offer in offers[what].items())
        for what, space in wanted.items()
        if describe(space) not in map(describe, offers[what].values())
    ]
    size = f" of {task.config.num_channels} channels and {task.config.num_pairs} pairs" if task.config else ""
    message = f"The model does not fit any env{size}: {'; '.join(faults) or 'no env has both its spaces'}. {_ADVICE}"
    if entry.wrappers and errors:
        message += f" With the given wrappers, some envs could not be made: {errors[0]}"
    raise ValueError(message)


def mode_in_rounds(model: Any, task: Task) -> str | None:
    """Return the action mode in which a model has the spaces of a pair in `D2DParallelEnv`, if there is one."""
    if not task.config or task.slotted or not importlib.util.find_spec("pettingzoo"):
        return None
    from d2d_gym.multiagent import D2DParallelEnv

    mode = "continuous" if isinstance(model.action_space, spaces.Box) else "joint"
    env = D2DParallelEnv(config=task.config, action_mode=mode)
    return mode if fits(model, env.action_space("pair_0"), env.observation_space("pair_0")) else None


def has_spaces(policy: Any) -> bool:
    """Tell whether a policy states its observation space and its action space, as a model does."""
    return hasattr(policy, "observation_space") and hasattr(policy, "action_space")


def fits(policy: Any, actions: spaces.Space[Any], seen: spaces.Space[Any]) -> bool:
    """Tell whether a policy's spaces have the same kinds and shapes as these. Their bounds may differ."""
    return [*map(describe, (actions, seen))] == [*map(describe, (policy.action_space, policy.observation_space))]


def _bounds(seen: spaces.Space[Any], actions: spaces.Space[Any]) -> tuple[object, object]:
    return seen, isinstance(actions, spaces.Box) and (actions.low.tolist(), actions.high.tolist())


def _spaces(env: Env, names: tuple[str | None, str | None]) -> dict[tuple[str, str], tuple[Any, Any]]:
    """Return the action and observation spaces of an env, and also of one pair if a shared model can play it."""
    actions, seen, core = env.action_space, env.observation_space, env.unwrapped
    found: dict[tuple[str, str], tuple[Any, Any]] = {(names[0] or "the env", names[1] or "the env"): (actions, seen)}
    if isinstance(core, D2DSlotsEnv) and core.observation in LOCAL_OBSERVATIONS and isinstance(seen, spaces.Box):
        labels, row = ("a pair", f"a pair's {core.observation}"), spaces.Box(seen.low[0], seen.high[0])
        if isinstance(actions, spaces.MultiDiscrete):
            found[labels] = spaces.Discrete(actions.nvec[0]), row
        elif isinstance(actions, spaces.Box):
            found[labels] = spaces.Box(-1, 1, (actions.shape[0] // core.config.num_pairs,)), row
    return found


def complain(message: str, strict: bool) -> None:
    """Raise if `strict`, and otherwise warn."""
    if strict:
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def describe(space: spaces.Space[Any]) -> str:
    """Return the kind and the shape of a space in a few words."""
    if isinstance(space, spaces.Dict):
        largest = {name: space[name].shape for name in ("assignment", "pair_to_pair") if name in space.spaces}
        return f"Dict of {len(space)} fields with {largest}"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete([{space.nvec.max()}] * {space.nvec.size})"
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)
