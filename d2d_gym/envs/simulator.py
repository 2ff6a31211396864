"""A batch of episodes in compiled code, whatever the task. A single env is a batch of size 1."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from d2d_gym.compiler.jit import specialised
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.drawing import key_of
from d2d_gym.envs.interface import ACTION_MODES, SLOT_OBSERVATIONS, Actions, Layout
from d2d_gym.envs.keywords import Setup
from d2d_gym.kernels import sampling
from d2d_gym.kernels.episode import JOINT
from d2d_gym.kernels.lockstep import ObjectiveError, scratch
from d2d_gym.kernels.market import Market, new_market
from d2d_gym.kernels.sharing import new_counters
from d2d_gym.outcome import Outcome
from d2d_gym.scoring import first_steps_of, reward_scale
from d2d_gym.support.arrays import Array, Bools, Floats, Floats32, Ints
from d2d_gym.support.memory import Recycler, memory_limit_bytes
from d2d_gym.support.threads import run_shared

_SPARE_BYTES = 1024  # a generous estimate of what each env needs for its actions, seeds and info
_STEPS_PER_BACKUP = 128  # under a user's objective, how often the state is copied; see `Simulator.step`
# These attributes hold addresses and caches of one process, so a pickled simulator makes them anew.
_MADE_BY_BIND = (
    "_advance",
    "_backup",
    "_counters",
    "_first_steps",
    "_gil_releases",
    "_looks",
    "_pinned",
    "_rows",
    "_steps",
)


class Simulator(abc.ABC):
    """The state of a batch of envs, and the kernel that advances it.

    A caller writes each env's order and checked action into `state`, calls `run` or `step`, and then reads
    `state.reward` and `state.ended`. `kernels.episode` defines the orders.
    """

    BID_PARTS: ClassVar[dict[str, int]]  # how many parts of a bid each observation needs
    ADVANCE: ClassVar[Any]  # the kernel that carries out orders
    state: Any
    markets: Market
    extra: tuple[Any, ...] = ()  # further named tuples of arrays, with an env to a row

    def __init__(self, setup: Setup, num_envs: int = 1, threads: int = 1) -> None:
        self.setup, self.layout = setup, Layout(setup.config, setup.observation, setup.dynamics)
        self.actions = Actions(setup.config, setup.action_mode)
        self.reward_scale = reward_scale(setup.config)
        self._threads, self._may_fail = threads, callable(setup.config.objective)
        self._allocate(1)
        if num_envs > 1:
            state_bytes = sum(array.nbytes for array in self._arrays())
            each = state_bytes + 8 * self.layout.size + _SPARE_BYTES
            if num_envs * each > (limit := memory_limit_bytes()):
                raise ValueError(
                    f"num_envs must be at most {int(limit // each):,} here, as each takes {each / 1e3:,.0f} kB and "
                    f"there are {limit / 1e9:.1f} GB of memory; got {num_envs:,}"
                )
            self._allocate(num_envs)
        self._bind()

    def _allocate(self, num_envs: int) -> None:
        self.markets = new_market(self.setup.config, self.BID_PARTS.get(self.setup.observation, 0), num_envs)
        self.state = self._new_state(num_envs)

    def _arrays(self) -> list[Array]:
        """Return all the arrays that the envs' state consists of."""
        return [array for part in (self.state, self.markets, *self.extra) for array in part]

    def _common_state(self, num_envs: int) -> dict[str, Any]:
        """Return the fields that every task's state has."""
        pairs = self.setup.config.num_pairs
        return {
            "seed": np.zeros(num_envs, np.uint64),
            "episode": np.zeros(num_envs, np.int64),
            "placed": np.zeros(num_envs, np.int64),
            "order": np.zeros(num_envs, np.int8),
            "action": np.zeros((num_envs, pairs if self.actions.all_at_once else 1), np.int64),
            "cap_w": np.full((num_envs, pairs if self.actions.continuous else 0), np.inf),
            "reward": np.zeros(num_envs),
            "ended": np.zeros(num_envs, bool),
        }

    def _modes(self, observation: str) -> tuple[int, int]:
        """Return the kernels' numbers of the action mode and the observation. "continuous" counts as "joint"."""
        mode = JOINT if self.actions.all_at_once else ACTION_MODES.index(self.setup.action_mode)
        return mode, SLOT_OBSERVATIONS.index(observation)

    def _bind(self) -> None:
        """Compile or load the kernels, and make the attributes that hold addresses and caches of this process."""
        self._backup: list[Array] = []
        self._steps: list[list[Array]] = []  # the inputs since the backup; none if it is out of date
        self._rows = Recycler(len(self.state.order), self.layout.size)
        self._looks: dict[str, tuple[Layout, Pinned[Any]]] = {}  # for other observations
        self._gil_releases = np.zeros(1, np.int64)
        self._counters = new_counters(1, self._gil_releases)  # for one thread, which can use it again
        self._first_steps = first_steps_of(self.setup.config, self._episode_steps())
        self._pinned = self._pin(self.setup.observation)
        example = self._pinned, scratch(self.setup.config), self._rows.empty(), self._counters, self._gil_releases, 0
        self._advance = specialised(type(self).ADVANCE, *example)

    def _episode_steps(self) -> int:
        """Return how many calls an episode takes, counting its reset."""
        of_a_slot = 1 if self.actions.all_at_once else self.setup.config.num_pairs
        if self.setup.dynamics and self.setup.observation == "local_signals":
            of_a_slot += self.setup.dynamics.probes
        return 1 + of_a_slot * (self.setup.dynamics.num_slots if self.setup.dynamics else 1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _MADE_BY_BIND}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Ray hands arrays over read-only.
        self.state, self.markets, self.extra = copy.deepcopy((self.state, self.markets, self.extra))
        self._bind()

    def run(self) -> Floats32:
        """Carry out orders that begin episodes, and return fresh observations, a flat row for each env."""
        self._load()
        self._steps.clear()
        return self._carry_out()

    def step(self) -> Floats32:
        """Carry out orders that continue episodes, and return the observations as `run` does.

        If a user's objective fails, the envs are put back as they were before the step. Copying the state takes as long
        as a step, so it is copied only every `_STEPS_PER_BACKUP` steps. After a failure, the copy is restored and the
        steps since the copy are played again.
        """
        self._load()
        if not self._may_fail:
            return self._carry_out()
        state = self.state
        if not 0 < len(self._steps) < _STEPS_PER_BACKUP:
            arrays = self._arrays()
            self._backup, self._steps = self._backup or list(map(np.empty_like, arrays)), []
            _copy_each(arrays, self._backup)
        self._steps.append([state.order.copy(), state.action.copy(), state.cap_w.copy()])
        try:
            return self._carry_out()
        except (ObjectiveError, KeyboardInterrupt):
            _copy_each(self._backup, self._arrays())
            self._steps.pop()
            for inputs in self._steps:
                _copy_each(inputs, (state.order, state.action, state.cap_w))
                self._carry_out()
            raise

    def _load(self) -> None:  # noqa: B027
        """Load whatever Python must provide for the orders.

        Any method that writes to the state must clear `_steps`, because the backup of the state is then out of date.
        """

    def _carry_out(self) -> Floats32:
        if self._first_steps.ues_left <= 0:
            return self._run_kernel()
        with self._first_steps.checked():
            return self._run_kernel()

    def _run_kernel(self) -> Floats32:
        rows = self._rows.empty()
        if self._threads == 1:
            self._work_alone(self._pinned, rows)
        else:
            counters = new_counters(self._threads, self._gil_releases)
            run_shared(functools.partial(self._work, self._pinned, rows, counters), self._threads)
        return rows

    def _work_alone(self, batch: Pinned[Any], rows: Floats32) -> None:
        self._counters.fill(0)
        self._work(batch, rows, self._counters, 0)

    def _work(self, batch: Pinned[Any], rows: Floats32, counters: Ints, thread: int) -> Any:
        return self._advance(batch, scratch(self.setup.config), rows, counters, self._gil_releases, thread)

    def _next_episodes(self, envs: Bools) -> dict[int, Any]:
        """Return the next drop or trace of the marked envs, where Python provides them, and count those episodes."""
        state, stored, episodes = self.state, self.setup.stored, {}
        for env in np.flatnonzero(envs).tolist():
            at = state.seed.item(env), state.episode.item(env)
            episodes[env] = stored[sampling.choose(key_of(*at), len(stored))] if stored else self._sample(*at)
        state.episode[envs] += 1
        return episodes

    def action_masks(self) -> Bools:
        """Return each env's mask in the form that sb3-contrib takes."""
        assignment, choices = self.markets.assignment, self.setup.config.num_choices
        if self.setup.action_mode == "auction":
            return np.tile(assignment < 0, choices)
        return np.ones((len(assignment), choices * self.state.action.shape[1]), bool)

    @abc.abstractmethod
    def _new_state(self, num_envs: int) -> Any:
        """Return a named tuple of arrays, with an env to a row."""

    @abc.abstractmethod
    def _pin(self, observation: str) -> Pinned[Any]:
        """Compile the parts that these settings need, and return the first argument of `ADVANCE`."""

    @abc.abstractmethod
    def _sample(self, seed: int, episode: int) -> Any:
        """Draw a drop or a trace in Python."""

    @abc.abstractmethod
    def order_reset(self, envs: Bools) -> None:
        """Order the marked envs to start on their seeds' next episodes."""

    @abc.abstractmethod
    def order_given(self, env: int, given: Any) -> None:
        """Order an env to start on a drop or a trace that fits the batch."""

    @abc.abstractmethod
    def progress(self) -> dict[str, Floats]:
        """Return what `info` always has, as views of the state."""

    @abc.abstractmethod
    def metrics(self, envs: int | slice) -> dict[str, Any]:
        """Return what `info` adds at the end of an episode, as the envs stand."""

    @abc.abstractmethod
    def outcomes(self) -> Callable[[], Outcome[Floats]]:
        """Copy the envs' present state, and return a function that computes their `Outcome` from the copy."""

    @abc.abstractmethod
    def scene(self, env: int) -> tuple[Any, ...]:
        """Return what a `Viewer` shows of an env."""


def _copy_each(sources: Any, targets: Any) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[...] = source
