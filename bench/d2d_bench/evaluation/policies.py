"""From whatever a user names or passes as a policy to a function from a case to its result."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

from d2d_baselines import at_fixed_power, fixed_power_auction
from d2d_baselines.toolkit import CannotPlayError, RowRule, Task, layers_of
from d2d_bench.evaluation.entry import Entry, load
from d2d_bench.evaluation.env_player import EnvPlayer, RoundsPlayer, parameters
from d2d_bench.evaluation.suite import Suite
from d2d_bench.evaluation.wrappers import mode_in_rounds
from d2d_gym import SLOT_ENV_IDS
from d2d_gym.support import checks

Assign = Callable[[Any], Any]
_OPTIONS_OF = {
    "a Stable-Baselines3 model": ("vec_normalize", "frame_stack"),
    "a one-shot agent of d2d_agents": ("samples", "fast"),
}


@dataclasses.dataclass(frozen=True)
class Player:
    """A policy that is ready to run: `assign` maps a case to the result that its task scores.

    Another `identity` is certainly another policy. The same one proves nothing, so a resumed run also replays cases.
    """

    assign: Assign
    identity: str = ""

    def scored_on(self, case: Any) -> Any:
        """Return the case whose powers go with this policy."""
        return at_fixed_power(case) if self.assign is fixed_power_auction else case


def prepare(entry: Any, suite: Suite) -> Player:
    """Load a policy and check that it fits the suite."""
    entry = entry if isinstance(entry, Entry) else Entry(entry)
    source = load(entry.source, task := suite.task)
    for (kind, names), fits in zip(_OPTIONS_OF.items(), (_is_model(source), is_cell_agent(source)), strict=True):
        for name in names:
            if getattr(entry, name) is not None and not fits:
                raise ValueError(f"{name} goes only with {kind}")
    if _is_model(source):
        assign, weights = _model(source, entry, task)
    elif _comes_from(source, "d2d_agents.") and hasattr(source, "to_parts"):
        from d2d_agents.toolkit import fingerprint

        assign, weights = (
            (_cell_agent if is_cell_agent(source) else _slot_agent)(source, entry, task),
            fingerprint(source),
        )
    else:
        assign, weights = (_rule if isinstance(source, RowRule) else _function)(source, entry, task), b""
    if entry.rounds and not isinstance(assign, RoundsPlayer):
        raise ValueError("rounds goes only with a policy of D2DParallelEnv")
    words = [(name, value) for name, value in vars(entry).items() if isinstance(value, str | int)]
    return Player(assign, repr([*words, weights.hex()]))


def is_cell_agent(source: object) -> bool:
    """Tell whether a loaded policy is one of our one-shot agents."""
    return _comes_from(source, "d2d_agents.") and hasattr(source, "assign")


def _model(model: Any, entry: Entry, task: Task) -> tuple[Assign, bytes]:
    from d2d_agents.sb3 import Predictor, reshaping_wrappers

    names = reshaping_wrappers(model) if entry.wrappers is None else []
    for layer in layers_of(task.env()):  # a user's id brings these by itself
        if type(layer).__name__ in names:
            names.remove(type(layer).__name__)
    if names:
        raise ValueError(
            f"This model's env has the wrappers {', '.join(names)}. Give that env as Entry(model, wrappers=env), "
            "or wrappers=[] to do without them."
        )
    if entry.takes is not None:
        checks.choice("A model's takes", entry.takes, ("observation", "row"))
    predictor = Predictor(model, entry.vec_normalize, entry.frame_stack)
    mode = (
        None if entry.takes == "observation" or entry.wrappers or entry.observation else mode_in_rounds(predictor, task)
    )
    if mode and not entry.takes and not entry.rounds and task.env().observation_space == predictor.observation_space:
        mode = None  # at three channels, a pair's spaces are also those of the default env
        if getattr(model, "n_envs", 0) % task.config.num_pairs == 0:
            message = "This model's spaces fit D2DParallelEnv too. If it was trained there, give takes='row'."
            warnings.warn(f"{message} takes='observation' says that it was not.", RuntimeWarning, stacklevel=2)
    if mode:
        return RoundsPlayer(predictor, task, dataclasses.replace(entry, action_mode=mode)), predictor.fingerprint()
    return EnvPlayer(predictor, task, entry, strict=True), predictor.fingerprint()


def _cell_agent(agent: Any, entry: Entry, task: Task) -> Assign:
    from d2d_agents.toolkit import MAX_SAMPLES

    options: dict[str, Any] = {"fast": True} if entry.fast else {}
    if entry.samples is not None:
        options["samples"] = checks.integer("samples", entry.samples, 1, MAX_SAMPLES)
    if not _asks_for_env(entry):
        return _function(functools.partial(agent.assign, **options), Entry(agent, takes="cell"), task)
    if options or task.slotted:
        raise ValueError("This agent takes no action_mode, observation or wrappers with samples or fast, or in slots")
    mode = checks.choice("An agent's action_mode", entry.action_mode or "auction", ("auction", "sequential"))
    observation = checks.choice("An agent's observation", entry.observation or "full", ("full",))
    return EnvPlayer(agent, task, dataclasses.replace(entry, action_mode=mode, observation=observation))


def _slot_agent(agent: Any, entry: Entry, task: Task) -> Assign:
    _need(task, "view", "It is made for slots")
    if hasattr(agent, "schedule") and not _asks_for_env(entry):
        return task.player(agent.schedule)
    if hasattr(agent, "for_env"):  # observations do not show the settings
        agent = agent.for_env(task.env())
    if not task.config and not _asks_for_env(entry):
        return task.player(agent)
    interface = {name: getattr(entry, name) or agent.env_settings.get(name) for name in ("action_mode", "observation")}
    return EnvPlayer(agent, task, dataclasses.replace(entry, **interface))


def _rule(rule: RowRule, entry: Entry, task: Task) -> Assign:
    _need(task, "view", "It is made for slots")
    if not _asks_for_env(entry) or not task.config:
        return task.player(rule)
    choose = functools.partial(rule.choose, config=task.config, dynamics=task.dynamics)
    interface: dict[str, Any] = {name: getattr(entry, name) or word for name, word in rule.env_settings.items()}
    return EnvPlayer(choose, task, dataclasses.replace(entry, **interface))


def _function(function: Any, entry: Entry, task: Task) -> Assign:
    if not hasattr(function, "predict") and not callable(function):
        raise TypeError(f"A policy must be a name, a file, a model or a function, got {type(function).__name__}")
    takes = entry.takes or _takes(function, task)
    entry = dataclasses.replace(entry, takes=takes)
    if takes in ("row", "observations") and task.config and not task.slotted:
        return RoundsPlayer(function, task, entry)
    if takes in ("row", "observations", "view"):
        _need(task, "view", f"It takes {takes!r}, which only slots have")
    if takes not in ("cell", "view"):
        return EnvPlayer(function, task, entry)
    _need(task, "cell", "It takes a cell")
    if entry.wrappers:
        raise ValueError("wrappers go only with a policy that takes an observation")
    assign = task.player((lambda view: function(view.cell)) if takes == "cell" and task.slotted else function)
    if function is fixed_power_auction and assign is not function:
        raise CannotPlayError("In an env all policies share the powers: set fixed_power_w, and see the auction's row")
    return assign


def _need(task: Task, takes: str, reason: str) -> None:
    if takes not in task.takes:
        allowed = ", ".join(SLOT_ENV_IDS) if takes == "view" else "d2d-gym's ids"
        raise CannotPlayError(f"{reason}, so it cannot play {task.env_id}. Allowed: {allowed}, and wrappers of them.")


def _asks_for_env(entry: Entry) -> bool:
    return bool(entry.action_mode or entry.observation or entry.wrappers)


def _is_model(source: object) -> bool:
    return _comes_from(source, "stable_baselines3.common.base_class", "stable_baselines3.common.policies")


def _comes_from(source: object, *modules: str) -> bool:
    """Tell by where its classes are defined, so that torch is not imported for a plain function."""
    return any(kind.__module__.startswith(modules) for kind in type(source).__mro__)


def _takes(function: Any, task: Task) -> str | None:
    """Go by the first parameter's type, or else its name. None is an observation, for want of any other sign."""
    first = None if hasattr(function, "predict") else next(iter(parameters(function).values()), None)
    if first is None:
        return None
    kind = str(getattr(first.annotation, "__name__", first.annotation)).removeprefix("d2d_gym.")
    return {"Cell": "cell", "SlotView": "view"}.get(kind, first.name if first.name in task.takes else None)
