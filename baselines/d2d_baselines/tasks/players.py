"""From a function, a rule or anything with SB3's `predict` to its `Player`."""

import dataclasses
import functools
import inspect
import random
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_baselines._auction import at_fixed_power, fixed_power_auction
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.tasks.fitting import Entry, fitting_env, wrap
from d2d_baselines.tasks.task import CannotPlayError, Env, Player, Task
from d2d_gym import SLOT_ENV_IDS, Cell, D2DSlotsVectorEnv, D2DVectorEnv
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import Actions

_MASK_NAMES = ("action_masks", "action_mask", "mask", "masks")
_WANTED_MORE = "Cell|dict|pair_|attribute '(config|cellular_to|cell|charge|slot|items|keys|values)|valid indices"
_AT_ONCE = 100


def player_of(policy: Any, task: Task, entry: Entry) -> Player:
    """Return a policy's player, by what the policy takes. `d2d_agents` has those of agents and SB3's models."""
    if isinstance(policy, RowRule):
        need(task, "view", "It is made for slots")
        if not asks_for_env(entry) or not task.config:
            return task.player(policy)
        choose = functools.partial(policy.choose, config=task.config, dynamics=task.dynamics)
        return EnvPlayer(choose, task, under(entry, policy.env_settings))
    if not _predicts(policy) and not callable(policy):
        raise TypeError(f"A policy must be a name, a file, a model or a function, got {type(policy).__name__}")
    takes = entry.takes or _takes(policy, task)
    entry = dataclasses.replace(entry, takes=takes)
    if takes in ("row", "observations") and task.config and not task.slotted:
        return RoundsPlayer(policy, task, entry)
    if takes in ("row", "observations", "view"):
        need(task, "view", f"It takes {takes!r}, which only slots have")
    if takes not in ("cell", "view"):
        return EnvPlayer(policy, task, entry)
    need(task, "cell", "It takes a cell")
    if entry.wrappers:
        raise ValueError("wrappers go only with a policy that takes an observation")
    player = task.player((lambda view: policy(view.cell)) if takes == "cell" and task.slotted else policy)
    if policy is fixed_power_auction:
        if task.slotted or not task.config:
            raise CannotPlayError(
                "In an env all policies share the powers: set fixed_power_w, and see the auction's row"
            )
        player.other_rules = at_fixed_power if task.config.fixed_power_w is None else None
    return player


def need(task: Task, takes: str, reason: str) -> None:
    """Refuse a task that cannot show a policy what it takes."""
    if takes not in task.takes:
        allowed = ", ".join(SLOT_ENV_IDS) if takes == "view" else "d2d-gym's ids"
        raise CannotPlayError(
            f"{reason}, so it cannot play {task.env_id}. Allowed: {allowed}, and wrappers that keep their actions."
        )


def asks_for_env(entry: Entry) -> bool:
    """Tell whether the user wants a policy to act on the observations of a certain env."""
    return bool(entry.action_mode or entry.observation or entry.wrappers)


def under(entry: Entry, env_settings: Mapping[str, Any]) -> Entry:
    """Return an entry with a policy's own action mode and observation, where the user names none."""
    return dataclasses.replace(entry, **{name: getattr(entry, name) or word for name, word in env_settings.items()})


def _actor(policy: Any, takes: str | None, env: Any) -> Callable[[Any], Any]:
    """Return the function from observation to action for one episode, with the policy's state and any masks."""
    predicts, state = _predicts(policy) and takes != "observations", None
    accepted = _parameters(policy.predict if predicts else policy)
    mask_name = next((name for name in _MASK_NAMES if name in accepted), None)
    masks: Any = env.action_masks if isinstance(env, D2DVectorEnv | D2DSlotsVectorEnv) else None
    if mask_name and isinstance(env, gym.Env) and env.has_wrapper_attr("action_masks"):
        masks = env.get_wrapper_attr("action_masks")

    def act(observation: Any) -> Any:
        nonlocal state
        extras = {mask_name: masks()} if mask_name and masks else {}
        if predicts:
            extras |= {name: x for name, x in (("state", state), ("deterministic", True)) if name in accepted}
            action, state = policy.predict(observation, **extras)
            return action
        if takes == "row":
            return [policy(row) for row in observation]
        return _ask_agents(policy, observation) if takes == "observations" else policy(observation, **extras)

    return act


class _Stage(gym.Wrapper[Any, Any, Any, Any]):
    """Starts every episode on the chosen case, and notes its result, whatever a policy's wrappers around it do."""

    def __init__(self, task: Task, env: Env) -> None:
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


class EnvPlayer(Player):
    """Plays the task's env, under the wrappers of the policy's training. `fitting_env` explains `strict`."""

    def __init__(self, policy: Any, task: Task, entry: Entry, *, strict: bool = False) -> None:
        self._policy, self._takes, self._interface = policy, entry.takes, fitting_env(policy, task, entry, strict)
        self._stage = _Stage(task, task.env(*self._interface))
        self._env = wrap(self._stage, entry.wrappers)
        self._hint = "" if entry.takes or _predicts(policy) else ", ".join(f"`{name}`" for name in task.takes)

    def __call__(self, case: Any) -> Any:
        act, space = _actor(self._policy, self._takes, self._env), self._env.action_space
        flat = isinstance(space, gym.spaces.Box) and len(space.shape) == 1  # a policy of one pair gives a row for each
        try:
            observation = self.first_observation(case)
            while not self._stage.ended:  # only the task ends an episode, and no `TimeLimit` of a policy's training
                action = act(observation)
                observation = self._env.step(np.ravel(action) if flat else action)[0]
        except Exception as error:
            if self._hint and re.search(_WANTED_MORE, str(error)):
                error.add_note(
                    f"(it was given an observation; for more, name its parameter {self._hint}, or set "
                    "takes='observations' for PettingZoo's dict)"
                )
            raise
        return self._stage.result

    def first_observation(self, case: Any) -> Any:
        """Start on a case. A wrapper may draw noise from the env's generator, which follows Python's global one."""
        self._stage.case, self._stage.ended = case, False
        return self._env.reset(seed=None if self._env is self._stage else random.getrandbits(32))[0]

    def objectives(self, task: Task, cases: Sequence[Any]) -> Floats:
        """Return the score on each case. With no wrappers, `predict` plays many at once, which is far quicker."""
        if self._env is not self._stage or not task.config or self._takes or not _predicts(self._policy):
            return super().objectives(task, cases)
        interface = {
            name: word for name, word in zip(("action_mode", "observation"), self._interface, strict=True) if word
        }
        batches = [list(cases[first : first + _AT_ONCE]) for first in range(0, len(cases), _AT_ONCE)]
        return np.concatenate([self._at_once(task.envs(x, **interface), task.start(x)) for x in batches])

    def _at_once(self, envs: Any, start: dict[str, Any]) -> Any:
        act, whole = _actor(self._policy, None, envs), getattr(self._policy, "observation_space", None)
        by_rows = len(envs.observation_space.shape or ()) == 3 and len(getattr(whole, "shape", ())) != 2

        def act_on_all(observation: Any) -> Any:
            return np.reshape(act(np.concatenate(observation) if by_rows else observation), envs.action_space.shape)

        return run_episode(envs, act_on_all, seed=0, **start).info["objective"]


class RoundsPlayer(Player):
    """Plays the rounds of `D2DParallelEnv` on a drop, with one policy for the rows of all pairs."""

    def __init__(self, policy: Any, task: Task, entry: Entry) -> None:
        from d2d_gym.multiagent import D2DParallelEnv

        if entry.wrappers or entry.observation:
            raise ValueError("A policy of D2DParallelEnv takes no wrappers and no other observation")
        given: dict[str, Any] = {"rounds": entry.rounds, "action_mode": entry.action_mode}
        self._env = D2DParallelEnv(config=task.config, **{name: value for name, value in given.items() if value})
        self._policy, self._takes = policy, entry.takes
        self._actions = Actions(task.config, entry.action_mode or "joint")

    def __call__(self, cell: Cell) -> Any:
        act, rows = _actor(self._policy, self._takes, None), self._env.reset(options={"cell": cell})[0]
        while self._env.agents:
            actions = act(np.array([*rows.values()]))
            rows = self._env.step(dict(zip(self._env.agents, actions, strict=True)))[0]
        return self._actions.decoded("action", np.ravel(actions)) if self._actions.continuous else np.asarray(actions)


def _predicts(policy: Any) -> bool:
    return hasattr(policy, "predict")


def _takes(function: Any, task: Task) -> str | None:
    """Go by the first parameter's type, or else its name. None is an observation, for want of any other sign."""
    first = None if _predicts(function) else next(iter(_parameters(function).values()), None)
    if first is None:
        return None
    kind = str(getattr(first.annotation, "__name__", first.annotation)).removeprefix("d2d_gym.")
    return {"Cell": "cell", "SlotView": "view"}.get(kind, first.name if first.name in task.takes else None)


def _ask_agents(policy: Callable[..., Any], rows: Any) -> list[Any]:
    """Show the pairs' rows as our PettingZoo envs do."""
    agents = [f"pair_{pair}" for pair in range(len(rows))]
    actions = policy(dict(zip(agents, rows, strict=True)))
    if not isinstance(actions, Mapping) or set(actions) != set(agents):
        raise ValueError(f"A PettingZoo policy must return a dict with a choice for each of pair_0 to {agents[-1]}")
    return [actions[agent] for agent in agents]


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters, or none if it does not tell."""
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}
