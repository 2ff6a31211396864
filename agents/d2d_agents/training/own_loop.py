"""The learning curve of a user's own training loop, which `Validation` and `ValidationCallback` both use."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from d2d_agents.training.plan import RunPlan
from d2d_agents.training.record import Keep, OtherRunError, RunRecord
from d2d_agents.training.references import reference_lines
from d2d_baselines.toolkit import Task, task_of
from d2d_gym.support.arrays import Floats
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import IDS

OWN_GAINS = ("cells", "traces")  # the keywords of `gym.make` that bring a user's own cases


def task_with(env_id: str, settings: Mapping[str, Any]) -> Task:
    """Return the task of an id under keywords of `gym.make`, which may include `cells` or `traces`."""
    if env_id not in IDS:
        return task_of(env_id, settings)
    changes = {name: value for name, value in settings.items() if name not in OWN_GAINS}
    return task_of(env_id, changes, settings.get("cells"), settings.get("traces"))


class OwnLoopCurve:
    """Adds a policy's scores to the run in a folder. Nothing is written before the first score is known.

    A learner that starts anew must not write over an earlier run. So unless the caller knows that the learner
    `resumes`, a first score at or before the first point of the folder's run is refused.
    """

    def __init__(self, plan: RunPlan, folder: Path, *, resumes: bool = False) -> None:
        self._resumes = resumes
        self.plan = plan
        self._record = RunRecord(plan, folder)
        self._has_begun = False

    def is_due(self, steps: int, interval: int) -> bool:
        """Tell whether a multiple of `interval` has been passed since the last point."""
        return self._record.is_due(steps, interval)

    def add(self, steps: int, objectives: Callable[[], Floats], keep: Keep | None = None) -> dict[str, float]:
        """Add the mean of the `objectives` on the validation cases as the point at `steps`, and return its scores.

        A point at the same steps is replaced. If the first call resumes the folder's run, later points are dropped.
        """
        self._check_steps(steps)
        objective = float(objectives().mean())
        if self._has_begun:
            self._record.begin(steps - 1, dict)
        else:
            with claimed(self._record.folder):
                self._check_nobody_came_first()
                self._record.begin(steps - 1, lambda: reference_lines(self.plan))
            self._has_begun = True
        return self._record.add(steps, objective, keep)

    def _check_steps(self, steps: int) -> None:
        earlier = self._record.validated_steps
        if earlier and not self._has_begun and not self._resumes and steps <= earlier[0]:
            raise OtherRunError(f"{self._record.folder} holds a run already. Choose another folder.")
        if earlier and self._has_begun and steps < earlier[-1]:
            raise ValueError(f"steps must be at least the last point's {earlier[-1]}, got {steps}")

    def _check_nobody_came_first(self) -> None:
        """Refuse a folder to which another run has written since this run read the folder."""
        folder = self._record.folder
        if RunRecord(self.plan, folder).validated_steps != self._record.validated_steps:
            raise OtherRunError(f"{folder} holds a run already. Choose another folder.")
