"""A reference's choices for the slot that an env is in, and whole episodes."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.schedulers import SLOT_BASELINES, Scheduler
from d2d_gym import D2DSlotsEnv, Dynamics, SlotView, Trace
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_assignment, checked_trace


class SlotPlanner:
    """Asks a scheduler once a slot, however often it is asked itself."""

    def __init__(self, baseline: str | Scheduler | LocalRule, env: D2DSlotsEnv) -> None:
        self._scheduler, self._env = _scheduler_of(baseline), env
        if isinstance(self._scheduler, LocalRule) and env.observation != "local":
            raise ValueError(
                "local_rule acts on the pairs' own measurements, so the env needs action_mode='joint' and "
                f"observation='local'; got {env.action_mode!r} and {env.observation!r}"
            )
        self._planned: tuple[SlotView, Ints] | None = None

    def __call__(self, observation: Any) -> Ints:
        """Return every pair's choice for the present slot."""
        view = self._env.view
        if not view.slots_left:
            raise ResetNeeded("The episode has ended: call env.reset()")
        if isinstance(self._scheduler, LocalRule):
            return self._scheduler.choose(observation, view.cell.config)
        if self._planned is None or not _same(self._planned[0], view):
            self._planned = view, checked_assignment(view.cell, self._scheduler(view), complete=True)
        return self._planned[1]


def play(scheduler: str | Scheduler | LocalRule, trace: Trace, dynamics: Dynamics) -> dict[str, float]:
    """Play one episode, and return its last `info`."""
    scheduler, config = _scheduler_of(scheduler), checked_trace(trace).config
    env = D2DSlotsEnv(action_mode="joint", observation="local", config=config, **dynamics.to_dict())
    rows, info = env.reset(seed=0, options={"trace": trace})
    for _ in range(len(trace)):
        choices = scheduler.choose(rows, config) if isinstance(scheduler, LocalRule) else scheduler(env.view)
        rows, _, _, _, info = env.step(choices)
    return info


def _scheduler_of(baseline: str | Scheduler | LocalRule) -> Scheduler | LocalRule:
    if callable(baseline) or isinstance(baseline, LocalRule):
        return baseline
    return SLOT_BASELINES[checks.choice("baseline", baseline, SLOT_BASELINES)]()


def _same(one: SlotView, other: SlotView) -> bool:
    return (
        (one.slot, one.slots_left, one.cell, one.means) == (other.slot, other.slots_left, other.cell, other.means)
        and np.array_equal(one.charge, other.charge)
        and np.array_equal(one.last_channel, other.last_channel)
    )
