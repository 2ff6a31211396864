"""d2d-gym's PettingZoo envs, under a policy's wrappers, in the form that `EnvPlayer` plays. This needs PettingZoo."""

import copy
import itertools
import random
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from d2d_baselines.tasks.entry import BY_PAIR, Entry
from d2d_baselines.tasks.fitting import describe, fits, has_spaces, listed
from d2d_baselines.tasks.task import Task
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from d2d_gym.multiagent.pairs import ACTION_MODES, PairsEnv
from d2d_gym.toolkit import DYNAMICS_FIELDS, LOCAL_OBSERVATIONS, slot_keywords_of

_SLOTTED_ID = "D2DBattery-v0"  # any slotted id will do, as the task's settings replace the id's


class NotForPettingZooError(TypeError):
    """The wrappers do not take a PettingZoo env, or do not return one. They may be Gymnasium's."""


class _Recorder(BaseParallelWrapper):  # type: ignore[misc]
    """Lies beneath a policy's wrappers. It starts each episode on the chosen case, and notes the episode's result."""

    def __init__(self, task: Task, env: PairsEnv[Any]) -> None:
        super().__init__(env)
        self._task = task
        self.case: Any = None
        self.result: Any = None

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.result = None
        return self.env.reset(seed=seed, **self._task.start(self.case))

    def step(self, actions: Mapping[str, Any]) -> Any:
        step = self.env.step(actions)
        self.result = self._task.result(self.env._env, self.result, 0.0, {})
        return step


class PairsStage:
    """Plays a task's cases in a PettingZoo env. Observations and actions have a row for each pair.

    Args:
        task: A one-shot task, whose pairs play rounds, or a slotted one.
        keywords: The `action_mode` and the other keywords of the PettingZoo env that are no settings of the task.
        entry: The policy's `wrappers`, and what it `takes`.
    """

    def __init__(self, task: Task, keywords: Mapping[str, Any], entry: Entry) -> None:
        self._core = _parallel_env(task, keywords)
        self._recorder = _Recorder(task, self._core)
        self._env = _wrapped(self._recorder, entry.wrappers)
        self._as_batch = entry.takes not in BY_PAIR
        self.in_rounds = not task.slotted

    @property
    def ended(self) -> bool:
        """Whether our env's episode is over."""
        return not self._core.agents

    @property
    def result(self) -> Any:
        """What the task needs to score the episode."""
        return self._recorder.result

    @property
    def pair_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """The action space and the observation space of one pair, outside the wrappers."""
        return _pair_spaces(self._env)

    def start(self, case: Any) -> Any:
        """Start on a case. Any noise of the wrappers follows Python's global generator."""
        self._recorder.case = case
        return self._rows(self._env.reset(seed=random.getrandbits(32))[0])

    def step(self, actions: Any) -> Any:
        """Play one round or slot, and return the next rows."""
        agents = self._core.possible_agents
        if len(actions) != len(agents):
            raise ValueError(f"The policy must give an action for each of {len(agents)} pairs, got {len(actions)}")
        observations = self._env.step(dict(zip(agents, actions, strict=True)))[0]
        return None if self.ended else self._rows(observations)

    def _rows(self, observations: Mapping[str, Any]) -> Any:
        rows = [observations[agent] for agent in self._core.possible_agents]
        if self._as_batch and isinstance(rows[0], Mapping):
            return {field: np.array([row[field] for row in rows]) for field in rows[0]}
        return np.array(rows) if isinstance(rows[0], np.ndarray) else rows


def fitting_stage(policy: Any, task: Task, entry: Entry) -> PairsStage:
    """Return the stage for a policy of one pair. A model gets the action mode and observation that fit its spaces."""
    offers, errors = [], []
    for keywords in _interfaces(policy, task, entry):
        try:
            stage = PairsStage(task, keywords, entry)
        except NotForPettingZooError as error:  # a wrapper may suit only one action mode
            errors.append(error)
            continue
        if not has_spaces(policy) or fits(policy, *stage.pair_spaces):
            return stage
        offers.append(" and ".join(map(describe, stage.pair_spaces)))
    if not offers:
        raise errors[0]
    raise ValueError(
        f"The model has the spaces {describe(policy.action_space)} and {describe(policy.observation_space)}, but under "
        f"these PettingZoo wrappers a pair has {', or '.join(dict.fromkeys(offers))}. Give all the wrappers of its "
        "training, from the inside out."
    )


def _interfaces(policy: Any, task: Task, entry: Entry) -> list[dict[str, Any]]:
    """Return the keywords of each PettingZoo env in which the policy may have been trained, the likeliest first."""
    if entry.observation and not task.slotted:
        raise ValueError("A policy of D2DParallelEnv takes no other observation")
    mode = entry.action_mode
    observation = entry.observation
    rounds = entry.rounds
    reward = "own"
    if isinstance(entry.wrappers, ParallelEnv):
        trained_in = entry.wrappers.unwrapped
        kind = D2DSlotsParallelEnv if task.slotted else D2DParallelEnv
        if not isinstance(trained_in, kind):
            raise ValueError(f"On {task.env_id}, wrappers must wrap a {kind.__name__}, not {type(trained_in).__name__}")
        mode = mode or trained_in._env.action_mode
        observation = observation or trained_in._env.observation
        rounds = rounds or getattr(trained_in, "rounds", None)
        reward = "team" if trained_in._team else "own"
    if task.slotted:
        observations = [observation] if observation else dict.fromkeys([task.rows[1], *LOCAL_OBSERVATIONS])
        variants: list[dict[str, Any]] = [{"observation": name} for name in observations]
    else:
        variants = [{"rounds": rounds} if rounds else {}]
    found = [
        {"action_mode": action_mode, "reward": reward, **variant}
        for action_mode, variant in itertools.product([mode] if mode else ACTION_MODES, variants)
    ]
    return found if has_spaces(policy) else found[:1]


def _parallel_env(task: Task, keywords: Mapping[str, Any]) -> PairsEnv[Any]:
    if not task.slotted:
        return D2DParallelEnv(config=task.config, **keywords)
    of_id = [name for name in slot_keywords_of(_SLOTTED_ID) if name not in DYNAMICS_FIELDS]
    settings = {name: getattr(task.config, name) for name in of_id} | task.dynamics.to_dict()
    return D2DSlotsParallelEnv(_SLOTTED_ID, config=task.config, **settings, **keywords)


def _wrapped(env: Any, wrappers: Any) -> Any:
    """Put an `Entry`'s wrappers around a PettingZoo env. Those of a training env are copied."""
    if isinstance(wrappers, ParallelEnv):
        trained_in = wrappers.unwrapped
        if trained_in.possible_agents != env.possible_agents or _pair_spaces(trained_in) != _pair_spaces(env):
            raise ValueError(
                "The env in wrappers has other pairs or spaces than the one to be played, so its wrappers cannot be "
                "copied. Give them as functions from env to env."
            )
        return copy.deepcopy(wrappers, {id(trained_in): env})
    for wrapper in listed(wrappers):
        try:
            env = wrapper(env)
        except Exception as error:
            raise NotForPettingZooError(f"{type(error).__name__}: {error}") from error
        if not isinstance(env, ParallelEnv):
            raise NotForPettingZooError(f"{wrapper!r} returned a {type(env).__name__}, which is no ParallelEnv")
    return env


def _pair_spaces(env: Any) -> tuple[gym.Space[Any], gym.Space[Any]]:
    agent = env.possible_agents[0]
    return env.action_space(agent), env.observation_space(agent)
