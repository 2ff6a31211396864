"""A task's Gymnasium env, under a policy's wrappers, in the form that `EnvPlayer` plays."""

import random
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_baselines.tasks.fitting import wrap
from d2d_baselines.tasks.task import Env, Task


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Lies beneath a policy's wrappers. It starts each episode on the chosen case, and notes the episode's result."""

    def __init__(self, task: Task, env: Env) -> None:
        super().__init__(env)
        self._task = task
        self.ended = False
        self.case: Any = None
        self.result: Any = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.result = None
        start = self._task.start(self.case)
        return self.env.reset(seed=start.get("seed", seed), options=start.get("options"))

    def step(self, action: Any) -> Any:
        with self._task.paying():
            _, reward, terminated, truncated, info = step = self.env.step(action)
        self.result = self._task.result(self.env, self.result, float(reward), info)
        self.ended = bool(terminated or truncated)
        return step


class GymStage:
    """Plays a task's cases in its Gymnasium env, under a policy's wrappers. `PairsStage` is its PettingZoo twin."""

    in_rounds = False

    def __init__(self, task: Task, action_mode: str | None, observation: str | None, wrappers: Any) -> None:
        names = {"action_mode": action_mode, "observation": observation}
        self.interface = {name: word for name, word in names.items() if word}
        self._recorder = _Recorder(task, task.env(action_mode, observation))
        self.env = wrap(self._recorder, wrappers)
        self.is_wrapped = self.env is not self._recorder
        space = self.env.action_space
        self._is_flat = isinstance(space, gym.spaces.Box) and len(space.shape) == 1

    @property
    def ended(self) -> bool:
        """Whether the task's episode is over. A `TimeLimit` among the policy's wrappers does not end it."""
        return self._recorder.ended

    @property
    def result(self) -> Any:
        """What the task needs to score the episode."""
        return self._recorder.result

    def start(self, case: Any) -> Any:
        """Start on a case. Wrappers may draw noise from the env's generator, so Python's global generator seeds it."""
        self._recorder.case = case
        self._recorder.ended = False
        return self.env.reset(seed=random.getrandbits(32) if self.is_wrapped else None)[0]

    def step(self, action: Any) -> Any:
        """Return the next observation. A policy of one pair gives continuous actions in rows, which are joined."""
        return self.env.step(np.ravel(action) if self._is_flat else action)[0]
