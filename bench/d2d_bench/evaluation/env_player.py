"""Policies that act on observations, as functions from a case to their result."""

import inspect
import random
import re
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_baselines.toolkit import Task
from d2d_bench.evaluation.entry import Entry
from d2d_bench.evaluation.wrappers import fitting_env, wrap
from d2d_gym import Cell
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import Actions

MASK_NAMES = ("action_masks", "action_mask", "mask", "masks")
_WANTED_MORE = "Cell|dict|pair_|attribute '(config|cellular_to|cell|charge|slot|items|keys|values)|valid indices"


class _Stage(gym.Wrapper[Any, Any, Any, Any]):
    """Starts every episode on the chosen case, and notes its result, whatever a policy's wrappers around it do."""

    def __init__(self, task: Task, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._task, self.ended = task, False
        self.case: Any = None
        self.result: Any = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.result = None
        start = self._task.start(self.case)
        return self.env.reset(seed=start.get("seed", seed), options=start.get("options"))

    def step(self, action: Any) -> Any:
        _, reward, terminated, truncated, info = step = self.env.step(action)
        self.result = self._task.result(self.env, self.result, float(reward), info)
        self.ended = bool(terminated or truncated)
        return step


class _ToTheEnd(gym.Wrapper[Any, Any, Any, Any]):
    """Lets only the task end an episode, and no `TimeLimit` of a policy's training."""

    def __init__(self, env: gym.Env[Any, Any], stage: _Stage) -> None:
        super().__init__(env)
        self._stage = stage

    def step(self, action: Any) -> Any:
        observation, reward, _, _, info = self.env.step(action)
        return observation, reward, self._stage.ended, False, info


class _Asker:
    """Asks a callable, or anything with SB3's `predict`, for an action. `takes` says what it is shown."""

    def __init__(self, policy: Any, takes: str | None) -> None:
        self._policy, self._takes = policy, takes
        self._predicts = hasattr(policy, "predict") and takes != "observations"
        self._accepted = set(parameters(policy.predict if self._predicts else policy))
        self._state: Any = None

    def _ask(self, observation: Any, **extras: Any) -> Any:
        if self._predicts:
            offered = {"state": self._state, "deterministic": True}
            extras |= {name: value for name, value in offered.items() if name in self._accepted}
            action, self._state = self._policy.predict(observation, **extras)
            return action
        if self._takes == "row":
            return [self._policy(row) for row in observation]
        if self._takes == "observations":
            return _ask_agents(self._policy, observation)
        return self._policy(observation, **extras)


class EnvPlayer(_Asker):
    """Plays one episode of the task's env, under the wrappers of the policy's training."""

    def __init__(self, policy: Any, task: Task, entry: Entry, *, strict: bool = False) -> None:
        super().__init__(policy, entry.takes)
        self._stage = _Stage(task, task.env(*fitting_env(policy, task, entry, strict)))
        self._env = _ToTheEnd(wrap(self._stage, entry.wrappers), self._stage)
        masked = self._env.has_wrapper_attr("action_masks")
        self._mask_name = next((name for name in MASK_NAMES if name in self._accepted and masked), None)
        self._hint = ", ".join(f"`{name}`" for name in task.takes)

    def __call__(self, case: Any) -> Any:
        self._stage.case, self._state = case, None
        try:  # a wrapper may draw noise from the env's generator, and Python's global one is seeded for each case
            run_episode(self._env, self._act, seed=random.getrandbits(32) if self._wrapped else None)
        except Exception as error:
            if self._hint and self._takes is None and not self._predicts and re.search(_WANTED_MORE, str(error)):
                error.add_note(
                    f"(it was given an observation; for more, name its parameter {self._hint}, or set "
                    "takes='observations' for PettingZoo's dict)"
                )
            raise
        return self._stage.result

    @property
    def _wrapped(self) -> bool:
        return self._env.env is not self._stage

    def _act(self, observation: Any) -> Any:
        masks = {self._mask_name: self._env.get_wrapper_attr("action_masks")()} if self._mask_name else {}
        action = self._ask(observation, **masks)
        flat = isinstance(space := self._env.action_space, gym.spaces.Box) and len(space.shape) == 1
        return np.ravel(action) if flat else action  # a policy of one pair gives a row for each


class RoundsPlayer(_Asker):
    """Plays the rounds of `D2DParallelEnv` on a drop, with one policy for the rows of all pairs."""

    def __init__(self, policy: Any, task: Task, entry: Entry) -> None:
        from d2d_gym.multiagent import D2DParallelEnv

        super().__init__(policy, entry.takes)
        if entry.wrappers or entry.observation:
            raise ValueError("A policy of D2DParallelEnv takes no wrappers and no other observation")
        given: dict[str, Any] = {"rounds": entry.rounds, "action_mode": entry.action_mode}
        self._env = D2DParallelEnv(config=task.config, **{name: value for name, value in given.items() if value})
        self._actions = Actions(task.config, entry.action_mode or "joint")

    def __call__(self, cell: Cell) -> Any:
        self._state = None
        last = run_episode(self, self._ask, options={"cell": cell}).info["actions"]
        return self._actions.decoded("action", np.ravel(last)) if self._actions.continuous else last

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        """Start as a Gymnasium env does."""
        return np.array([*self._env.reset(**keywords)[0].values()]), {}

    def step(self, actions: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play a round as a Gymnasium env takes a step."""
        rows = self._env.step(dict(zip(self._env.agents, actions, strict=True)))[0]
        return np.array([*rows.values()]), 0.0, not self._env.agents, False, {"actions": np.asarray(actions)}


def _ask_agents(policy: Callable[..., Any], rows: Any) -> list[Any]:
    """Show the pairs' rows as our PettingZoo envs do."""
    agents = [f"pair_{pair}" for pair in range(len(rows))]
    actions = policy(dict(zip(agents, rows, strict=True)))
    if not isinstance(actions, Mapping) or set(actions) != set(agents):
        raise ValueError(f"A PettingZoo policy must return a dict with a choice for each of pair_0 to {agents[-1]}")
    return [actions[agent] for agent in agents]


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters, or none if it does not tell."""
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}
