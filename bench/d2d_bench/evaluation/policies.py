"""From whatever a user names or passes as a policy to a function from a case to its choices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from d2d_baselines import at_fixed_power, fixed_power_auction
from d2d_baselines.toolkit import LocalRule
from d2d_bench.evaluation.entry import CannotPlayError, Entry, load
from d2d_bench.evaluation.env_player import EnvPlayer, parameters
from d2d_bench.evaluation.suite import Suite
from d2d_gym import SLOT_ENV_IDS
from d2d_gym.support import checks

Assign = Callable[[Any], Any]
_OPTIONS_OF = {
    "a Stable-Baselines3 model": ("vec_normalize", "frame_stack"),
    "an agent of d2d_agents for one cell": ("samples", "fast"),
}


@dataclasses.dataclass(frozen=True)
class Player:
    """A policy that is ready to run: `assign` maps a cell to an assignment, or a trace to one for each slot.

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
    source = load(entry.source, suite.env_id)
    for (kind, names), fits in zip(_OPTIONS_OF.items(), (_is_model(source), is_cell_agent(source)), strict=True):
        for name in names:
            if getattr(entry, name) is not None and not fits:
                raise ValueError(f"{name} goes only with {kind}")
    if _is_model(source):
        assign, weights = _model(source, entry, suite)
    elif _comes_from(source, "d2d_agents.") and hasattr(source, "to_parts"):
        from d2d_agents.toolkit import fingerprint

        assign, weights = (
            (_cell_agent if is_cell_agent(source) else _slot_agent)(source, entry, suite),
            fingerprint(source),
        )
    else:
        assign, weights = (_slot_agent if isinstance(source, LocalRule) else _function)(source, entry, suite), b""
    words = [(name, value) for name, value in vars(entry).items() if isinstance(value, str | int)]
    return Player(assign, repr([*words, weights.hex()]))


def is_cell_agent(source: object) -> bool:
    """Tell whether a loaded policy is one of our agents for one cell."""
    return _comes_from(source, "d2d_agents.") and hasattr(source, "assign")


def _model(model: Any, entry: Entry, suite: Suite) -> tuple[Assign, bytes]:
    from d2d_agents.sb3 import Predictor, reshaping_wrappers

    if entry.wrappers is None and (names := reshaping_wrappers(model)):
        raise ValueError(
            f"This model's env has the wrappers {', '.join(names)}. Give that env as Entry(model, wrappers=env), "
            "or wrappers=[] to do without them."
        )
    if entry.takes is not None:
        checks.choice("A model's takes", entry.takes, ("observation", "row"))
    predictor = Predictor(model, entry.vec_normalize, entry.frame_stack)
    return EnvPlayer(predictor, suite, entry, strict=True), predictor.fingerprint()


def _cell_agent(agent: Any, entry: Entry, suite: Suite) -> Assign:
    from d2d_agents.toolkit import MAX_SAMPLES

    options: dict[str, Any] = {"fast": True} if entry.fast else {}
    if entry.samples is not None:
        options["samples"] = checks.integer("samples", entry.samples, 1, MAX_SAMPLES)
    if not _asks_for_env(entry):
        return _function(functools.partial(agent.assign, **options), Entry(agent, takes="cell"), suite)
    if options or suite.dynamics:
        raise ValueError("This agent takes no action_mode, observation or wrappers with samples or fast, or in slots")
    mode = checks.choice("An agent's action_mode", entry.action_mode or "auction", ("auction", "sequential"))
    observation = checks.choice("An agent's observation", entry.observation or "full", ("full",))
    return EnvPlayer(agent, suite, dataclasses.replace(entry, action_mode=mode, observation=observation))


def _slot_agent(agent: Any, entry: Entry, suite: Suite) -> Assign:
    _need_slots(suite, "It is made for slots")
    if hasattr(agent, "schedule") and not _asks_for_env(entry):
        return EnvPlayer(agent.schedule, suite, Entry(agent, takes="view"))
    if hasattr(agent, "for_env"):  # observations do not show the settings
        agent = agent.for_env(suite.env("joint", "csi"))
    interface = {name: getattr(entry, name) or agent.env_settings.get(name) for name in ("action_mode", "observation")}
    policy = functools.partial(agent.choose, config=suite.config) if isinstance(agent, LocalRule) else agent
    return EnvPlayer(policy, suite, dataclasses.replace(entry, **interface))


def _function(function: Any, entry: Entry, suite: Suite) -> Assign:
    if not hasattr(function, "predict") and not callable(function):
        raise TypeError(f"A policy must be a name, a file, a model or a function, got {type(function).__name__}")
    takes = entry.takes or _takes(function, suite)
    if takes in ("cell", "view") and entry.wrappers:
        raise ValueError("wrappers go only with a policy that takes an observation")
    if takes == "cell" and not suite.dynamics:
        assign: Assign = function
        return assign
    if takes not in (None, "cell", "observation"):
        _need_slots(suite, f"It takes {takes!r}, which only slots have")
    if function is fixed_power_auction:
        raise CannotPlayError("In slots all policies share the powers: set fixed_power_w, and see the auction's row")
    return EnvPlayer(function, suite, dataclasses.replace(entry, takes=takes))


def _need_slots(suite: Suite, reason: str) -> None:
    if not suite.dynamics:
        raise CannotPlayError(f"{reason}, so it cannot play {suite.env_id}. Allowed: {', '.join(SLOT_ENV_IDS)}.")


def _asks_for_env(entry: Entry) -> bool:
    return bool(entry.action_mode or entry.observation or entry.wrappers)


def _is_model(source: object) -> bool:
    return _comes_from(source, "stable_baselines3.common.base_class", "stable_baselines3.common.policies")


def _comes_from(source: object, *modules: str) -> bool:
    """Tell by where its classes are defined, so that torch is not imported for a plain function."""
    return any(kind.__module__.startswith(modules) for kind in type(source).__mro__)


def _takes(function: Any, suite: Suite) -> str | None:
    """Go by the first parameter's type, or else its name. None is an observation, for want of any other sign."""
    first = None if hasattr(function, "predict") else next(iter(parameters(function).values()), None)
    if first is None:
        return None
    kind = str(getattr(first.annotation, "__name__", first.annotation)).removeprefix("d2d_gym.")
    names = ("cell", "view", "observations", "row") if suite.dynamics else ("cell",)
    return {"Cell": "cell", "SlotView": "view"}.get(kind, first.name if first.name in names else None)
