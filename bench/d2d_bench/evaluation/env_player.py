"""Policies that act on observations, as functions from a cell to an assignment."""

import inspect
from collections.abc import Callable
from typing import Any

from gymnasium import spaces

from d2d_gym import Cell, Config, D2DChannelAuctionEnv
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import ACTION_MODES, OBSERVATIONS, Layout, Setup, action_space

MASK_NAMES = ("action_masks", "action_mask", "mask", "masks")


class Rollout:
    """Runs a callable, or anything with SB3's `predict`, through one episode."""

    def __init__(self, policy: Any, config: Config, action_mode: str | None, observation: str | None) -> None:
        if hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
            action_mode, observation = _fit(policy, config, action_mode, observation)
        self.policy = policy
        self.setup = Setup.of(action_mode or "sequential", observation, config)
        accepted = parameters(policy.predict if hasattr(policy, "predict") else policy)
        self._mask_name = next((name for name in MASK_NAMES if name in accepted), None)
        self._accepted = set(accepted)
        self._env: D2DChannelAuctionEnv | None = None

    def __call__(self, cell: Cell) -> Ints:
        if self._env is None:
            setup = self.setup
            self._env = D2DChannelAuctionEnv(
                action_mode=setup.action_mode, observation=setup.observation, config=setup.config
            )
        observation, _ = self._env.reset(options={"cell": cell})
        state, ended = None, False
        while not ended:
            extras: dict[str, Any] = {self._mask_name: self._env.action_masks()} if self._mask_name else {}
            if hasattr(self.policy, "predict"):
                offered = {"state": state, "deterministic": True}
                extras |= {name: value for name, value in offered.items() if name in self._accepted}
                action, state = self.policy.predict(observation, **extras)
            else:
                action = self.policy(observation, **extras)
            observation, _, ended, _, _ = self._env.step(action)
        return self._env.assignment


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters, or none if it does not tell."""
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def _fit(model: Any, config: Config, action_mode: str | None, observation: str | None) -> tuple[str, str]:
    """Return the action mode and observation whose spaces are the model's, or say what differs."""
    offers = {
        "action": {mode: action_space(config, mode) for mode in ACTION_MODES if action_mode in (None, mode)},
        "observation": {name: Layout(config, name).space() for name in OBSERVATIONS if observation in (None, name)},
    }
    chosen, faults = [], []
    for what, options in offers.items():
        wanted = _describe(getattr(model, f"{what}_space"))
        described = {name: _describe(space) for name, space in options.items()}
        chosen += [name for name, text in described.items() if text == wanted][:1]
        if wanted not in described.values():
            faults.append(
                f"its {what} space is {wanted}, but " + ", ".join(f"{n!r} has {t}" for n, t in described.items())
            )
    if faults:
        raise ValueError(
            f"The model does not fit {config.num_channels} channels and {config.num_pairs} pairs: {'; '.join(faults)}"
        )
    return chosen[0], chosen[1]


def _describe(space: spaces.Space[Any]) -> str:
    if isinstance(space, spaces.Dict):
        largest = {name: space[name].shape for name in ("assignment", "pair_to_pair") if name in space.spaces}
        return f"Dict of {len(space)} fields with {largest}"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete([{space.nvec.max()}] * {space.nvec.size})"
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)
