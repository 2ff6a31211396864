"""Makes the `Player` of a function, of a rule or of anything with SB3's `predict`."""

import dataclasses
import functools
import importlib.util
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from d2d_baselines._auction import at_fixed_power, fixed_power_auction
from d2d_baselines._references import reference_of
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.tasks.entry import BY_PAIR, Entry
from d2d_baselines.tasks.fitting import fitting_env, has_spaces
from d2d_baselines.tasks.knowledge import CANNOT_TELL, knowledge_of
from d2d_baselines.tasks.stage import GymStage
from d2d_baselines.tasks.task import CannotPlayError, Player, Task
from d2d_gym import SLOT_ENV_IDS, D2DSlotsVectorEnv, D2DVectorEnv, SlotView
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import has_memory, reset_of, reset_policy, run_episode

if TYPE_CHECKING:
    from d2d_baselines.tasks.pairs import PairsStage

_MASK_NAMES = ("action_masks", "action_mask", "mask", "masks")
# Errors with these words suggest that a function expected a cell, a view or a dict, and got an array.
_WANTED_MORE = "Cell|dict|pair_|attribute '(config|cellular_to|cell|charge|slot|items|keys|values)|valid indices"
_PACKAGES_THAT_BATCH = ("d2d_agents", "stable_baselines3", "sb3_contrib")  # their `predict` takes many envs at once
_MOST_ENVS_AT_ONCE = 100
_NOT_RESET = "These rows have a reset that needs arguments, so it was not called and memory may cross episodes"


def player_of(policy: Any, task: Task, entry: Entry) -> Player:
    """Return a policy's player, by what the policy takes. `d2d_agents` makes the players of agents and SB3 models."""
    reference = reference_of(policy)
    if reference:
        task.require_support(reference.name, reference.supports)
    player = _player_of(policy, task, entry)
    if reference and task.radio:
        player.doubts = [*player.doubts, *task.radio.doubts(reference.aim)]
    if has_memory(policy) and not reset_of(policy):
        player.doubts = [*player.doubts, _NOT_RESET]
    return player


def _player_of(policy: Any, task: Task, entry: Entry) -> Player:
    if isinstance(policy, RowRule):
        require_input(task, "view", "It is made for slots")
        if not asks_for_env(entry) or not task.config:
            return task.player(policy)
        choose = functools.partial(policy.choose, config=task.config, dynamics=task.dynamics)
        return EnvPlayer(choose, task, with_env_settings(entry, policy.env_settings), by_row=True)
    if not _predicts(policy) and not callable(policy):
        raise TypeError(
            f"A policy must be a name, a file, a model or a function, got {type(policy).__name__}. "
            f"For another library's policy, {_adapter_advice(task)}."
        )
    takes = entry.takes or _takes(policy, task)
    entry = dataclasses.replace(entry, takes=takes)
    if takes in BY_PAIR and task.config and not task.slotted:
        return RoundsPlayer(policy, task, entry)
    if takes in (*BY_PAIR, "view"):
        require_input(task, "view", f"It takes {takes!r}, which only slots have")
    if takes not in ("cell", "view"):
        return EnvPlayer(policy, task, entry)
    require_input(task, "cell", "It takes a cell")
    if entry.wrappers:
        raise ValueError("wrappers go only with a policy that takes an observation")
    player = task.player(_on_reports(policy) if takes == "cell" and task.slotted else policy)
    if policy is fixed_power_auction:
        if task.slotted or not task.config:
            raise CannotPlayError(
                "In an env all policies share the powers: set fixed_power_w, and see the auction's row"
            )
        player.other_rules = at_fixed_power if task.config.fixed_power_w is None else None
    return player


def _on_reports(policy: Any) -> Callable[[SlotView], Any]:
    """Return a function of a drop as a function of a slot's view, with the same `reset`."""

    def on_report(view: SlotView) -> Any:
        return policy(view.cell)

    vars(on_report)["reset"] = reset_of(policy)
    return on_report


def require_input(task: Task, takes: str, reason: str) -> None:
    """Refuse a task that cannot show a policy what it takes."""
    if takes not in task.takes:
        allowed = ", ".join(SLOT_ENV_IDS) if takes == "view" else "d2d-gym's ids"
        raise CannotPlayError(
            f"{reason}, so it cannot play {task.env_id}. Allowed: {allowed}, and wrappers that keep their actions."
        )


def asks_for_env(entry: Entry) -> bool:
    """Tell whether the user wants a policy to act on the observations of a certain env."""
    return bool(entry.action_mode or entry.observation or entry.wrappers)


def with_env_settings(entry: Entry, env_settings: Mapping[str, Any]) -> Entry:
    """Return an entry with a policy's own action mode and observation, where the user names none."""
    return dataclasses.replace(entry, **{name: getattr(entry, name) or word for name, word in env_settings.items()})


def _actor(policy: Any, takes: str | None, env: Any) -> Callable[[Any], Any]:
    """Start an episode for a policy, and return its function from observation to action, with any state and masks."""
    reset_policy(policy)
    predicts = _predicts(policy) and takes != "observations"
    state = None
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
            answer = policy.predict(observation, **extras)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"predict must return (action, state), as in SB3; got {type(answer).__name__}")
            action, state = answer
            return checks.from_tensor(action)
        if takes == "row":
            return [checks.from_tensor(policy(row)) for row in observation]
        if takes == "observations":
            return _ask_agents(policy, observation)
        return checks.from_tensor(policy(observation, **extras))

    return act


def _stage_of(policy: Any, task: Task, entry: Entry, strict: bool) -> "GymStage | PairsStage":
    """Return the PettingZoo env if the policy is one pair's and its wrappers take that env, or else the Gymnasium env.

    PettingZoo comes first because some of SuperSuit's wrappers take both kinds of env, and treat them differently.
    """
    of_one_pair = entry.takes in BY_PAIR or (entry.takes is None and has_spaces(policy))
    misfit: Exception | None = None
    if of_one_pair and entry.wrappers and task.config and importlib.util.find_spec("pettingzoo"):
        from d2d_baselines.tasks.pairs import NotForPettingZooError, fitting_stage

        try:
            return fitting_stage(policy, task, entry)
        except (NotForPettingZooError, ValueError) as error:
            if hasattr(entry.wrappers, "possible_agents"):
                raise
            misfit = error
    try:
        return GymStage(task, *fitting_env(policy, task, entry, strict), entry.wrappers)
    except Exception as error:
        if isinstance(misfit, ValueError) and not isinstance(error, ValueError):
            raise misfit from None  # only the PettingZoo env took the wrappers
        if misfit:
            error.add_note(f"(in the PettingZoo env: {misfit})")
        raise


class EnvPlayer(Player):
    """Plays the task's env, under the wrappers of the policy's training. `fitting_env` explains `strict`.

    `by_row` vouches that the policy decides for each row on its own, although it is given all rows at once.
    """

    def __init__(self, policy: Any, task: Task, entry: Entry, *, strict: bool = False, by_row: bool = False) -> None:
        self._policy = policy
        self._takes = entry.takes
        self._task = task.only(())
        self._stage = self._new_stage(task, entry, strict)
        self.in_rounds = self._stage.in_rounds
        self.knows = CANNOT_TELL
        if isinstance(self._stage, GymStage):
            core = self._stage.env.unwrapped
            self.observation = getattr(core, "observation", None)
            if task.config and not self._stage.is_wrapped:
                of_one_pair = entry.takes == "row" or (has_spaces(policy) and not _takes_all_rows(policy))
                self.knows = knowledge_of(self.observation, task.dynamics, by_row=by_row or of_one_pair)

    def _new_stage(self, task: Task, entry: Entry, strict: bool) -> "GymStage | PairsStage":
        return _stage_of(self._policy, task, entry, strict)

    def __call__(self, case: Any) -> Any:
        act = _actor(self._policy, self._takes, self._stage.env if isinstance(self._stage, GymStage) else None)
        observation = self.first_observation(case)
        try:
            while not self._stage.ended:
                observation = self._stage.step(act(observation))
        except Exception as error:
            if advice := self._advice(error, observation):
                error.add_note(advice)
            raise
        return self._stage.result

    def first_observation(self, case: Any) -> Any:
        """Start on a case, and return what the policy sees first."""
        return self._stage.start(case)

    def _advice(self, error: Exception, observation: Any) -> str:
        """Return what to write instead, if a policy may have failed because it expected another kind of input."""
        if self._takes or has_spaces(self._policy):
            return ""
        if not inspect.isroutine(self._policy) and not isinstance(self._policy, functools.partial):
            shape = getattr(observation, "shape", None)
            form = type(observation).__name__ if shape is None else f"NumPy array of shape {shape}"
            return (
                f"(this {type(self._policy).__name__} was given the observation of the central Gymnasium env, a "
                f"{form}. If it takes its library's own input, {_adapter_advice(self._task)})"
            )
        if self._task.takes and re.search(_WANTED_MORE, str(error)):
            names = ", ".join(f"`{name}`" for name in self._task.takes)
            return (
                f"(it was given an observation; for more, name its parameter {names}, or set "
                "takes='observations' for PettingZoo's dict)"
            )
        return ""

    def objectives(self, task: Task, cases: Sequence[Any]) -> Floats:
        """Return the score on each case. A model with no wrappers and no `reset` plays many at once, far sooner."""
        stage = self._stage
        batches_fit = task.config and not self._takes and _predicts_batches(self._policy)
        if not batches_fit or not isinstance(stage, GymStage) or stage.is_wrapped:
            return super().objectives(task, cases)
        firsts = range(0, len(cases), _MOST_ENVS_AT_ONCE)
        batches = [list(cases[first : first + _MOST_ENVS_AT_ONCE]) for first in firsts]
        return np.concatenate([self._at_once(task.envs(x, **stage.interface), task.start(x)) for x in batches])

    def _at_once(self, envs: Any, start: dict[str, Any]) -> Any:
        act = _actor(self._policy, None, envs)
        by_rows = len(envs.observation_space.shape or ()) == 3 and not _takes_all_rows(self._policy)

        def act_on_all(observation: Any) -> Any:
            return np.reshape(act(np.concatenate(observation) if by_rows else observation), envs.action_space.shape)

        return run_episode(envs, act_on_all, seed=0, **start).info["objective"]


class RoundsPlayer(EnvPlayer):
    """Plays the rounds of `D2DParallelEnv` on a drop, with one policy for the rows of all pairs."""

    def _new_stage(self, task: Task, entry: Entry, strict: bool) -> "PairsStage":
        from d2d_baselines.tasks.pairs import NotForPettingZooError, fitting_stage

        try:
            return fitting_stage(self._policy, task, entry)
        except NotForPettingZooError as error:
            raise ValueError(f"A policy of D2DParallelEnv takes only PettingZoo's wrappers. {error}") from error


def _adapter_advice(task: Task) -> str:
    """Return the clause that tells a user how to put another library's policy into a table."""
    inputs = "the env's `observation`"
    if task.slotted:
        inputs = f"PettingZoo's dict of `observations`, of one pair's `row` or of {inputs}"
    elif task.takes:
        inputs = f"one pair's `row` or of {inputs}"
    return f"write a function of {inputs} that converts it, calls the policy and returns the action"


def _predicts_batches(policy: Any) -> bool:
    """Tell whether a policy may play many envs at once. A user's own `predict` may be written for one env alone."""
    packages = {kind.__module__.partition(".")[0] for kind in type(policy).__mro__}
    return _predicts(policy) and not packages.isdisjoint(_PACKAGES_THAT_BATCH) and not has_memory(policy)


def _takes_all_rows(policy: Any) -> bool:
    """Tell whether a model's observation is a matrix, as the rows of all pairs are."""
    return len(getattr(getattr(policy, "observation_space", None), "shape", None) or ()) == 2


def _predicts(policy: Any) -> bool:
    return hasattr(policy, "predict")


def _takes(function: Any, task: Task) -> str | None:
    """Return what a function takes, by its first parameter's type or else its name. None means the observation."""
    first = None if _predicts(function) else next(iter(_parameters(function).values()), None)
    if first is None:
        return None
    kind = str(getattr(first.annotation, "__name__", first.annotation)).removeprefix("d2d_gym.")
    return {"Cell": "cell", "SlotView": "view"}.get(kind, first.name if first.name in task.takes else None)


def _ask_agents(policy: Callable[..., Any], rows: Any) -> list[Any]:
    """Give a policy the pairs' rows by agent, as our PettingZoo envs do, and return its actions in the pairs' order."""
    agents = [f"pair_{pair}" for pair in range(len(rows))]
    actions = policy(dict(zip(agents, rows, strict=True)))
    if not isinstance(actions, Mapping) or set(actions) != set(agents):
        raise ValueError(f"A PettingZoo policy must return a dict with a choice for each of pair_0 to {agents[-1]}")
    return [checks.from_tensor(actions[agent]) for agent in agents]


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters, or none if it does not tell."""
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}
