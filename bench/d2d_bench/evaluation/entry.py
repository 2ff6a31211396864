"""Makes the `Player` of whatever a user names or passes as a policy."""

import dataclasses
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from d2d_baselines.toolkit import OF_DROPS, OF_SLOTS, CannotPlayError, Player, Task, player_of
from d2d_baselines.toolkit import Entry as Entry
from d2d_bench.evaluation.provenance import source_of
from d2d_bench.support.messages import explain
from d2d_gym.support import checks
from d2d_gym.toolkit import IDS

REFERENCES = tuple(dict.fromkeys(reference.name for reference in OF_DROPS + OF_SLOTS))
_MODELS = "stable_baselines3.common.base_class:BaseAlgorithm", "stable_baselines3.common.policies:BaseModel"
_AGENT = "d2d_agents.storage:StoredAgent"
_CELL_AGENT = "d2d_agents:Agent"
_OPTIONS_OF = {
    "a Stable-Baselines3 model": (("vec_normalize", "frame_stack"), _MODELS),
    "a one-shot agent of d2d_agents": (("samples", "fast"), (_CELL_AGENT,)),
}


class _ByLength(Player):
    """Plays each of a user's traces with the player that was told the trace's length."""

    def __init__(self, players: dict[int, Player]) -> None:
        self._players = players
        first = next(iter(players.values()))
        self.identity = first.identity
        self.ours = first.ours
        self.doubts = first.doubts
        self.knows = first.knows
        self.observation = first.observation

    def __call__(self, case: Any) -> Any:
        return self._players[len(case)](case)


def prepare(given: Any, task: Task) -> Player:
    """Load a policy and check that it fits the task."""
    asked = given if isinstance(given, Entry) else Entry(given)
    entry, policy = _resolved(asked, task)
    if tasks := task.by_length():
        player: Player = _ByLength({length: _player(policy, one, entry) for length, one in tasks.items()})
    else:
        player = _player(policy, task, entry)
    player.source = source_of(asked.source, entry, policy, player.identity)
    words = [(name, value) for name, value in vars(entry).items() if isinstance(value, str | int)]
    player.identity = repr([*words, player.identity])
    return player


def _player(policy: Any, task: Task, entry: Entry) -> Player:
    for kind, (names, classes) in _OPTIONS_OF.items():
        for name in names:
            if getattr(entry, name) is not None and not _is_a(policy, *classes):
                raise ValueError(f"{name} goes only with {kind}")
    if _is_a(policy, _AGENT, *_MODELS):
        from d2d_agents.toolkit import agent_player, model_player

        player = (agent_player if _is_a(policy, _AGENT) else model_player)(policy, task, entry)
    else:
        player = player_of(policy, task, entry)
        player.ours = str(getattr(policy, "__module__", "")).startswith("d2d_baselines.")
    if entry.rounds and not player.in_rounds:
        raise ValueError("rounds goes only with a policy of D2DParallelEnv")
    return player


def is_cell_agent(policy: object) -> bool:
    """Tell whether a loaded policy is one of our one-shot agents."""
    return _is_a(policy, _CELL_AGENT)


def _is_a(policy: object, *classes: str) -> bool:
    """Do `isinstance` without importing torch: a class whose module is not loaded has no instances."""
    names = (name.split(":") for name in classes)
    return any(isinstance(policy, getattr(sys.modules.get(module), name, ())) for module, name in names)


def load(source: Any, task: Task) -> Any:
    """Return the policy that a name or a path stands for. Anything else is a policy already."""
    return _resolved(Entry(source), task)[1]


def _resolved(entry: Entry, task: Task) -> tuple[Entry, Any]:
    """Return an entry and its policy. If the source is another `Entry`, the outer entry's options override its own."""
    found = _found(entry.source, task)
    if not isinstance(found, Entry):
        return entry, found
    options = {name: value for name, value in vars(entry).items() if name != "source" and value is not None}
    return _resolved(dataclasses.replace(found, **options), task)


def _found(source: Any, task: Task) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    if source in REFERENCES:
        return task.reference(str(source))
    if source == "agent" or source in IDS:
        return _shipped(task.base_id or task.env_id if source == "agent" else str(source))
    candidates = [Path(source), Path(f"{source}.zip"), Path(source, "best.safetensors"), Path(source, "best.zip")]
    if path := next((path for path in candidates if path.is_file()), None):
        import d2d_agents.sb3

        return d2d_agents.sb3.load_model(path) if path.suffix == ".zip" else d2d_agents.load(path)
    if str(source).partition("/")[0] in IDS:
        return _shipped(str(source))
    if ":" in str(source):
        return import_object(str(source))
    raise ValueError(
        f"{str(source)!r} is not a model file, a training folder, module:name or a known policy. "
        + checks.suggestion(source, [*REFERENCES, "agent", *IDS])
    )


def _shipped(name: str) -> Any:
    import d2d_agents

    try:
        return d2d_agents.load(name)
    except ValueError as error:
        raise (CannotPlayError(error) if name in IDS else error) from None


def import_module(name: str) -> ModuleType:
    """Return a module from among the installed ones or from the current folder."""
    here = str(Path.cwd())
    if here not in sys.path:
        sys.path.append(here)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name.removesuffix(".py").replace("/", "."))
    except Exception as error:
        raise ValueError(f"Cannot import {name!r}: {explain(error)}") from error
    if Path(here, *module.__name__.split(".")).with_suffix(".py").is_file():
        cloudpickle.register_pickle_by_value(module)  # workers on other machines do not have this folder
    return module


def import_object(name: str) -> Any:
    """Return what `module:name` stands for."""
    module_name, _, attribute = name.rpartition(":")
    if not module_name:
        raise ValueError(f"Expected module:name, got {name!r}")
    module = import_module(module_name)
    if not hasattr(module, attribute):
        public = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise ValueError(f"{module_name} has no {attribute!r}. {checks.suggestion(attribute, public)}")
    return getattr(module, attribute)
