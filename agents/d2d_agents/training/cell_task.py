"""The task of the ids with one cell and one assignment."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from d2d_agents.training.recipe import Plan
from d2d_agents.training.teacher import WORK_LIMIT
from d2d_baselines import auction, optimal
from d2d_gym import Cell, Config, solve
from d2d_gym.support import seeds
from d2d_gym.toolkit import config_of


def config_for(plan: Plan) -> Config:
    """Return the config of a run's cells."""
    return config_of(plan.env_id, **plan.settings)


class CellTask:
    """Validates on cells of the validation seeds, between the auction and the exact solver."""

    CEILING: ClassVar[str] = "optimum"
    DEFAULT_CASES: ClassVar[int] = 200

    def __init__(self, plan: Plan) -> None:
        config = config_for(plan)
        self.cases = [Cell.sample(config, seed) for seed in seeds.VALIDATION[: plan.validation_cells]]

    @staticmethod
    def checked_settings(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's changes to an id, checked and tidied."""
        config = config_of(env_id, **settings)
        if "path_loss" in settings:
            raise ValueError(
                "path_loss cannot be stored with a run. Train with SB3 on D2DVecEnv(..., path_loss=...) instead."
            )
        return {name: getattr(config, name) for name in settings}

    def references(self) -> dict[str, float]:
        """Return the mean objective of the auction and of the exact solver."""
        auctions = [solve(cell, auction(cell)).total_utility for cell in self.cases]
        optima = [optimal(cell, work_limit=WORK_LIMIT).total_utility for cell in self.cases]
        return {"auction": float(np.mean(auctions)), "optimum": float(np.mean(optima))}
