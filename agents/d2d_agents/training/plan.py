"""What a run trains on and validates on."""

import dataclasses
import functools
import json
import operator
import shlex
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from d2d_gym import SLOT_ENV_IDS, Cell, Config, Dynamics, Trace, save_cells, save_traces
from d2d_gym.support import checks, seeds
from d2d_gym.toolkit import (
    BLOCKS,
    DRAWING_FIELDS,
    DYNAMICS_FIELDS,
    Setup,
    config_of,
    settings_of,
    slot_keywords_of,
    slot_settings_of,
)


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """Everything that decides the result of a run. A case is one episode's gains: a `Cell`, or a `Trace`."""

    env_id: str
    recipe: str
    steps: int
    seed: int
    settings: dict[str, Any]
    validation_cells: int
    own: tuple[Any, ...] = ()  # a user's cases, of which the last validate

    @classmethod
    def checked(
        cls, env_id: str, recipe: str, steps: int, seed: int, settings: Mapping[str, Any], own: Mapping[str, Any]
    ) -> Self:
        """Return the plan of a user's arguments, with one validation case. `own` has the `cells` and the `traces`."""
        steps, seed = checks.integer("steps", steps, 1, 10**11), checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED)
        plan = cls(env_id, recipe, steps, seed, dict(settings), 1)
        owners = {name: plan.dynamics if name in DYNAMICS_FIELDS else plan.config for name in settings}
        changed = {name: operator.attrgetter(name)(owner) for name, owner in owners.items()}
        cases: tuple[Any, ...] = ()
        for name, source in own.items():
            if source is None:
                continue
            if name != plan.keyword:
                raise ValueError(f"{name} do not go with {env_id}, which trains on {plan.keyword}")
            of_id = (slot_keywords_of if plan.slotted else settings_of)(env_id)
            rules = {key: value for key, value in of_id.items() if key not in DRAWING_FIELDS} | changed
            cases = (Setup.of_slots if plan.slotted else Setup.of)(**{name: source}, **rules).stored
            if len(cases) < 2:
                raise ValueError(f"{name} must hold at least two {name}: one to learn from and one to validate on")
            changed = {key: value for key, value in changed.items() if key not in DRAWING_FIELDS}
            if plan.slotted:
                lengths = sorted({len(trace) for trace in cases})
                if len(lengths) > 1:
                    raise ValueError(f"traces must be equally long, got {lengths[0]} to {lengths[-1]} slots")
                changed["num_slots"] = lengths[0]
        return dataclasses.replace(plan, settings=changed, own=cases)

    def validated_on(self, count: int | None, usual: int | None = None) -> Self:
        """Return the plan with `count` validation cases, or else the `usual` number or a fifth of a user's own."""
        usual, most = usual or (100 if self.slotted else 200), 10_000
        if self.own:
            usual, most = min(usual, max(1, len(self.own) // 5)), min(most, len(self.own) - 1)
        count = checks.integer("validation_cells", usual if count is None else count, 1, most)
        return dataclasses.replace(self, validation_cells=count)

    @functools.cached_property
    def _rules(self) -> tuple[Config, Dynamics | None]:
        if self.env_id in SLOT_ENV_IDS:
            return slot_settings_of(self.env_id, **self.settings)
        return config_of(self.env_id, **self.settings), None

    @property
    def config(self) -> Config:
        """The config of the run's cases."""
        return self.own[0].config if self.own else self._rules[0]

    @property
    def slotted(self) -> bool:
        """Whether the cases are traces."""
        return self._rules[1] is not None

    @property
    def dynamics(self) -> Dynamics:
        """The rules of slots. Only a slotted id has them."""
        assert self._rules[1] is not None
        return self._rules[1]

    @property
    def keyword(self) -> str:
        """The name under which an env takes a user's cases."""
        return "traces" if self.slotted else "cells"

    def case(self, seed: int) -> Any:
        """Return the case that an env draws from this seed."""
        return Trace.sample(self.config, self.dynamics, seed) if self.slotted else Cell.sample(self.config, seed)

    def training_cases(self, numbers: Iterable[int]) -> list[Any]:
        """Return the training cases of these numbers. A user's own come round again."""
        if own := self.own[: -self.validation_cells]:
            return [own[number % len(own)] for number in numbers]
        return [self.case(seeds.training(self.seed)[number]) for number in numbers]

    @functools.cached_property
    def validation_cases(self) -> list[Any]:
        """The last of a user's cases, or those of the validation seeds."""
        count = self.validation_cells
        return list(self.own[-count:] or map(self.case, seeds.VALIDATION[:count]))

    @property
    def env_keywords(self) -> dict[str, Any]:
        """What `gym.make_vec` and `D2DVecEnv` need, beside the id, to play training cases."""
        if not self.own:
            return self.settings
        drawn = {name: getattr(self.config, name) for name in DRAWING_FIELDS}
        return self.settings | drawn | {self.keyword: self.own[: -self.validation_cells]}

    def keep_own(self, folder: Path) -> None:
        """Copy a user's cases to the file that `command` names."""
        if self.own and not (path := self.own_file(folder)).exists():
            (save_traces if self.slotted else save_cells)(path, self.own)

    def own_file(self, folder: Path) -> Path:
        """Return where a run keeps a user's cases."""
        return folder / f"{self.keyword}.npz"

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as it reads back from JSON: a function by its name, and a user's gains by a checksum."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[:-1]}
        return dict(json.loads(json.dumps(plain | {"cells": self._checksum()}, default=_importable_name)))

    def _checksum(self) -> int | None:
        if self.own:
            cells = [cell for case in self.own for cell in getattr(case, "cells", [case])]
            blocks = b"".join(getattr(cell, name).tobytes() for cell in cells for name in BLOCKS)
            return zlib.crc32(json.dumps(self.config.to_dict()).encode() + blocks)
        law = self.settings.get("path_loss")
        return law and zlib.crc32(np.asarray(law(np.geomspace(1, 1000, 64).reshape(8, 8)), np.float32).tobytes())

    def command(self, folder: Path) -> str:
        """Return the command that repeats the run in this folder."""
        words = ["d2d-gym", "train", "--env", self.env_id, "--recipe", self.recipe]
        words += ["--steps", str(self.steps), "--seed", str(self.seed)]
        words += ["--validation-cells", str(self.validation_cells)]
        words += [f"--{self.keyword}", str(self.own_file(folder))] if self.own else []
        for name, value in self.to_dict()["settings"].items():
            words += ["--set", f"{name}={value}".replace(", ", ",")]
        return shlex.join(words)


def _importable_name(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"
