"""The task of any other id that is registered with Gymnasium."""

import contextlib
import copy
import dataclasses
import importlib
import math
import numbers
import random
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from d2d_baselines._policy import Policy
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.tasks.fitting import layers_of
from d2d_baselines.tasks.knowledge import knowledge_of
from d2d_baselines.tasks.one_shot import OneShotTask
from d2d_baselines.tasks.slotted import SlottedTask
from d2d_baselines.tasks.task import CannotPlayError, Env, Note, Player, RadioTask, Record, Task
from d2d_gym import ENV_IDS, SLOT_ENV_IDS, D2DChannelAuctionEnv, D2DSlotsEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import IDS

_RESERVED = ("objective", "seconds", "assignment", "cap_w")  # a record's own names
_PROBED_EPISODES = 10  # of random actions, to find out whether the wrappers change any
_PROBED_STEPS = 200  # in all those episodes together
_LONG_STEPS = 10_000  # an episode gets a warning when it has this many steps more than our env inside would take
_AIMLESS = ("random", "all_on", "silent")  # the references that no reward and no observation would change


class _Return(NamedTuple):
    """An episode's return so far, with its last `info` and its number of steps.

    If a `_Tap` watched the episode, `changed` says which of "action", "observation" and "reward" a wrapper changed.
    """

    total: float
    info: dict[str, Any]
    steps: int
    changed: Sequence[str] = ()


class RegisteredTask(Task):
    """A case is the seed of `reset`, and a result is a `_Return`. The settings are keywords of `gym.make`.

    If the env wraps a d2d-gym env and passes actions to it unchanged, d2d-gym's references play through the wrappers.
    """

    episodes = 200
    columns = ("difference", "gain")
    extras: Sequence[str] = ("random",)

    def __init__(self, env_id: str, changed: Mapping[str, Any]) -> None:
        self._spec = self.spec_of(env_id)
        self.settings = dict(changed)
        self.env_id = self._spec.id
        with gym.make(self._spec, **self.settings) as env:
            self._inner = inner = task_inside(env)
            self._scales = bool(layers_of(env, gym.wrappers.NormalizeReward))
            self._own_step = type(env.unwrapped).step not in (D2DChannelAuctionEnv.step, D2DSlotsEnv.step)
            own_steps = inner.config.num_pairs * (inner.dynamics.num_slots if inner.slotted else 1) if inner else 0
            self._long = None if layers_of(env, gym.wrappers.TimeLimit) else _LONG_STEPS + own_steps
            if inner:
                self.episodes = inner.episodes
            self.function = inner.function if inner else None
            if inner and _keeps_actions(env):
                self.takes = inner.takes
                self.slotted = inner.slotted
                self.base_id = inner.env_id
                self.references, self.extras = (self._playable(env, x) for x in (inner.references, inner.extras))
                self.baseline = inner.baseline if inner.baseline in self.references else None

    @staticmethod
    def spec_of(env_id: str) -> EnvSpec:
        """Return an id's spec, in a form that a process which has not registered it can make."""
        module, _, name = str(env_id).rpartition(":")
        if module:
            importlib.import_module(module)
        if name not in gym.registry:
            hint = checks.suggestion(name, IDS).removesuffix(".")
            raise ValueError(f"env id cannot be {env_id!r}. {hint}, or any id registered with Gymnasium (module:Id).")
        spec = gym.spec(name)
        make: Any = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
        return dataclasses.replace(spec, entry_point=make)

    @property
    def kind(self) -> str:
        return "changed settings" if self.settings else "standard"

    def case(self, seed: int) -> int:
        return seed

    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        interface: dict[str, Any] = {"action_mode": action_mode, "observation": observation}
        env = gym.make(self._spec, **self.settings | {name: word for name, word in interface.items() if word})
        outer = gym.Wrapper[Any, Any, Any, Any](env)
        for layer in layers_of(outer):  # running statistics would scale each row's rewards in its own way
            while isinstance(layer.env, gym.wrappers.NormalizeReward):
                layer.env = layer.env.env
        return outer.env

    def start(self, case: int) -> dict[str, Any]:
        return {"seed": case}

    def result(self, env: Any, so_far: _Return | None, reward: float, info: dict[str, Any]) -> _Return:
        so_far = so_far or _Return(total=0.0, info={}, steps=0)
        steps = so_far.steps
        if steps == self._long:
            warnings.warn(
                f"An episode of {self.env_id} has not ended after {steps} steps. If it never does, set "
                "max_episode_steps: in gym.register, in settings, or by --set max_episode_steps=1000.",
                RuntimeWarning,
                stacklevel=2,
            )
        return _Return(total=so_far.total + float(reward), info=info, steps=steps + 1)

    def reference(self, name: str) -> Any:
        if self._inner and self.takes:
            return self._inner.reference(name)
        if name != "random" and SlottedTask.reference(name):
            raise CannotPlayError(f"{name} needs an env that wraps one of d2d-gym's and keeps its actions")
        return _RandomActions(self.env().action_space) if name == "random" else None

    def player(self, policy: Any) -> Player:
        env_settings = policy.env_settings if isinstance(policy, RowRule) else {}
        env = self._env_with(env_settings)
        return _Beneath(self, env, Policy(policy, env), env_settings.get("observation"), by_row=True)

    def observer(self, act: Callable[[Any], Any], env_settings: Mapping[str, str], *, by_row: bool) -> Player:
        """Return the player of an agent that needs our env's own observation, under these settings."""
        return _Beneath(self, self._env_with(env_settings), act, env_settings["observation"], by_row=by_row)

    def _env_with(self, env_settings: Mapping[str, str]) -> Env:
        env = self.env()
        if any(getattr(env.unwrapped, name) != word for name, word in env_settings.items()):
            raise CannotPlayError(f"It needs our env inside to have {env_settings}")
        return env

    def score(self, case: int, result: _Return) -> Record:
        if not math.isfinite(result.total):
            raise ValueError(f"The episode's return must be finite, got {result.total}")
        metrics = {str(name): float(value) for name, value in result.info.items() if _is_number(value)}
        metrics = {unused(name, metrics) if name in _RESERVED else name: value for name, value in metrics.items()}
        arrays = [str(name) for name, value in result.info.items() if _is_array(value)]
        return {"metrics": {"objective": result.total} | metrics, "changed": list(result.changed), "arrays": arrays}

    def notes(self, players: Mapping[str, Sequence[Player]], records: Mapping[str, Sequence[Record]]) -> list[Note]:
        changed = {what for row in records.values() for record in row for what in record.get("changed", ())}
        rows = {name: group[0] for name, group in players.items() if name not in _AIMLESS}
        ours = [name for name, player in rows.items() if player.ours]
        gains, own = ([name for name, player in rows.items() if player.sees == x] for x in ("gains", "observation"))
        blurred = "A wrapper changes the observation, but these rows"
        of_rows = [
            ("reward" in changed, ours, "A wrapper changes the reward, but these rows aim at d2d-gym's own objective"),
            ("action" in changed, gains + own, "A wrapper changed some actions, which these rows do not allow for"),
            ("observation" in changed, gains, f"{blurred} read the true gains from the env beneath it"),
            ("observation" in changed, own, f"{blurred} see it unchanged, beneath the wrapper"),
            (self._own_step, ours, "The env has a step of its own, which these rows know nothing of"),
        ]
        notes = [Note(f"{text}: {', '.join(names)}.", names) for holds, names, text in of_rows if holds and names]
        arrays = dict.fromkeys(name for row in records.values() for record in row for name in record.get("arrays", ()))
        if arrays:
            advice = "To see one, put a single number into info, such as the array's mean."
            notes.append(Note(f"Arrays in info are no metrics, and are left out: {', '.join(arrays)}. {advice}"))
        if self._inner and not self.takes:
            notes.append(Note("d2d-gym's references are left out, because actions do not reach its env unchanged."))
        if self._scales:
            notes.append(Note("NormalizeReward is left out of the env, because it would scale each row differently."))
        return notes

    def _playable(self, env: Env, names: Iterable[str]) -> list[str]:
        """Leave out the references that need other actions or observations than the env has."""
        observation, playable = env.unwrapped.reset(seed=0)[0], []
        for name in names:
            try:
                policy = self.reference(name)
                Policy(policy, env)(observation)
            except ValueError:
                continue
            playable.append(name)
        return playable


class _RandomActions:
    """Draws from the action space. Evaluation seeds Python's global generator for each case."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self._space = space

    def __call__(self, observation: object) -> Any:
        self._space.seed(random.getrandbits(64))
        return self._space.sample()


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    """Lies between our env and a user's wrappers, and keeps the actions, observations and rewards that pass."""

    def __init__(self, outer: Env) -> None:
        super().__init__(outer.unwrapped)
        self.outer = outer if isinstance(outer, gym.Wrapper) else self
        self.seen: Any = None
        self.paid = 0.0
        self._actions: list[Any] = []
        for layer in layers_of(outer)[-1:]:
            layer.env = self

    def __getattr__(self, name: str) -> Any:  # the innermost wrapper may read our env's attributes from it
        return getattr(object.__getattribute__(self, "env"), name)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        start = self.env.reset(seed=seed, options=options)
        self.seen = copy.deepcopy(start[0])
        return start

    def step(self, action: Any) -> Any:
        step = self.env.step(action)
        self._actions.append(action)
        self.seen, self.paid = copy.deepcopy(step[0]), self.paid + float(step[1])
        return step

    def send(self, action: Any) -> tuple[Any, bool]:
        """Step the outer env. Also return whether our env got this action, and no other."""
        self._actions.clear()
        step = self.outer.step(copy.copy(action))
        return step, len(self._actions) == 1 and np.allclose(self._actions[0], action, rtol=0, atol=1e-6)


class _Beneath(Player):
    """Plays a user's id with a policy that reads our env beneath the wrappers, and finds out what those change."""

    def __init__(
        self, task: Task, env: Env, act: Callable[[Any], Any], observation: str | None, *, by_row: bool
    ) -> None:
        """Take the name of the observation that the policy acts on, or None if it reads the gains."""
        self._task = task
        self._tap = _Tap(env)
        self._act = act
        self.sees = "observation" if observation else "gains"
        self.knows = knowledge_of(observation, getattr(env.unwrapped, "dynamics", None), by_row=by_row)

    def __call__(self, seed: int) -> _Return:
        tap, changed, ended = self._tap, set(), False
        shown = tap.outer.reset(seed=seed)[0]
        result = _Return(total=0.0, info={}, steps=0)
        tap.paid = 0.0
        while not ended:
            if "observation" not in changed and not _holds(shown, tap.seen):
                changed.add("observation")
            action = self._act(tap.seen)
            with self._task.paying():
                (shown, reward, terminated, truncated, info), arrived = tap.send(action)
            result, ended = self._task.result(tap, result, reward, info), terminated or truncated
            if not arrived:
                changed.add("action")
        if not math.isclose(result.total, tap.paid, rel_tol=1e-5, abs_tol=1e-6):
            changed.add("reward")
        return result._replace(changed=sorted(changed))


def _keeps_actions(env: Env) -> bool:
    """Play random actions, and tell whether our env inside gets them as they are."""
    if env.action_space != env.unwrapped.action_space or layers_of(env, gym.ActionWrapper):
        return False
    tap, space, steps = _Tap(env), copy.deepcopy(env.action_space), 0
    space.seed(0)
    for seed in range(_PROBED_EPISODES):
        with contextlib.suppress(Exception):  # a wrapper may refuse some actions
            tap.outer.reset(seed=seed)
            ended = False
            while not ended and (steps := steps + 1) <= _PROBED_STEPS:
                (_, _, terminated, truncated, _), arrived = tap.send(space.sample())
                if not arrived:
                    return False
                ended = terminated or truncated
    return True


def _holds(shown: Any, seen: Any) -> bool:
    """Tell whether the observation `shown` by a wrapper has all the numbers of the inner env's observation, `seen`."""
    outer, inner = _numbers(shown), _numbers(seen)
    return np.array_equal(outer, inner) or bool(np.isin(inner, outer).all())


def _numbers(observation: Any) -> Floats:
    if isinstance(observation, Mapping | tuple):
        parts = observation.values() if isinstance(observation, Mapping) else observation
        return np.concatenate([np.empty(0), *map(_numbers, parts)])
    flat = np.ravel(observation)
    return flat if flat.dtype.kind in "biuf" else np.empty(0)


def unused(name: str, taken: Container[str]) -> str:
    """Put `info_` before a key of `info` whose name a report needs for itself, until the name is free."""
    return unused(f"info_{name}", taken) if f"info_{name}" in taken else f"info_{name}"


def task_inside(env: Env) -> RadioTask | None:
    """Return the task of the d2d-gym env inside the wrappers, under the id that its settings differ least from."""
    core = env.unwrapped
    if not isinstance(core, D2DChannelAuctionEnv | D2DSlotsEnv):
        return None
    kind, ids = (SlottedTask, SLOT_ENV_IDS) if isinstance(core, D2DSlotsEnv) else (OneShotTask, ENV_IDS)
    tasks = [kind(env_id, {}, None) for env_id in ids]
    nearest = min(tasks, key=lambda task: len(changes_to(task, core)))
    return kind(nearest.env_id, changes_to(nearest, core), None)


def changes_to(usual: Any, changed: Any) -> dict[str, Any]:
    """Return the settings in which the env or task `changed` differs from the env or task `usual`."""
    changes = {}
    for part in "config", "dynamics":
        before, after = getattr(usual, part, None), getattr(changed, part, None)
        for field in dataclasses.fields(after) if after and before != after else ():
            if not same_setting(value := getattr(after, field.name), getattr(before, field.name, None)):
                changes[field.name] = value
    return changes


def same_setting(first: Any, second: Any) -> bool:
    """Compare two settings by value. `==` fails on arrays, also inside a dataclass, and `repr` cuts long arrays."""
    if first is second:
        return True
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if dataclasses.is_dataclass(first) and type(first) is type(second):
        return all(
            same_setting(getattr(first, one.name), getattr(second, one.name)) for one in dataclasses.fields(first)
        )
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same_setting(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_setting, first, second))
    return (first == second) is True or repr(first) == repr(second)


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _is_number(value: object) -> bool:
    value = checks.from_tensor(value)
    scalar = isinstance(value, np.ndarray | np.generic) and value.ndim == 0 and value.dtype.kind in "biuf"
    return scalar or isinstance(value, numbers.Real)
