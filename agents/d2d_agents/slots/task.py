"""The task of the ids over slots."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from d2d_agents.training.recipe import Plan
from d2d_baselines.toolkit import Scheduler, play
from d2d_gym import Config, Dynamics, Trace
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import DYNAMICS_FIELDS, slot_settings_of


def slot_settings_for(plan: Plan) -> tuple[Config, Dynamics]:
    """Return the config and the dynamics of a run's episodes."""
    return slot_settings_of(plan.env_id, **plan.settings)


def objectives_of(scheduler: str | Scheduler, traces: Iterable[Trace], dynamics: Dynamics) -> Floats:
    """Return the objective that a scheduler, or the reference of this name, reaches in each episode."""
    return np.array([play(scheduler, trace, dynamics)["objective"] for trace in traces])


class SlotTask:
    """Validates on episodes of the validation seeds, beside the auction and the best hand-made scheduler.

    It has no ceiling, because the hindsight bound would take longer than the training.
    """

    CEILING: ClassVar[str | None] = None
    DEFAULT_CASES: ClassVar[int] = 100
    KEEP_LAST: ClassVar[bool] = False

    def __init__(self, plan: Plan) -> None:
        config, self._dynamics = slot_settings_for(plan)
        validation = seeds.VALIDATION[: plan.validation_cells]
        self.cases: Sequence[Any] = [Trace.sample(config, self._dynamics, seed) for seed in validation]

    @staticmethod
    def checked_settings(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's changes to an id, checked and tidied."""
        config, dynamics = slot_settings_of(env_id, **settings)
        return {name: getattr(dynamics if name in DYNAMICS_FIELDS else config, name) for name in settings}

    def references(self) -> dict[str, float]:
        """Return the mean objective of the auction, and of `priced` or, on unlimited charge, `predictive`."""
        names = "auction", "predictive" if self._dynamics.charge_range is None else "priced"
        return {name: float(objectives_of(name, self.cases, self._dynamics).mean()) for name in names}
