"""The references as policies in an env's loop."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_baselines._auction import fixed_power_auction, fixed_power_of
from d2d_baselines._references import BASELINES, LINK_BASELINES, OF_SLOTS, Plan, reference_of
from d2d_baselines.slots.rows import RowRule
from d2d_gym import Cell, D2DChannelAuctionEnv, D2DSlotsEnv, SlotView
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.episodes import reset_policy
from d2d_gym.toolkit import checked_plan, continuous_action, features_of, unsupported


def plan_of(policy: Any, known: Cell | SlotView, observation: Any) -> tuple[Ints, Floats | None]:
    """Ask a function or a `RowRule` about a drop or a slot. Return its checked choices, and its caps in W or None."""
    if isinstance(known, SlotView) and isinstance(policy, RowRule):
        return policy.choose(observation, known.cell.config, known.dynamics), None
    plan = policy(known)
    return checked_plan(known.cell if isinstance(known, SlotView) else known, getattr(plan, "assignment", plan))


def _same(one: Any, other: Any) -> bool:
    """Tell whether two drops are one object, or two views show one slot."""
    if not isinstance(one, SlotView):
        return one is other
    pairs: Any = zip(one, other, strict=True)
    return all(np.array_equal(x, y) if isinstance(x, np.ndarray) else x is y or x == y for x, y in pairs)


def _starts_episode(known: Cell | SlotView, last_known: Cell | SlotView | None) -> bool:
    """Tell whether a drop or a slot belongs to a new episode, given what the policy was last shown."""
    if isinstance(known, SlotView) and isinstance(last_known, SlotView):
        return known.slot == 0 or known.slot < last_known.slot
    return True


class Policy:
    """Plays a reference in any action mode, over any number of episodes: `env.step(policy(observation))`.

    Args:
        baseline: On a one-shot id, a name in `BASELINES` or `LINK_BASELINES`, or any function of a `Cell`. On a slotted
            id, the name of a reference for slots, or any function of a `SlotView`. A function
            returns a choice for each pair, shape (D,). With `action_mode="continuous"` it may also return
            `(channels, cap_w)`, with the caps in W. If the function has a `reset()` method, the method is called before
            each episode.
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
        self._env = unwrapped
        self._policy: Any = baseline
        self._planned_for: Cell | SlotView | None = None  # a function is asked once for each drop or slot
        self._plan: tuple[Ints, Floats | None]
        if not callable(baseline) and not isinstance(baseline, RowRule):
            slotted = isinstance(unwrapped, D2DSlotsEnv)
            named: Any = {x.name: x.make for x in OF_SLOTS} if slotted else BASELINES | LINK_BASELINES
            found = named[checks.choice("baseline", baseline, named)]
            self._policy = found() if slotted else found
        reference = reference_of(self._policy)
        features = features_of(getattr(unwrapped, "dynamics", None))
        if reference and (why := unsupported(reference.name, reference.supports, features)):
            raise ValueError(why)
        rows = self._policy.env_settings["observation"] if isinstance(self._policy, RowRule) else unwrapped.observation
        if unwrapped.observation != rows:
            raise ValueError(
                f"{baseline if isinstance(baseline, str) else 'This rule'} acts on the pairs' own measurements, so the "
                f"env needs action_mode='joint' and observation={rows!r}; "
                f"got {unwrapped.action_mode!r} and {unwrapped.observation!r}"
            )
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
        known = env.view if isinstance(env, D2DSlotsEnv) else env.cell
        waiting = np.flatnonzero(env.assignment < 0)
        if not waiting.size or (isinstance(known, SlotView) and not known.slots_left):
            raise ResetNeeded("The episode has ended: call env.reset()")
        if isinstance(self._policy, RowRule) or not _same(self._planned_for, known):
            if _starts_episode(known, self._planned_for):
                reset_policy(self._policy)
            self._plan = plan_of(self._policy, known, observation)
            self._planned_for = known
        choices, cap_w = self._plan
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
