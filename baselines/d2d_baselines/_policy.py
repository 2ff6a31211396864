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
from d2d_gym import Cell, D2DChannelAuctionEnv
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


class Policy:
    """Plays a baseline in any action mode: `env.step(policy(observation))`.

    `baseline` is a name or any function from a cell to an assignment. The policy reads the cell from the env.
    """

    def __init__(self, baseline: str | Callable[[Cell], Ints], env: gym.Env[Any, Any]) -> None:
        self._assign = baseline if callable(baseline) else BASELINES[checks.choice("baseline", baseline, BASELINES)]
        unwrapped = getattr(env, "unwrapped", env)
        if not isinstance(unwrapped, D2DChannelAuctionEnv):
            raise TypeError(f"env must be a single d2d-gym env, got {type(unwrapped).__name__}")
        self._env = unwrapped
        self._planned: tuple[Cell, Ints] | None = None

    def __call__(self, observation: object = None) -> int | Ints:
        """Return the next action."""
        env = self._env
        if self._planned is None or self._planned[0] is not env.cell:
            self._planned = env.cell, checked_assignment(env.cell, self._assign(env.cell), complete=True)
        plan, waiting = self._planned[1], np.flatnonzero(env.assignment < 0)
        if not waiting.size:
            raise ResetNeeded("The episode has ended: call env.reset()")
        if env.action_mode == "joint":
            return plan.copy()
        pair = waiting[0]
        return int(plan[pair] if env.action_mode == "sequential" else plan[pair] * len(plan) + pair)
