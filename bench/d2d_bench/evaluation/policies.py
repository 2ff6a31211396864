"""From whatever a user names or passes as a policy to a function from cell to assignment."""

import dataclasses
import functools
import hashlib
import importlib
import inspect
import os
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from d2d_baselines import BASELINES, at_fixed_power, fixed_power_auction
from d2d_bench.evaluation.env_player import Rollout, parameters
from d2d_bench.evaluation.suite import Suite
from d2d_gym import ENV_IDS, Cell
from d2d_gym.support import checks
from d2d_gym.toolkit import ACTION_MODES, OBSERVATIONS

_NAMES = (*BASELINES, "agent", *ENV_IDS)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A policy with options. `docs/evaluation.md` lists the kinds of `source`.

    `action_mode` and `observation` choose the env that it acts in; an SB3 model's follow from its spaces. `takes` says
    whether a function takes a "cell" or an "observation", if its first parameter's name or type does not.
    `vec_normalize` is an SB3 model's `VecNormalize`, or its file. `samples` asks an agent for the best of N rollouts.
    """

    source: Any
    _: dataclasses.KW_ONLY
    action_mode: str | None = None
    observation: str | None = None
    takes: str | None = None
    vec_normalize: Any = None
    samples: int | None = None

    def __post_init__(self) -> None:
        allowed = {"action_mode": ACTION_MODES, "observation": OBSERVATIONS, "takes": ("cell", "observation")}
        for name, words in allowed.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), words)


@dataclasses.dataclass(frozen=True)
class Player:
    """A policy that is ready to run."""

    assign: Callable[[Cell], Any]
    fingerprint: str  # changes with the policy, so that a resumed run never mixes two of them

    def scored_on(self, cell: Cell) -> Cell:
        """Return the cell whose powers go with this policy."""
        return at_fixed_power(cell) if self.assign is fixed_power_auction else cell


def prepare(entry: Any, suite: Suite) -> Player:
    """Load a policy and check that it fits the suite."""
    entry = entry if isinstance(entry, Entry) else Entry(entry)
    source = _load(entry.source, suite.env_id) if isinstance(entry.source, str | os.PathLike) else entry.source
    is_agent = _is_a(source, "d2d_agents.agent")
    is_model = any(_is_a(source, f"stable_baselines3.common.{module}") for module in ("base_class", "policies"))
    in_env = bool(entry.action_mode or entry.observation)
    if entry.vec_normalize is not None and not is_model:
        raise ValueError("vec_normalize goes only with a Stable-Baselines3 model")
    if entry.samples is not None and (in_env or not is_agent):
        raise ValueError("samples goes only with an agent of d2d_agents, with no action_mode or observation")

    assign: Callable[[Cell], Any]
    if is_agent:
        from d2d_agents.agent import MAX_SAMPLES
        from d2d_agents.sb3 import weights_digest

        samples = 1 if entry.samples is None else checks.integer("samples", entry.samples, 1, MAX_SAMPLES)
        checks.choice("An agent's action_mode", entry.action_mode or "auction", ("auction", "sequential"))
        checks.choice("An agent's observation", entry.observation or "full", ("full",))
        assign, identity = functools.partial(source.assign, samples=samples), weights_digest(source.network)
        if in_env:
            assign = Rollout(source, suite.config, entry.action_mode or "auction", "full")
    elif is_model:
        from d2d_agents.sb3 import Predictor

        predictor = Predictor(source, entry.vec_normalize)
        assign, identity = (
            Rollout(predictor, suite.config, entry.action_mode, entry.observation),
            predictor.fingerprint(),
        )
    elif hasattr(source, "predict") or callable(source):
        on_cells = entry.takes == "cell" or (entry.takes is None and _takes_cell(source))
        assign = source if on_cells else Rollout(source, suite.config, entry.action_mode, entry.observation)
        identity = _identity(source)
    else:
        raise TypeError(f"A policy must be a name, a file, a model or a function, got {type(source).__name__}")
    options = repr((entry.action_mode, entry.observation, entry.takes, entry.samples))
    return Player(assign, hashlib.sha256(identity + options.encode()).hexdigest())


def import_object(name: str) -> Any:
    """Return `module:name`, from the installed modules or from the current folder."""
    module_name, _, attribute = name.rpartition(":")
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


def _load(source: str | os.PathLike[str], env_id: str) -> Any:
    if isinstance(source, str) and source in BASELINES:
        return BASELINES[source]
    if source == "agent" or source in ENV_IDS:
        import d2d_agents

        return d2d_agents.load(env_id if source == "agent" else source)
    candidates = [Path(source), Path(f"{source}.zip"), Path(source, "best.safetensors"), Path(source, "best.zip")]
    if path := next((path for path in candidates if path.is_file()), None):
        import d2d_agents.sb3

        return d2d_agents.sb3.load_model(path) if path.suffix == ".zip" else d2d_agents.load(path)
    if ":" in str(source):
        return import_object(str(source))
    raise ValueError(
        f"{str(source)!r} is not a model file, a training folder, module:name or a known policy. "
        + checks.suggestion(source, _NAMES)
    )


def _is_a(source: object, module: str) -> bool:
    """Tell by where its classes are defined, so that torch is not imported for a plain function."""
    return any(kind.__module__ == module for kind in type(source).__mro__)


def _takes_cell(function: Any) -> bool:
    first = None if hasattr(function, "predict") else next(iter(parameters(function).values()), None)
    return first is not None and (first.name == "cell" or first.annotation in (Cell, "Cell", "d2d_gym.Cell"))


def _identity(source: Any) -> bytes:
    """Return the object's pickle and its source file. What cannot be pickled is never taken for an earlier policy."""
    try:
        pickled: bytes = cloudpickle.dumps(source)
    except Exception:
        return uuid.uuid4().bytes
    file = getattr(inspect.getmodule(source), "__file__", None)
    return pickled + (Path(file).read_bytes() if file and Path(file).is_file() else b"")
