"""The baselines by name, and as policies in an env's loop."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_baselines._auction import all_on, auction, fixed_power_auction, fixed_power_of
from d2d_baselines._best_response import best_response
from d2d_baselines._greedy import greedy
from d2d_baselines._local_search import local_search
from d2d_baselines._matching import matching
from d2d_baselines._myopic import myopic, strongest_first
from d2d_baselines._optimal import best_known
from d2d_baselines._random import random
from d2d_baselines._wmmse import continuous_wmmse, fplinq, fplinq_with_gap, wmmse
from d2d_baselines.slots.playing import SlotPlanner
from d2d_baselines.slots.rows import RowRule
from d2d_gym import Cell, D2DChannelAuctionEnv, D2DSlotsEnv, SlotView
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import checked_plan, continuous_action

Plan = Ints | tuple[Ints, Floats]  # choices, or channels and caps in W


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
"""The references for one-shot ids, by name. Each is a function from a drop to a choice for each pair."""

LINK_BASELINES: dict[str, Callable[[Cell], Plan]] = {
    "fplinq": fplinq,
    "fplinq_with_gap": fplinq_with_gap,
    "strongest_first": strongest_first,
    "all_on": all_on,
    "continuous_wmmse": continuous_wmmse,
}
"""The references of link scheduling and power control, by name. `continuous_wmmse` returns `(channels, cap_w)`."""


class _CellPlanner:
    """Asks a baseline once a drop."""

    def __init__(self, baseline: str | Callable[[Cell], Plan], env: D2DChannelAuctionEnv) -> None:
        named = BASELINES | LINK_BASELINES
        self._assign = baseline if callable(baseline) else named[checks.choice("baseline", baseline, named)]
        self._env = env
        self._planned: tuple[Cell, tuple[Ints, Floats | None]] | None = None

    def __call__(self, _observation: object) -> tuple[Ints, Floats | None]:
        cell = self._env.cell
        if self._planned is None or self._planned[0] is not cell:
            self._planned = cell, checked_plan(cell, self._assign(cell))
        return self._planned[1]


class Policy:
    """Plays a reference in any action mode, over any number of episodes: `env.step(policy(observation))`.

    Args:
        baseline: On a one-shot id, a name in `BASELINES` or `LINK_BASELINES`, or any function of a `Cell`. On a slotted
            id, a name in `SLOT_BASELINES` or `EXTRA_SLOT_BASELINES`, or any function of a `SlotView`. A function
            returns a choice for each pair, shape (D,). With `action_mode="continuous"` it may also return
            `(channels, cap_w)`, with the caps in W.
        env: The environment, with or without wrappers. The policy reads each drop or view from it.

    Warns:
        UserWarning: If `fixed_power_auction` is to play an environment with no `fixed_power_w`. It then chooses for
            fixed powers but is scored at those of the power game, unlike its row in `evaluate`.
    """

    def __init__(
        self, baseline: str | Callable[[Cell], Plan] | Callable[[SlotView], Plan] | RowRule, env: gym.Env[Any, Any]
    ) -> None:
        unwrapped = getattr(env, "unwrapped", env)
        if not isinstance(unwrapped, D2DChannelAuctionEnv | D2DSlotsEnv):
            raise TypeError(f"env must be a single d2d-gym env, got {type(unwrapped).__name__}")
        planner: Any = SlotPlanner if isinstance(unwrapped, D2DSlotsEnv) else _CellPlanner
        self._env = unwrapped
        self._plan: Callable[[object], tuple[Ints, Floats | None]] = planner(baseline, unwrapped)
        if baseline in ("fixed_power_auction", fixed_power_auction) and unwrapped.config.fixed_power_w is None:
            warnings.warn(
                "fixed_power_auction chooses for fixed powers, but this env plays the power game, so the result "
                "differs from its row in evaluate. For that row's rules, make the env with "
                f"fixed_power_w={fixed_power_of(unwrapped.config)}.",
                stacklevel=2,
            )

    def __call__(self, observation: object = None) -> int | Ints | Floats:
        """Return the next action.

        Args:
            observation: The environment's latest observation. Only the local rules of slotted ids need it.

        Returns:
            An action in the environment's `action_mode`.
        """
        env = self._env
        (choices, cap_w), waiting = self._plan(observation), np.flatnonzero(env.assignment < 0)
        if not waiting.size:
            raise ResetNeeded("The episode has ended: call env.reset()")
        if env.action_mode == "continuous":
            return continuous_action(env.config, choices, cap_w)
        if cap_w is not None:
            raise ValueError(
                "This policy returns (channels, cap_w), so the env needs action_mode='continuous'; "
                f"got {env.action_mode!r}"
            )
        if env.action_mode == "joint":
            return choices.copy()
        pair = waiting[0]
        return int(choices[pair] if env.action_mode == "sequential" else choices[pair] * len(choices) + pair)
