"""What policies and references reach on a run's validation cases."""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_agents.training.plan import RunPlan
from d2d_baselines import auction, optimal
from d2d_baselines.toolkit import play
from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Floats, Ints

Solver = Callable[[Cell], Ints]
_WORK_LIMIT = 300_000  # enough to prove nearly every drop of the ids up to Dense
_AT_ONCE = 100


def exact(cell: Cell) -> Ints:
    """Return the exact solver's assignment, within a limit of work."""
    return optimal(cell, work_limit=_WORK_LIMIT).assignment


def solved(solver: Solver, cells: Iterable[Cell]) -> Floats:
    """Return the objective that a solver reaches on each drop."""
    return np.array([solve(cell, solver(cell)).objective for cell in cells])


def scheduled(scheduler: Any, plan: RunPlan) -> Floats:
    """Return the objective that a scheduler, or the reference of this name, reaches on each validation trace."""
    return np.array([play(scheduler, trace, plan.dynamics)["objective"] for trace in plan.validation_cases])


def predicted(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective of a deterministic `predict` on each validation case, in the env of its `env_settings`."""
    cases, keywords = plan.validation_cases, plan.env_keywords | getattr(policy, "env_settings", {})
    objectives = []
    for first in range(0, len(cases), _AT_ONCE):
        batch, ended = cases[first : first + _AT_ONCE], [False]
        envs: Any = gym.make_vec(plan.env_id, len(batch), num_threads=1, **keywords)
        observation, info = envs.reset(seed=0, options={plan.keyword.removesuffix("s"): batch})
        while not ended[0]:
            observation, _, ended, _, info = envs.step(policy.predict(observation, deterministic=True)[0])
        objectives.append(info["objective"])
    return np.concatenate(objectives)


def reference_lines(plan: RunPlan) -> dict[str, float]:
    """Return the mean objective of the id's baseline, and then of the optimum or the best hand-made scheduler.

    The hindsight bound is left out, because it would take longer than the training.
    """
    if not plan.slotted:
        solvers: dict[str, Solver] = {"auction": auction, "optimum": exact}
        return {name: float(solved(solver, plan.validation_cases).mean()) for name, solver in solvers.items()}
    names = "auction", "predictive" if plan.dynamics.charge_range is None else "priced"
    return {name: float(scheduled(name, plan).mean()) for name in names}
