"""What the training loop needs of a recipe."""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar, Protocol

from d2d_gym import Cell, Config
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides the result of a run."""

    env_id: str
    recipe: str
    steps: int
    seed: int
    settings: dict[str, Any]

    @property
    def config(self) -> Config:
        """The config of the training cells."""
        return config_of(self.env_id, **self.settings)

    def command(self) -> str:
        """Return the command that repeats the run."""
        changes = "".join(f" --set {name}={value}" for name, value in self.settings.items())
        return (
            f"d2d-gym train --env {self.env_id} --recipe {self.recipe} --steps {self.steps} --seed {self.seed}{changes}"
        )


class Recipe(Protocol):
    """A way to train. It starts from its checkpoint in the folder, if there is one."""

    DEFAULT_STEPS: ClassVar[int]

    def __init__(self, plan: Plan, folder: Path, device: str) -> None: ...

    @property
    def steps(self) -> int:
        """How many env steps it has learned from."""

    def learn(self) -> dict[str, float]:
        """Train for a few seconds and return figures to log."""

    def utilities(self, cells: list[Cell]) -> Floats:
        """Return the total utility of one deterministic pass on each cell."""

    def save_checkpoint(self) -> None:
        """Write what a resumed run needs."""

    def save_best(self, info: dict[str, Any]) -> Path:
        """Write the policy in a form that `evaluate` takes, and return its path."""

    def close(self) -> None:
        """Stop any work in the background."""
