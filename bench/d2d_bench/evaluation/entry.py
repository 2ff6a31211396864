"""A policy with its options, and the loading of one that is given by a name or a path."""

import dataclasses
import importlib
import os
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from d2d_baselines import BASELINES, SLOT_BASELINES
from d2d_baselines.toolkit import best_known
from d2d_bench.evaluation.suite import ALL_IDS
from d2d_gym import SLOT_ENV_IDS
from d2d_gym.support import checks
from d2d_gym.toolkit import ACTION_MODES, SLOT_OBSERVATIONS

_TAKES = ("cell", "observation", "view", "observations", "row")


class CannotPlayError(ValueError):
    """A policy is sound, but not for this id or these settings. Only its row fails."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """A policy with options. `docs/evaluation.md` lists the kinds of `source`.

    `action_mode` and `observation` choose the env that it acts in; an SB3 model's follow from its spaces. `takes` says
    whether a function takes a "cell" or an "observation", if its first parameter's name or type does not. In slots it
    may also take the "view", PettingZoo's dict of "observations", or one pair's "row" of them.

    `wrappers` are the Gymnasium wrappers of its training: the wrapped env itself, or a function from env to env, or a
    list of such functions from the inside out. For an SB3 model, `vec_normalize` is its `VecNormalize` or that one's
    file, and `frame_stack` is the depth of its `VecFrameStack`. `wrappers=[]` and `vec_normalize=False` state that
    none is needed.

    `samples` asks an agent for the best of N rollouts, and `fast` for its few passes and short climb.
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

    def __post_init__(self) -> None:
        allowed = {"action_mode": ACTION_MODES, "observation": SLOT_OBSERVATIONS, "takes": _TAKES}
        for name, words in allowed.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), words)
        if self.frame_stack is not None:
            checks.integer("frame_stack", self.frame_stack, 1)
        if not isinstance(self.fast, bool | None):
            raise TypeError(f"fast must be True or False, got {self.fast!r}")


def load(source: Any, env_id: str) -> Any:
    """Return the policy that a name or a path stands for. Anything else is a policy already."""
    if not isinstance(source, str | os.PathLike):
        return source
    if source in SLOT_BASELINES and env_id in SLOT_ENV_IDS:
        return SLOT_BASELINES[str(source)]()
    if source in BASELINES:
        return best_known if source == "optimal" else BASELINES[str(source)]
    if source in SLOT_BASELINES:
        raise CannotPlayError(f"{source} is a reference for slots. Allowed: {', '.join(SLOT_ENV_IDS)}.")
    if source == "agent" or source in ALL_IDS:
        return _shipped(env_id if source == "agent" else str(source))
    candidates = [Path(source), Path(f"{source}.zip"), Path(source, "best.safetensors"), Path(source, "best.zip")]
    if path := next((path for path in candidates if path.is_file()), None):
        import d2d_agents.sb3

        return d2d_agents.sb3.load_model(path) if path.suffix == ".zip" else d2d_agents.load(path)
    if str(source).partition("/")[0] in ALL_IDS:
        return _shipped(str(source))
    if ":" in str(source):
        return import_object(str(source))
    raise ValueError(
        f"{str(source)!r} is not a model file, a training folder, module:name or a known policy. "
        + checks.suggestion(source, [*BASELINES | SLOT_BASELINES, "agent", *ALL_IDS])
    )


def _shipped(name: str) -> Any:
    import d2d_agents

    try:
        return d2d_agents.load(name)
    except ValueError as error:
        raise (CannotPlayError(error) if name in ALL_IDS else error) from None


def import_object(name: str) -> Any:
    """Return `module:name`, from the installed modules or from the current folder."""
    module_name, _, attribute = name.rpartition(":")
    if not module_name:
        raise ValueError(f"Expected module:name, got {name!r}")
    here = str(Path.cwd())
    if here not in sys.path:
        sys.path.append(here)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name.removesuffix(".py").replace("/", "."))
    except Exception as error:
        raise ValueError(f"Cannot import {module_name!r}: {type(error).__name__}: {error}") from error
    if Path(here, *module.__name__.split(".")).with_suffix(".py").is_file():
        cloudpickle.register_pickle_by_value(module)  # workers on other machines do not have this folder
    if not hasattr(module, attribute):
        public = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise ValueError(f"{module_name} has no {attribute!r}. {checks.suggestion(attribute, public)}")
    return getattr(module, attribute)
