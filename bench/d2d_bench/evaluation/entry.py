"""A policy with its options, and the loading of one that is given by a name or a path."""

import dataclasses
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from d2d_baselines import BASELINES, LINK_BASELINES
from d2d_baselines.toolkit import ALL_SLOT_BASELINES, CannotPlayError, Task
from d2d_bench.support.errors import explain
from d2d_gym.support import checks
from d2d_gym.toolkit import ACTION_MODES, IDS, SLOT_OBSERVATIONS

_TAKES = ("cell", "observation", "view", "observations", "row")
REFERENCES = tuple(BASELINES | LINK_BASELINES | ALL_SLOT_BASELINES)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A policy with options.

    Attributes:
        source: A reference's name, "agent" or the name of a shipped agent, a training folder, a model file,
            "module:name", an SB3 model, an agent or a function.
        action_mode: The action mode of the env that it acts in. An SB3 model's follows from its spaces.
        observation: That env's observation, which follows from a model's spaces too.
        takes: What a function is given, if its first parameter's name or type does not say: the "cell", the env's
            "observation", the "view" of a slot, PettingZoo's dict of "observations", or one pair's "row" of them.
        wrappers: The Gymnasium wrappers of its training: the wrapped env itself, a function from env to env, or a list
            of such functions from the inside out. `[]` states that it needs none.
        vec_normalize: An SB3 model's `VecNormalize`, or the file that it saved. False states that it needs none.
        frame_stack: The depth of an SB3 model's `VecFrameStack`.
        samples: For a one-shot agent, the number of rollouts of which it keeps the best.
        fast: Whether a one-shot agent places the pairs in a few passes and then searches briefly.
        rounds: For a policy of `D2DParallelEnv`, how many rounds the pairs play. The default is that env's 10.
    """

    source: Any
    _: dataclasses.KW_ONLY
    action_mode: str | None = None
    observation: str | None = None
    takes: str | None = None
    wrappers: Any = None
    vec_normalize: Any = None
    frame_stack: int | None = None
    samples: int | None = None
    fast: bool | None = None
    rounds: int | None = None

    def __post_init__(self) -> None:
        allowed = {"action_mode": ACTION_MODES, "observation": SLOT_OBSERVATIONS, "takes": _TAKES}
        for name, words in allowed.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), words)
        for name in ("frame_stack", "rounds"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), 1)
        if self.fast is not None:
            checks.flag("fast", self.fast)


def load(source: Any, task: Task) -> Any:
    """Return the policy that a name or a path stands for. Anything else is a policy already."""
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
