"""The baselines by name, and as policies in an env's loop."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_baselines._auction import auction, fixed_power_auction
from d2d_baselines._best_response import best_response
from d2d_baselines._greedy import greedy
from d2d_baselines._local_search import local_search
from d2d_baselines._matching import matching
from d2d_baselines._myopic import myopic
from d2d_baselines._optimal import best_known
from d2d_baselines._random import random
from d2d_baselines._wmmse import wmmse
from d2d_baselines.slots.local_rule import LocalRule
from d2d_baselines.slots.playing import SlotPlanner
from d2d_baselines.slots.schedulers import Scheduler
from d2d_gym import Cell, D2DChannelAuctionEnv, D2DSlotsEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_assignment


def _best_known_assignment(cell: Cell) -> Ints:
    return best_known(cell).assignment


BASELINES: dict[str, Callable[[Cell], Ints]] = {
    "optimal": _best_known_assignment,
    "local_search": local_search,
    "auction": auction,
    "myopic": myopic,
    "matching": matching,
    "best_response": best_response,
    "greedy": greedy,
    "fixed_power_auction": fixed_power_auction,
    "wmmse": wmmse,
    "random": random,
}


class _CellPlanner:
    """Asks a baseline once a cell."""

    def __init__(self, baseline: str | Callable[[Cell], Ints], env: D2DChannelAuctionEnv) -> None:
        self._assign = baseline if callable(baseline) else BASELINES[checks.choice("baseline", baseline, BASELINES)]
        self._env = env
        self._planned: tuple[Cell, Ints] | None = None

    def __call__(self, _observation: object) -> Ints:
        cell = self._env.cell
        if self._planned is None or self._planned[0] is not cell:
            self._planned = cell, checked_assignment(cell, self._assign(cell), complete=True)
        return self._planned[1]


class Policy:
    """Plays a baseline in any action mode, over any number of episodes: `env.step(policy(observation))`.

    `baseline` is a name in `BASELINES` or any function from a cell to an assignment. In an env of slots it is a name in
    `SLOT_BASELINES` or any function from a `SlotView` to an assignment. The policy reads these from the env.
    """

    def __init__(self, baseline: str | Callable[[Cell], Ints] | Scheduler | LocalRule, env: gym.Env[Any, Any]) -> None:
        unwrapped = getattr(env, "unwrapped", env)
        if not isinstance(unwrapped, D2DChannelAuctionEnv | D2DSlotsEnv):
            raise TypeError(f"env must be a single d2d-gym env, got {type(unwrapped).__name__}")
        planner: Any = SlotPlanner if isinstance(unwrapped, D2DSlotsEnv) else _CellPlanner
        self._env = unwrapped
        self._plan: Callable[[object], Ints] = planner(baseline, unwrapped)

    def __call__(self, observation: object = None) -> int | Ints:
        """Return the next action."""
        env = self._env
        plan, waiting = self._plan(observation), np.flatnonzero(env.assignment < 0)
        if not waiting.size:
            raise ResetNeeded("The episode has ended: call env.reset()")
        if env.action_mode == "joint":
            return plan.copy()
        pair = waiting[0]
        return int(plan[pair] if env.action_mode == "sequential" else plan[pair] * len(plan) + pair)
