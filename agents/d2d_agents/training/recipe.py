"""What the training loop needs of a recipe and of its task, and the recipes that there are."""

import dataclasses
import json
import shlex
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import BLOCKS

CELLS_FILE = "cells.npz"


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides the result of a run."""

    env_id: str
    recipe: str
    steps: int
    seed: int
    settings: dict[str, Any]
    validation_cells: int
    cells: tuple[Cell, ...] = ()  # a user's own, of which the last validate

    @property
    def training_cells(self) -> tuple[Cell, ...]:
        """The user's own cells that do not validate."""
        return self.cells[: -self.validation_cells]

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as it reads back from JSON: a function by its name, and a user's gains by a checksum."""
        return dict(json.loads(json.dumps(vars(self) | {"cells": self._checksum()}, default=_importable_name)))

    def _checksum(self) -> int | None:
        if self.cells:
            blocks = b"".join(getattr(cell, name).tobytes() for cell in self.cells for name in BLOCKS)
            return zlib.crc32(json.dumps(self.cells[0].config.to_dict()).encode() + blocks)
        law = self.settings.get("path_loss")
        return law and zlib.crc32(np.asarray(law(np.geomspace(1, 1000, 64).reshape(8, 8)), np.float32).tobytes())

    def command(self, folder: Path) -> str:
        """Return the command that repeats the run in this folder."""
        words = ["d2d-gym", "train", "--env", self.env_id, "--recipe", self.recipe]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--validation-cells", str(self.validation_cells)]
        words += ["--cells", str(folder / CELLS_FILE)] if self.cells else []
        for name, value in self.to_dict()["settings"].items():
            words += ["--set", f"{name}={value}".replace(", ", ",")]
        return shlex.join(words)


def _importable_name(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


class Task(Protocol):
    """A family of ids: their settings, and how a policy is validated on them."""

    CEILING: ClassVar[str | None]  # the reference that closes all of the gap above "auction", if one does
    DEFAULT_CASES: ClassVar[int]
    KEEP_LAST: ClassVar[bool]  # whether a run keeps its last policy, and not the one that validates best

    def __init__(self, plan: Plan) -> None: ...

    @staticmethod
    def checked_settings(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's changes to an id, checked and tidied."""

    @property
    def cases(self) -> Sequence[Any]:
        """The `plan.validation_cells` cells or traces to validate on."""

    def references(self) -> dict[str, float]:
        """Return the mean objective on the cases of "auction", any ceiling and any other line of the learning curve."""


class Recipe(Protocol):
    """A way to train. It starts from its checkpoint in the folder, if there is one."""

    NAME: ClassVar[str]
    TASK: ClassVar[type[Task]]
    ENV_IDS: ClassVar[tuple[str, ...]]
    DEFAULT_FOR: ClassVar[tuple[str, ...]]
    DEFAULT_STEPS: ClassVar[int]

    def __init__(self, plan: Plan, folder: Path, device: str) -> None: ...

    @property
    def steps(self) -> int:
        """How many env steps it has learned from."""

    def learn(self) -> dict[str, float]:
        """Train for a few seconds and return figures to log."""

    def objectives(self, cases: Sequence[Any]) -> Floats:
        """Return the objective that the deterministic policy reaches on each of the task's cases."""

    def save_checkpoint(self) -> None:
        """Write what a resumed run needs."""

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the policy in a form that `evaluate` takes, and return its path."""

    def close(self) -> None:
        """Stop any work in the background."""


_RECIPES: list[type[Recipe]] = []
_Registered = TypeVar("_Registered", bound=type[Recipe])


def register_recipe(recipe: _Registered) -> _Registered:
    """Make a recipe known to `train`. Recipes for different ids may share a name."""
    _RECIPES.append(recipe)
    return recipe


def recipe_for(env_id: str, name: str | None) -> type[Recipe]:
    """Return an id's recipe of this name, or its default."""
    checks.choice("env id", env_id, dict.fromkeys(served for recipe in _RECIPES for served in recipe.ENV_IDS))
    recipes = {recipe.NAME: recipe for recipe in _RECIPES if env_id in recipe.ENV_IDS}
    if name is None:
        return next(recipe for recipe in recipes.values() if env_id in recipe.DEFAULT_FOR)
    return recipes[checks.choice(f"The recipe for {env_id}", name, recipes)]
