"""Gymnasium's `VectorEnv` interface to a simulator."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.config import FIELDS, Config
from d2d_gym.drawing import fresh_seed
from d2d_gym.envs.interface import observation_fields
from d2d_gym.envs.keywords import Setup
from d2d_gym.envs.simulator import Simulator
from d2d_gym.kernels.episode import LOOK, STEP
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.viewer import FRAMES_PER_SECOND, Viewer
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Bools, Floats, Floats32, Ints
from d2d_gym.support.threads import available_cores

B = TypeVar("B", bound=Simulator)
_RENDER_MODES = ("rgb_array", "ansi")
_FIXED = {*FIELDS, *DYNAMICS_FIELDS, "config", "dynamics", "reward_scale", "action_mode", "observation", "num_envs"}
_ENVS_PER_THREAD = 32  # with fewer envs, waking a thread costs more time than it saves


class NativeVectorEnv(VectorEnv[Any, Any, Array], Generic[B]):
    """What the native vector envs of all tasks share."""

    metadata = {  # noqa: RUF012
        "render_modes": list(_RENDER_MODES),
        "render_fps": FRAMES_PER_SECOND,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        kind: type[B],
        setup: Setup,
        num_envs: int,
        autoreset_mode: AutoresetMode | str,
        num_threads: int | None,
        render_mode: str | None,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        if num_threads is None:
            num_threads = max(1, min(available_cores(), self.num_envs // _ENVS_PER_THREAD))
        threads = min(checks.integer("num_threads", num_threads, 1, 256), self.num_envs)
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, _RENDER_MODES)
        self.autoreset_mode = autoreset_mode
        self.metadata = self.metadata | {"autoreset_mode": autoreset_mode}
        self._simulator = kind(setup, self.num_envs, threads)
        self.single_action_space = self._simulator.actions.space()
        self.single_observation_space = self._simulator.layout.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)
        self._started = False
        self._viewer = Viewer(self.render_mode)
        self._seeded = False
        # The last step's results, if an autoreset in that step has overwritten them.
        self._before_autoreset: dict[str, Any] = {}

    @property
    def config(self) -> Config:
        """The settings, which cannot change. For a curriculum, make a new env for each stage."""
        return self._simulator.setup.config

    @property
    def reward_scale(self) -> float:
        """The objective that a reward of 1 stands for."""
        return self._simulator.reward_scale

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each field lies in the last axis of a flat observation."""
        setup = self._simulator.setup
        return observation_fields(setup.config, setup.observation, setup.dynamics)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "_simulator" in vars(self):
            raise AttributeError(
                f"{name} cannot change on a vector env. Make a new env with the settings that you want."
            )
        super().__setattr__(name, value)

    @property
    def assignments(self) -> Ints:
        """Each env's assignment so far, of shape (num_envs, D)."""
        return self._simulator.markets.assignment.copy()

    def outcome(self) -> Outcome[Floats]:
        """Return what each env's `outcome()` would after the last step, with a leading axis of envs.

        If an env was reset within that step, this is still the outcome of the episode that ended. Before its first
        slot, an env has no pair placed and no rates.
        """
        find: Callable[[], Outcome[Floats]] = self._before_autoreset.get("outcome") or self._current().outcomes()
        return find()

    def action_masks(self) -> Bools:
        """Return a row of `D2DChannelAuctionEnv.action_masks` for each env."""
        return self._simulator.action_masks()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset all envs, or those of `options["reset_mask"]`. Env i gets `seed + i`, or its entry of a list.

        The option "cell", or "trace" for slotted ids, starts the envs on a given drop or trace, which must have the
        env's own config. It may also be a list with an entry for each env. An entry of None lets that env draw its
        episode from its seed.
        """
        simulator, state, options = self._simulator, self._simulator.state, options or {}
        checks.keywords(options, ("reset_mask", simulator.setup.option), "reset option")
        chosen = self._checked_mask(options.get("reset_mask"))
        seeds = self._checked_seeds(seed)
        given = self._checked_given(options.get(simulator.setup.option))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        if not self._seeded:  # seeding waits for the first reset, so that copies of a new env draw different episodes
            state.seed[:] = fresh_seed(np.random.default_rng()) + np.arange(self.num_envs, dtype=np.uint64)
            self._seeded = True
        state.order[:] = LOOK
        for env in np.flatnonzero(chosen).tolist():
            if seeds[env] is not None:
                state.seed[env], state.episode[env] = seeds[env], 0
            if given[env] is not None:
                simulator.order_given(env, given[env])
        simulator.order_reset(chosen & [entry is None for entry in given])
        rows = self._run(simulator.run)
        self._ended[chosen] = False
        return simulator.layout.unpack(rows), self._info(chosen)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Step every env by its row of `actions`. Bad actions are refused before any env moves."""
        simulator, state = self._current(), self._simulator.state
        choices, cap_w = simulator.actions.decoded("actions", actions, self.num_envs)
        state.order[:] = STEP
        if self._ended.any():
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise ResetNeeded(f"Envs {np.flatnonzero(self._ended).tolist()} have ended: reset them by reset_mask")
            simulator.order_reset(self._ended)
        state.action[:], state.cap_w[:] = choices.reshape(self.num_envs, -1), cap_w
        try:
            rows = self._run(simulator.step)
        except ObjectiveError:
            self._started = True
            raise
        rewards, ended, info = state.reward.copy(), state.ended.copy(), self._info()
        self._ended = ended.copy()
        if ended.any():
            if not simulator.setup.constant_info:
                info |= _marked(simulator.metrics(slice(None)), ended)
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                rows, info = self._restart(rows, info, ended)
        return simulator.layout.unpack(rows), rewards, ended, np.zeros(self.num_envs, bool), info

    def render(self) -> tuple[Any, ...]:
        """Return a frame for each env."""
        return tuple(self._viewer.show(*self._current().scene(env)) for env in range(self.num_envs))

    def _run(self, run: Callable[[], Floats32]) -> Floats32:
        self._started = False  # if a power game fails to converge, all envs need a reset
        rows = run()
        self._started, self._before_autoreset = True, {}
        return rows

    def _last_step(self) -> dict[str, Any]:
        """Return what a reset within the step would lose."""
        return {"outcome": self._simulator.outcomes()}

    def _info(self, envs: Bools | None = None) -> dict[str, Any]:
        """Return what `info` has at every step, for all envs or the marked ones."""
        simulator = self._simulator
        metrics = simulator.metrics(slice(None)) if simulator.setup.constant_info else {}
        return _marked(simulator.progress() | metrics, envs)

    def _restart(self, rows: Floats32, info: dict[str, Any], ended: Bools) -> tuple[Floats32, dict[str, Any]]:
        """Reset the ended envs within the step, and move their last observation and info aside."""
        final_obs = np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended):
            final_obs[env] = self._simulator.layout.unpack(rows[env])
        final_info, last_step = info | self._info(ended), self._last_step()
        self._simulator.state.order[:] = LOOK
        self._simulator.order_reset(ended)
        rows = self._run(self._simulator.run)
        self._ended[:], self._before_autoreset = False, last_step
        final = {"final_obs": final_obs, "final_info": final_info}
        return rows, self._info() | final | {f"_{name}": ended.copy() for name in final}

    def _current(self) -> B:
        if not self._started:
            raise ResetNeeded("Call reset() on all envs first")
        return self._simulator

    def _checked_mask(self, mask: Any) -> Bools:
        if mask is None:
            return np.ones(self.num_envs, bool)
        if not isinstance(mask, np.ndarray) or mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be a bool array of shape ({self.num_envs},), got {mask!r}")
        if not mask.all():
            self._current()
        return mask

    def _checked_seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = checks.integer("seed", seed, 0, checks.MAX_SEED + 1 - self.num_envs)
            return range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}, got a list of {len(seed)}")
        return [None if entry is None else checks.seed(entry) for entry in seed]

    def _checked_given(self, given: Any) -> list[Any]:
        setup, name = self._simulator.setup, self._simulator.setup.option
        listed = list(given) if isinstance(given, Sequence) else [given] * self.num_envs
        if len(listed) != self.num_envs:
            raise ValueError(
                f"{name} must be one {name.title()} or a list of {self.num_envs}, got a list of {len(listed)}"
            )
        if any(entry is not None and setup.fitted_to(entry).config != self.config for entry in listed):
            raise ValueError(f"{name} must have the vector env's config. Make the env with config={name}.config.")
        return listed


def _marked(values: dict[str, Floats], envs: Bools | None) -> dict[str, Any]:
    """Return info in Gymnasium's vector form: zeros for envs that are not marked, and a mask under `_name`."""
    info: dict[str, Any] = {}
    marks = np.ones(len(next(iter(values.values()))), bool) if envs is None else envs
    everywhere = envs is None or envs.all()
    for name, value in values.items():
        info[name], info[f"_{name}"] = value.copy() if everywhere else np.where(marks, value, 0.0), marks.copy()
    return info
