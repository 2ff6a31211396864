"""A run's plan: what it trains on, for how long, and what it validates on."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self

from d2d_baselines.toolkit import Task
from d2d_gym import Config, Dynamics
from d2d_gym.support import checks, seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import DRAWING_FIELDS

MAX_VALIDATION_CASES = 10_000
_USUAL_DROPS = 200  # how many cases validate on a one-shot id
_USUAL_TRACES = 100  # on a slotted id
_USUAL_LONG_TRACES = 20  # under an objective over the episode, whose episodes are long


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """Everything that decides the result of a run. A case is one episode's gains: a `Cell`, or a `Trace`."""

    task: Task
    recipe: str
    steps: int
    seed: int
    validation_cells: int

    @classmethod
    def checked(cls, task: Task, recipe: str, steps: int, seed: int, count: int | None, usual: int | None) -> Self:
        """Check the arguments, and return the plan with `count` validation cases.

        If `count` is None, the plan takes the `usual` number of cases, but at most a fifth of a user's own cases.
        """
        usual = usual or usual_cases(task)
        most = MAX_VALIDATION_CASES
        if task.own:
            usual = min(usual, max(1, len(task.own) // 5))
            most = min(most, len(task.own) - 1)
        steps = checks.integer("steps", steps, 1, 10**11)
        seed = checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED)
        plan = cls(task, recipe, steps, seed, usual)
        if not most:
            raise ValueError(f"{plan.keyword} must hold at least two: one to learn from and one to validate on")
        count = checks.integer("validation_cells", usual if count is None else count, 1, most)
        return dataclasses.replace(plan, validation_cells=count)

    @classmethod
    def of_own_loop(cls, task: Task, episodes: int | None, name: str = "", seed: int = 0) -> Self:
        """Return the plan of a user's own training loop, which has no set length. All of a user's cases validate."""
        if episodes is None:
            episodes = len(task.own) or usual_cases(task)
        episodes = checks.integer("episodes", episodes, 1, len(task.own) or MAX_VALIDATION_CASES)
        return cls(task, recipe=name, steps=0, seed=seed, validation_cells=episodes)

    def __post_init__(self) -> None:
        if self.task.slotted and len(lengths := sorted(set(map(len, self.own)))) > 1:
            raise ValueError(f"traces must be equally long for a run, got {lengths[0]} to {lengths[-1]} slots")

    @property
    def env_id(self) -> str:
        return self.task.env_id

    @property
    def config(self) -> Config:
        return self.task.config  # type: ignore[no-any-return]

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """The rules of slots, on a slotted id."""
        dynamics: Dynamics = self.task.dynamics
        return dynamics.replace(num_slots=len(self.own[0])) if self.own else dynamics

    @functools.cached_property
    def own(self) -> tuple[Any, ...]:
        """A user's own drops or traces. The last `validation_cells` of them are kept for validation."""
        return tuple(self.task.own)

    @property
    def keyword(self) -> str:
        """The name under which an env takes a user's cases."""
        return "traces" if self.task.slotted else "cells"

    @property
    def settings(self) -> dict[str, Any]:
        """The user's changes to the id. With a user's own cases, the settings for drawing gains are left out."""
        done = (*DRAWING_FIELDS, "charge_range") if self.own else ()
        return {name: value for name, value in self.task.settings.items() if name.partition(".")[0] not in done}

    @property
    def env_keywords(self) -> dict[str, Any]:
        """What `gym.make_vec` and `D2DVecEnv` need, beside the id, to play training cases."""
        if not self.own:
            return self.settings
        size = {"num_channels": self.config.num_channels, "num_pairs": self.config.num_pairs}
        return self.settings | size | {self.keyword: self.own[: -self.validation_cells] or self.own}

    def training_cases(self, numbers: Iterable[int]) -> list[Any]:
        """Return the training cases of these numbers. A user's own cases are used in turn, again and again."""
        block = range(len(self.own) - self.validation_cells) if self.own else seeds.training(self.seed)
        return [self.task.case(block[number % len(block)]) for number in numbers]

    @functools.cached_property
    def validation_cases(self) -> list[Any]:
        """The last of a user's own cases, or else the cases of the validation seeds."""
        count = self.validation_cells
        return list(self.own[-count:] or map(self.task.case, seeds.VALIDATION[:count]))


def usual_cases(task: Task) -> int:
    """Return how many cases validate, unless a recipe or the user says otherwise."""
    if task.slotted and task.dynamics and task.dynamics.objective_over == "episode":
        return _USUAL_LONG_TRACES
    return _USUAL_TRACES if task.slotted else _USUAL_DROPS


def scheduled(policy: Any, plan: RunPlan) -> Floats:
    """Return each validation case's objective under a reference's name, or a function of the drop or the view."""
    return plan.task.objectives(policy, plan.validation_cases)
