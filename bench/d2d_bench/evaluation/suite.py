"""The cases of a comparison."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any, Self

from d2d_baselines.toolkit import Task, task_of
from d2d_gym.support import checks, seeds
from d2d_gym.toolkit import CellSource, TraceSource, digested, first_description

_MOST = 10**6  # the most episodes of a suite; the validation seeds start 10¹² further on
_SCORED_AS = "0.2.0"  # the last version to change a score; finished cases of earlier versions are played again


@dataclasses.dataclass(frozen=True)
class Suite:
    """A task on the first evaluation seeds, or on a user's own cases, whose "seeds" are their indices."""

    task: Task
    seeds: tuple[int, ...]

    @classmethod
    def of(
        cls,
        env_id: str,
        episodes: int | None = None,
        settings: Mapping[str, Any] | None = None,
        cells: CellSource | None = None,
        traces: TraceSource | None = None,
    ) -> Self:
        """Check the arguments of `evaluate`."""
        task = task_of(env_id, settings, cells, traces)
        count = task.episodes if episodes is None else checks.integer("episodes", episodes, 1, len(task.own) or _MOST)
        first = 0 if task.own else seeds.EVALUATION.start
        return cls(task, tuple(range(first, first + count)))

    @property
    def config(self) -> Any:
        """The task's `Config`, or None on a user's id."""
        return self.task.config

    @property
    def dynamics(self) -> Any:
        """The task's `Dynamics`, if it has any."""
        return self.task.dynamics

    def case(self, seed: int) -> Any:
        """Return what a policy plays for a seed."""
        return self.task.case(seed)

    def changes(self) -> dict[str, str]:
        """Return the user's settings as text that is the same in every run."""
        named = {name: getattr(value, "__qualname__", value) for name, value in self.task.settings.items()}
        return {name: re.sub(" at 0x[0-9a-fA-F]+", "", str(value)) for name, value in named.items()}

    def digest(self, seed: int, *, first_fingerprint: bool = False) -> str:
        """Return a hash of a seed's case: of the settings and, where those do not fix them, of the gains.

        `first_fingerprint` takes a user's objective as release 0.3.0 did, which overlooked some of its values.
        """
        radio = self.task.radio
        function = {"objective": first_description(radio.config)} if radio and first_fingerprint else {}
        if self.config:
            settings = [repr(digested(self.config) | function), _text_of(self.dynamics)]
        else:
            settings = [repr(self.task.env_id), repr(self.changes())]
            if self.task.function:
                settings.append(repr(function.get("objective", self.task.function)))
        digest = hashlib.sha256(f"({_SCORED_AS!r}, {', '.join(settings)})".encode())
        for array in self.task.gains(seed):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def part(self, chosen: Iterable[int]) -> Self:
        """Return the suite of some of the seeds."""
        kept = tuple(chosen)
        return dataclasses.replace(self, task=self.task.only(kept), seeds=kept)


def _text_of(dynamics: Any) -> str:
    """Return the `repr` of some `Dynamics` or None, with only the fields that digests take."""
    if dynamics is None:
        return "None"
    return f"Dynamics({', '.join(f'{name}={getattr(dynamics, name)!r}' for name in digested(dynamics))})"
