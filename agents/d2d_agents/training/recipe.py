"""What the training loop needs of a recipe and of its task, and the recipes that there are."""

import dataclasses
import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeVar

from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides the result of a run."""

    env_id: str
    recipe: str
    steps: int
    seed: int
    settings: dict[str, Any]
    validation_cells: int

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as it reads back from JSON."""
        return dict(json.loads(json.dumps(vars(self))))

    def command(self) -> str:
        """Return the command that repeats the run."""
        words = ["d2d-gym", "train", "--env", self.env_id, "--recipe", self.recipe]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--validation-cells", str(self.validation_cells)]
        for name, value in self.to_dict()["settings"].items():
            words += ["--set", f"{name}={value}".replace(", ", ",")]
        return shlex.join(words)


class Task(Protocol):
    """A family of ids: their settings, and how a policy is validated on them."""

    CEILING: ClassVar[str]  # the reference that closes all of the gap above "auction"
    DEFAULT_CASES: ClassVar[int]

    def __init__(self, plan: Plan) -> None: ...

    @staticmethod
    def checked_settings(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's changes to an id, checked and tidied."""

    @property
    def cases(self) -> Sequence[Any]:
        """The `plan.validation_cells` cells or traces to validate on."""

    def references(self) -> dict[str, float]:
        """Return the mean objective on the cases of "auction", the ceiling and any other line of the learning curve."""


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
