"""The task of any other id that is registered with Gymnasium."""

import copy
import dataclasses
import importlib
import math
import numbers
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from d2d_baselines._policy import Policy
from d2d_baselines.tasks.one_shot import OneShotTask
from d2d_baselines.tasks.slotted import SlottedTask
from d2d_baselines.tasks.task import CannotPlayError, Env, RadioTask, Record, Task
from d2d_gym import ENV_IDS, SLOT_ENV_IDS, D2DChannelAuctionEnv, D2DSlotsEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import Episode, run_episode
from d2d_gym.toolkit import IDS

_RESERVED = ("objective", "seconds", "assignment", "cap_w")  # a record's own names


def layers_of(env: Env) -> list[gym.Wrapper[Any, Any, Any, Any]]:
    """Return an env's wrappers from the outside in."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else []


class RegisteredTask(Task):
    """A case is the seed of `reset`, and a result is the `Episode`. The settings are keywords of `gym.make`.

    If the env wraps one of ours and keeps its actions, our references play through the wrappers.
    """

    episodes = 200
    columns = ("difference", "gain")
    extras: Sequence[str] = ("random",)

    def __init__(self, env_id: str, changed: Mapping[str, Any]) -> None:
        self._spec, self.settings = self.spec_of(env_id), dict(changed)
        self.env_id = self._spec.id
        with self.env() as env:
            self._inner = inner = _task_inside(env)
            self.episodes = inner.episodes if inner else self.episodes
            acts_alike = inner and env.action_space == env.unwrapped.action_space
            if inner and acts_alike and not any(isinstance(layer, gym.ActionWrapper) for layer in layers_of(env)):
                self.takes, self.slotted, self.base_id = inner.takes, inner.slotted, inner.env_id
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

    def gains(self, seed: int) -> Iterable[Floats]:
        return self._inner.gains(seed) if self._inner else ()

    def check_repeatable(self, seeds: Iterable[int] = range(3)) -> None:
        if self._inner:
            self._inner.check_repeatable(seeds)

    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        interface: dict[str, Any] = {"action_mode": action_mode, "observation": observation}
        return gym.make(self._spec, **self.settings | {name: word for name, word in interface.items() if word})

    def start(self, case: int) -> dict[str, Any]:
        return {"seed": case}

    def result(self, env: Any, so_far: Episode | None, reward: float, info: dict[str, Any]) -> Episode:
        return Episode((so_far.total_reward if so_far else 0.0) + float(reward), info)

    def reference(self, name: str) -> Any:
        if self._inner and self.takes:
            return self._inner.reference(name)
        if name != "random" and SlottedTask.reference(name):
            raise CannotPlayError(f"{name} needs an env that wraps one of d2d-gym's and keeps its actions")
        return _RandomActions(self.env().action_space) if name == "random" else None

    def player(self, policy: Any) -> Callable[[int], Episode]:
        if hasattr(policy, "env_settings"):  # our rules and agents see our env's observation, beneath the wrappers
            return _RulePlayer(self.env(), policy)
        env = self.env()
        return lambda seed: run_episode(env, Policy(policy, env), seed=seed)

    def score(self, case: int, result: Episode) -> Record:
        if not math.isfinite(total := float(result.total_reward)):
            raise ValueError(f"The episode's return must be finite, got {total}")
        found = {str(name): float(value) for name, value in result.info.items() if _is_number(value)}
        metrics = {f"info_{name}" if name in _RESERVED else name: value for name, value in found.items()}
        return {"metrics": {"objective": total} | metrics}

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


class _RulePlayer(gym.ObservationWrapper[Any, Any, Any]):
    """Sits between our env and the wrappers around it, and shows a rule or an agent the observations that pass."""

    def __init__(self, outer: Env, rule: Any) -> None:
        super().__init__(outer.unwrapped)
        if any(getattr(self.env, name) != word for name, word in rule.env_settings.items()):
            raise CannotPlayError(f"It needs our env inside to have {rule.env_settings}")
        self._act = (lambda seen: rule.predict(seen)[0]) if hasattr(rule, "predict") else Policy(rule, outer)
        self._outer, self._seen = outer, None
        for layer in layers_of(outer)[-1:]:
            layer.env = self

    def observation(self, observation: Any) -> Any:
        self._seen = copy.deepcopy(observation)
        return observation

    def __call__(self, seed: int) -> Episode:
        return run_episode(self._outer, lambda seen: self._act(seen if self._seen is None else self._seen), seed=seed)


def _task_inside(env: Env) -> RadioTask | None:
    """Return the task of our env inside the wrappers, under the id from which the fewest of its settings differ."""
    core = env.unwrapped
    if not isinstance(core, D2DChannelAuctionEnv | D2DSlotsEnv):
        return None
    kind, ids = (SlottedTask, SLOT_ENV_IDS) if isinstance(core, D2DSlotsEnv) else (OneShotTask, ENV_IDS)
    settings = _settings_of(core)

    def changes(env_id: str) -> dict[str, Any]:
        usual = _settings_of(kind(env_id, {}, None))
        return {name: value for name, value in settings.items() if value != usual[name]}

    nearest = min(ids, key=lambda env_id: len(changes(env_id)))
    return kind(nearest, changes(nearest), None)


def _settings_of(holder: Any) -> dict[str, Any]:
    parts = filter(None, (holder.config, getattr(holder, "dynamics", None)))
    return {field.name: getattr(part, field.name) for part in parts for field in dataclasses.fields(part)}


def _is_number(value: object) -> bool:
    scalar = isinstance(value, np.ndarray | np.generic) and value.ndim == 0 and value.dtype.kind in "biuf"
    return scalar or isinstance(value, numbers.Real)
