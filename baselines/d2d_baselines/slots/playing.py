"""A reference's choices for the slot that an env is in, and whole episodes."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_baselines.slots.rows import RowRule
from d2d_baselines.slots.schedulers import ALL_SLOT_BASELINES, Scheduler
from d2d_gym import D2DSlotsEnv, Dynamics, SlotView, Trace
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import checked_plan, checked_trace


class SlotPlanner:
    """Asks a scheduler once a slot, however often it is asked itself."""

    def __init__(self, baseline: str | Scheduler | RowRule, env: D2DSlotsEnv) -> None:
        self._scheduler, self._env = _scheduler_of(baseline), env
        rows = getattr(self._scheduler, "env_settings", {}).get("observation")
        if isinstance(self._scheduler, RowRule) and env.observation != rows:
            raise ValueError(
                f"{baseline if isinstance(baseline, str) else 'This rule'} acts on the pairs' own measurements, so the "
                f"env needs action_mode='joint' and observation={rows!r}; "
                f"got {env.action_mode!r} and {env.observation!r}"
            )
        self._planned: tuple[SlotView, tuple[Ints, Floats | None]] | None = None

    def __call__(self, observation: Any) -> tuple[Ints, Floats | None]:
        """Return every pair's choice for the present slot, and any caps of their own."""
        view = self._env.view
        if not view.slots_left:
            raise ResetNeeded("The episode has ended: call env.reset()")
        if isinstance(self._scheduler, RowRule):
            return self._scheduler.choose(observation, view.cell.config, view.dynamics), None
        if self._planned is None or not _same(self._planned[0], view):
            self._planned = view, checked_plan(view.cell, self._scheduler(view))
        return self._planned[1]


def play(scheduler: str | Scheduler | RowRule, trace: Trace, dynamics: Dynamics) -> dict[str, float]:
    """Play one episode, and return its last `info`.

    Args:
        scheduler: A reference's name, a function from a `SlotView` to choices, or a `RowRule`.
        trace: The episode's gains and charges.
        dynamics: The rules of its slots.
    """
    policy, config = _scheduler_of(scheduler), checked_trace(trace).config
    rows = policy.env_settings["observation"] if isinstance(policy, RowRule) else "local"
    env = D2DSlotsEnv(action_mode="joint", observation=rows, config=config, **dynamics.to_dict())

    def act(observation: Any) -> Ints:
        return policy.choose(observation, config, dynamics) if isinstance(policy, RowRule) else policy(env.view)

    return run_episode(env, act, seed=0, options={"trace": trace}).info


def _scheduler_of(baseline: str | Scheduler | RowRule) -> Scheduler | RowRule:
    if callable(baseline) or isinstance(baseline, RowRule):
        return baseline
    return ALL_SLOT_BASELINES[checks.choice("baseline", baseline, ALL_SLOT_BASELINES)]()


def _same(one: SlotView, other: SlotView) -> bool:
    pairs: Any = zip(one, other, strict=True)
    return all(np.array_equal(x, y) if isinstance(x, np.ndarray) else x is y or x == y for x, y in pairs)
