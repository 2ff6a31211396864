"""Policies that act in an env, as functions from a case to the choices that they make in it."""

import inspect
import random
import re
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_bench.evaluation.entry import Entry
from d2d_bench.evaluation.suite import Suite
from d2d_bench.evaluation.wrappers import fitting_env, wrap
from d2d_gym import D2DSlotsEnv
from d2d_gym.support.arrays import Floats32, Ints

MASK_NAMES = ("action_masks", "action_mask", "mask", "masks")
_WANTED_MORE = "Cell|dict|pair_|attribute '(config|cellular_to|cell|charge|slot|items|keys|values)|valid indices"


class _Stage(gym.Wrapper[Any, Any, Any, Any]):
    """Starts every episode on the chosen case, and notes the choices, whatever the wrappers around it do."""

    case: Any = None
    slots: list[Ints]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self.slots = []
        return self.env.reset(seed=seed, options={"trace" if isinstance(self.env, D2DSlotsEnv) else "cell": self.case})

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if isinstance(self.env, D2DSlotsEnv) and self.env.slot > len(self.slots):
            self.slots.append(self.env.outcome().assignment)
        return result

    def choices(self) -> Any:
        return np.array(self.slots) if isinstance(self.env, D2DSlotsEnv) else self.get_wrapper_attr("assignment")


class EnvPlayer:
    """Runs a callable, or anything with SB3's `predict`, through one episode. `entry.takes` says what it is shown."""

    def __init__(self, policy: Any, suite: Suite, entry: Entry, *, strict: bool = False) -> None:
        self._policy, self._takes = policy, entry.takes
        self._stage = _Stage(suite.env(*fitting_env(policy, suite, entry, strict)))
        self._env = wrap(self._stage, entry.wrappers)
        self._predicts = hasattr(policy, "predict") and entry.takes in (None, "observation", "row")
        self._accepted = set(parameters(policy.predict if self._predicts else policy))
        self._mask_name = next((name for name in MASK_NAMES if name in self._accepted), None)

    def __call__(self, case: Any) -> Any:
        env, self._stage.case = self._env, case
        # A wrapper may draw noise from the env's generator. Python's global one is seeded for each case.
        observation, _ = env.reset(seed=None if env is self._stage else random.getrandbits(32))
        masks = env.get_wrapper_attr("action_masks")
        state, ended, truncated = None, False, False
        try:
            while not (ended or truncated):
                extras: dict[str, Any] = {self._mask_name: masks()} if self._mask_name else {}
                if self._predicts:
                    offered = {"state": state, "deterministic": True}
                    extras |= {name: value for name, value in offered.items() if name in self._accepted}
                    action, state = self._policy.predict(observation, **extras)
                else:
                    action = self._ask(observation, extras)
                observation, _, ended, truncated, _ = env.step(action)
        except Exception as error:
            self._add_hint(error)
            raise
        return self._stage.choices()

    def _ask(self, observation: Any, extras: dict[str, Any]) -> Any:
        if self._takes in ("view", "cell"):
            view = self._stage.get_wrapper_attr("view")
            choices = self._policy(view if self._takes == "view" else view.cell)
            return getattr(choices, "assignment", choices)
        if self._takes == "row":
            return [self._policy(row) for row in observation]
        if self._takes == "observations":
            return _ask_agents(self._policy, observation)
        return self._policy(observation, **extras)

    def _add_hint(self, error: Exception) -> None:
        if self._takes is None and not self._predicts and re.search(_WANTED_MORE, str(error)):
            more = ", `view` for the SlotView, or `observations` for PettingZoo's dict"
            more *= isinstance(self._stage.env, D2DSlotsEnv)
            error.add_note(f"(it was given an observation; name its parameter `cell` to get the cell{more})")


def _ask_agents(policy: Callable[..., Any], rows: Floats32) -> list[Any]:
    """Show the "local" observation as `D2DSlotsParallelEnv` does."""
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
