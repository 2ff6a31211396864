"""Gymnasium's `Env` interface to a simulator that holds one env."""

import abc
from typing import Any, Generic, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.config import Config
from d2d_gym.drawing import fresh_seed
from d2d_gym.envs.interface import observation_fields
from d2d_gym.envs.keywords import RENDER_MODES, Setup, checked_render_mode
from d2d_gym.envs.simulator import Simulator
from d2d_gym.kernels.episode import STEP
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.viewer import FRAMES_PER_SECOND, Viewer
from d2d_gym.support import checks
from d2d_gym.support.arrays import Bools, Floats, Floats32, Ints

B = TypeVar("B", bound=Simulator)
_THE_ENV = np.ones(1, bool)
_OTHERS_OPTIONS = {"minari_autoseed"}  # reset options that are meant for a wrapper, which passes them on


class GymEnv(gym.Env[Any, Any], Generic[B], abc.ABC):
    """What the envs of all tasks share."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(self, kind: type[B], setup: Setup, render_mode: str | None) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._setup = setup
        self._own = self._simulator = kind(setup)  # a given drop or trace may need a simulator of its own
        self.action_space = self._own.actions.space()
        self.observation_space = self._own.layout.space()
        self._seeded_by: np.random.Generator | None = None
        self._started = self._running = False
        self._kept: Any = None  # the current episode's `Cell` or `Trace`, once a subclass has built it
        self._viewer = Viewer(self.render_mode)

    @property
    def config(self) -> Config:
        """The settings of the drops that the env draws."""
        return self._setup.config

    @property
    def action_mode(self) -> str:
        """The name of the action mode."""
        return self._setup.action_mode

    @property
    def observation(self) -> str:
        """The name of the observation."""
        return self._setup.observation

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each field lies in the last axis of a flat observation."""
        return observation_fields(self.config, self.observation, self._setup.dynamics)

    @property
    def reward_scale(self) -> float:
        """The objective that a reward of 1 stands for in the current episode."""
        return self._simulator.reward_scale

    @property
    def assignment(self) -> Ints:
        """Each pair's choice so far, or -1 if it has none yet; shape (D,)."""
        return np.array(self._simulator.markets.assignment[0])

    @property
    def cap_w(self) -> Floats:
        """Each pair's power cap in `outcome()`, in W; infinite for none."""
        return self.outcome().cap_w

    @abc.abstractmethod
    def outcome(self) -> Outcome[float]:
        """Return each UE's power and rate."""

    def action_masks(self) -> Bools:
        """Return True for each action that means what it says.

        In "auction" mode, these are the actions that name a waiting pair. In the other modes, they are all actions.
        """
        return np.asarray(self._simulator.action_masks()[0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: The seed of a new stream of episodes; None takes the next episode of the present stream.
            options: `{"cell": cell}`, or for slotted ids `{"trace": trace}`, plays the given drop or trace. The drop or
                trace brings its own config, of which only the size and the number of caps must match the env's.
        """
        seed = None if seed is None else checks.seed(seed)
        checks.keywords(set(options or ()) - _OTHERS_OPTIONS, (self._setup.option,), "reset option")
        given = (options or {}).get(self._setup.option)
        simulator = self._own if given is None else self._simulator_for(self._setup.fitted_to(given))
        super().reset(seed=seed)
        if self.np_random is not self._seeded_by:
            self._seeded_by = self.np_random
            self._own.state.seed[0] = fresh_seed(self.np_random) if seed is None else seed
            self._own.state.episode[0] = 0
        if given is None:
            simulator.order_reset(_THE_ENV)
        else:
            simulator.order_given(0, given)
        self._simulator, self._kept, self._started = simulator, None, True
        self._running = False  # if the reset fails, the env needs another reset
        return self._shown(simulator.run())

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Carry out an `action`: place one pair, or all of them."""
        if not self._running:
            raise ResetNeeded("Call reset() before the first step and after the end of an episode")
        state, actions = self._simulator.state, self._simulator.actions
        if actions.continuous:
            state.action[0], state.cap_w[0] = actions.decoded("action", action)
        elif actions.all_at_once:
            state.action[0] = actions.decoded("action", action)[0]
        else:
            state.action[0, 0] = checks.integer("action", action, 0, actions.last)
        state.order[0] = STEP
        self._running = False  # if a power game fails to converge, the env needs a reset
        try:
            rows = self._simulator.step()
        except ObjectiveError:
            self._running = True
            raise
        observation, info = self._shown(rows)
        return observation, state.reward.item(0), not self._running, False, info

    def render(self) -> Any:
        """Draw the drop and its channels in the `render_mode`."""
        return self._viewer.show(*self._current().scene(0))

    def close(self) -> None:
        """Close the window, if one is open."""
        self._viewer.close()

    def _current(self) -> B:
        if not self._started:
            raise ResetNeeded("There is no cell before the first reset()")
        return self._simulator

    def _shown(self, rows: Floats32) -> tuple[Any, dict[str, Any]]:
        simulator = self._simulator
        observation = simulator.layout.unpack(rows[0])
        info = {name: values.item(0) for name, values in simulator.progress().items()}
        self._running = not simulator.state.ended.item(0)
        if self._setup.constant_info:  # TorchRL's info readers need a dtype
            info = {name: np.float64(value) for name, value in (info | simulator.metrics(0)).items()}
        elif not self._running:
            info |= {name: float(value) for name, value in simulator.metrics(0).items()}
        if self.render_mode == "human":
            self.render()
        return observation, info

    def _simulator_for(self, setup: Setup) -> B:
        known = (each for each in (self._own, self._simulator) if each.setup.config == setup.config)
        return next(known, None) or type(self._own)(setup)
