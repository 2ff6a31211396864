"""What a run trains on and validates on, and what policies and references reach there."""

import dataclasses
import functools
import json
import shlex
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from d2d_agents.storage import stored_settings
from d2d_baselines import local_search, optimal
from d2d_baselines.toolkit import Entry, EnvPlayer, Task, player_of, why_no_proof
from d2d_gym import ENV_IDS, SLOT_ENV_IDS, Cell, Config, Dynamics, load_cells, load_traces, save_cells, save_traces
from d2d_gym.support import checks, plugins, seeds
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import DRAWING_FIELDS, IDS

_WORK_LIMIT = 300_000  # enough to prove nearly every drop of the ids up to Dense
_KICKS_PER_PAIR = 4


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
        """Return the plan with `count` validation cases, or else the `usual` number or a fifth of a user's own."""
        usual, most = usual or usual_cases(task), 10_000
        if task.own:
            usual, most = min(usual, max(1, len(task.own) // 5)), min(most, len(task.own) - 1)
        steps, seed = checks.integer("steps", steps, 1, 10**11), checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED)
        plan = cls(task, recipe, steps, seed, usual)
        if not most:
            raise ValueError(f"{plan.keyword} must hold at least two: one to learn from and one to validate on")
        count = checks.integer("validation_cells", usual if count is None else count, 1, most)
        return dataclasses.replace(plan, validation_cells=count)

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
        """A user's cases, of which the last validate."""
        return tuple(self.task.own)

    @property
    def keyword(self) -> str:
        """The name under which an env takes a user's cases."""
        return "traces" if self.task.slotted else "cells"

    @property
    def settings(self) -> dict[str, Any]:
        """The user's changes to the id, without those that have already gone into their own gains."""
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
        """Return the training cases of these numbers. A user's own come round again."""
        block = range(len(self.own) - self.validation_cells) if self.own else seeds.training(self.seed)
        return [self.task.case(block[number % len(block)]) for number in numbers]

    @functools.cached_property
    def validation_cases(self) -> list[Any]:
        """The last of a user's cases, or those of the validation seeds."""
        count = self.validation_cells
        return list(self.own[-count:] or map(self.task.case, seeds.VALIDATION[:count]))

    def own_file(self, folder: Path) -> Path:
        """Return where a run keeps a user's cases."""
        return folder / f"{self.keyword}.npz"

    def keep_own(self, folder: Path) -> None:
        """Copy a user's cases to the file that `command` names."""
        if self.own and not (path := self.own_file(folder)).exists():
            (save_traces if self.task.slotted else save_cells)(path, self.own)

    def has_kept_own(self, folder: Path) -> bool:
        """Tell whether a folder holds that copy. It outlasts the checksum, which changes with the config's fields."""
        path = self.own_file(folder)
        return path.exists() and tuple((load_traces if self.task.slotted else load_cells)(path)) == self.own

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as it reads back from JSON: a function by its name, and a user's gains by a checksum.

        What a name does not pin down is added: the code of a user's objective, and the settings of a user's id.
        """
        plain = {name: getattr(self, name) for name in ("env_id", "recipe", "steps", "seed", "validation_cells")}
        plain["settings"] = self.settings
        if self.config and callable(self.config.objective):
            plain["objective"] = self.config.to_dict()["objective"]
        if self.config and self.env_id not in ENV_IDS + SLOT_ENV_IDS:
            plain["id_settings"] = IDS[self.env_id].settings
        return dict(json.loads(json.dumps(plain, default=plugins.described)), cells=self._checksum)

    @functools.cached_property
    def _checksum(self) -> int | None:
        if law := self.settings.get("path_loss"):
            return zlib.crc32(np.asarray(law(np.geomspace(1, 1000, 64).reshape(8, 8)), np.float32).tobytes())
        chosen = range(len(self.own)) or seeds.VALIDATION[:1]
        gains = [array.tobytes() for seed in chosen for array in self.task.gains(seed)]
        return zlib.crc32(b"".join([json.dumps(stored_settings(self.config)).encode(), *gains])) if gains else None

    def command(self, folder: Path) -> str:
        """Return the command that repeats the run in this folder."""
        words = ["d2d-gym", "train", "--env", self.env_id, "--recipe", self.recipe]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--validation-cells", str(self.validation_cells)]
        words += [f"--{self.keyword}", str(self.own_file(folder))] if self.own else []
        for name, value in self.to_dict()["settings"].items():
            words += ["--set", f"{name}={value}".replace(", ", ",")]
        return shlex.join(words)


def usual_cases(task: Task) -> int:
    """Return how many cases validate, unless a recipe or the user says otherwise."""
    if task.slotted and task.dynamics and task.dynamics.objective_over == "episode":  # whose episodes are long
        return 20
    return 100 if task.slotted else 200


def exact(cell: Cell) -> Ints:
    """Return the exact solver's assignment, within a limit of work."""
    return optimal(cell, work_limit=_WORK_LIMIT).assignment


def searched(cell: Cell) -> Ints:
    """Return a nearly optimal assignment, for a fraction of the exact solver's work."""
    config = cell.config
    return local_search(cell, kicks=_KICKS_PER_PAIR * config.num_pairs // min(2, config.num_levels))


def scheduled(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective on each validation case of a function of the drop or the view, or a reference's name."""
    return plan.task.objectives(policy, plan.validation_cases)


def predicted(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective of an agent's or a model's deterministic `predict` on each validation case."""
    entry = Entry(policy, **getattr(policy, "env_settings", {}))  # a model's follow from its spaces
    return EnvPlayer(policy, plan.task, entry).objectives(plan.task, plan.validation_cases)


def reference_lines(plan: RunPlan) -> dict[str, float]:
    """Return the mean objective of the id's baseline, and then of the optimum or the best hand-made scheduler.

    The hindsight bound and the proofs of link scheduling are left out: they would take longer than the training. A
    user's id has only its baseline, or else random actions.
    """
    if not plan.task.config:
        name = plan.task.baseline or "random"
        player = player_of(plan.task.reference(name), plan.task, Entry(name))
        return {name: float(player.objectives(plan.task, plan.validation_cases).mean())}
    if not plan.task.slotted:
        provable = plan.config.cellular_ues and not why_no_proof(plan.config)
        best: dict[str, Any] = {"optimum": exact} if provable else {"long_search": searched}
    elif plan.dynamics.objective_over == "episode":
        best = {"local_search": "local_search"}
    else:
        name = "paced" if plan.dynamics.payload_bits else "priced" if plan.dynamics.charge_range else "predictive"
        best = {name: name}
    lines = {str(plan.task.baseline): plan.task.baseline} | best
    return {name: float(scheduled(policy, plan).mean()) for name, policy in lines.items()}
