"""A batch of episodes in compiled code. One env is a batch of one."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.compiler.jit import specialised
from d2d_gym.compiler.sharing import Board
from d2d_gym.config import Config
from d2d_gym.envs.recycler import Recycler
from d2d_gym.envs.setup import Setup
from d2d_gym.envs.spaces import ACTION_MODES, OBSERVATIONS, Layout, num_choices
from d2d_gym.kernels import sampling
from d2d_gym.kernels.episode import BEGIN, DRAW, Episodes, Rules, advance
from d2d_gym.kernels.game import idle_lifetime_h, radio_of, scratch
from d2d_gym.kernels.market import new_market
from d2d_gym.outcome import summarise
from d2d_gym.support.arrays import Bools, Floats32
from d2d_gym.support.threads import run_shared

MAX_BATCH_LINKS = 2**30
_CHUNKS_PER_THREAD = 32
_BID_PARTS = {"channels": 1, "full": 4, "csi": 0}


def reward_scale(config: Config) -> float:
    """Return ten times an idle UE's lifetime, which makes rewards about 1."""
    return 10 * idle_lifetime_h(radio_of(config))


class Simulator:
    """Callers write orders and checked actions into `state`, call `run`, and read the rewards from `state`."""

    def __init__(self, setup: Setup, num_envs: int = 1, threads: int = 1) -> None:
        config = setup.config
        rows, columns = config.links_shape
        if num_envs * rows * columns > MAX_BATCH_LINKS:
            most = MAX_BATCH_LINKS // (rows * columns)
            raise ValueError(f"num_envs must be at most {most} for cells of this size, got {num_envs}")
        self.setup = setup
        self.layout = Layout(config, setup.observation)
        self.last_action = num_choices(config, setup.action_mode) - 1
        self.markets = new_market(config, _BID_PARTS[setup.observation], num_envs)
        self.state = Episodes(
            seed=np.zeros(num_envs, np.uint64),
            episode=np.zeros(num_envs, np.int64),
            positions=np.zeros((num_envs, config.num_channels + 2 * config.num_pairs, 2)),
            links=np.zeros((num_envs, rows, columns)),
            shown=np.zeros((num_envs, 0 if setup.observation == "channels" else self.layout.size), np.float32),
            placed=np.zeros(num_envs, np.int64),
            total_utility=np.zeros(num_envs),
            order=np.zeros(num_envs, np.int8),
            action=np.zeros((num_envs, config.num_pairs if setup.action_mode == "joint" else 1), np.int64),
            reward=np.zeros(num_envs),
        )
        self.rules = Rules(
            ACTION_MODES.index(setup.action_mode), OBSERVATIONS.index(setup.observation), reward_scale(config)
        )
        self._loaded: dict[int, Cell] = {}
        self._threads = threads
        self._bind()

    def _bind(self) -> None:
        config = self.setup.config
        self._rows = Recycler(len(self.state.order), self.layout.size)
        self._shared = sampling.terrain_of(config), radio_of(config), self.rules, self.state, self.markets
        self._bell = np.zeros(1, np.int64)
        self._advance = specialised(advance, *self._shared, scratch(config), self._rows.empty(), self._board(), 0)

    def _board(self) -> Board:
        chunks = min(len(self.state.order), _CHUNKS_PER_THREAD * self._threads)
        return Board(np.zeros(chunks + 1, np.int64), self._bell, self._bell.item(), self._threads)

    def __getstate__(self) -> dict[str, Any]:
        rebound = "_rows", "_shared", "_bell", "_advance"
        return {name: value for name, value in vars(self).items() if name not in rebound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.state, self.markets = copy.deepcopy((self.state, self.markets))  # Ray hands arrays over read-only
        self._bind()

    def _next_cell(self, env: int) -> Cell:
        """Return an env's next cell where the kernel cannot draw it: a stored one, or one with a user's path loss."""
        seed, episode = self.state.seed[env], int(self.state.episode[env])
        if not self.setup.cells:
            return Cell.sample(self.setup.config, seed, episode=episode)
        key = np.uint64(sampling.episode_key(seed, episode))
        return self.setup.cells[sampling.choose(key, len(self.setup.cells))]

    def order_reset(self, envs: Bools) -> None:
        """Order the marked envs to start on their seeds' next cells."""
        state = self.state
        if self.setup.cells or self.setup.config.path_loss:
            cells = {env: self._next_cell(env) for env in np.flatnonzero(envs).tolist()}
            for env, cell in cells.items():
                self.order_cell(env, cell)
            state.episode[envs] += 1
        else:
            state.order[envs] = DRAW
            for env in [env for env in self._loaded if envs[env]]:
                del self._loaded[env]

    def order_cell(self, env: int, cell: Cell) -> None:
        """Order an env to start on a cell of the batch's size. A flat cell fills every channel's layer."""
        channels = cell.config.num_channels
        links = self.state.links[env]
        links[:channels] = cell._links[:channels]
        links[channels:].reshape(-1, *cell._links[channels:].shape)[:] = cell._links[channels:]
        self._loaded[env] = cell
        self.state.order[env] = BEGIN

    def run(self) -> Floats32:
        """Carry out the orders and return fresh observations, a flat row for each env."""
        rows, board = self._rows.empty(), self._board()

        def work(thread: int) -> bool:
            return self._advance(*self._shared, scratch(self.setup.config), rows, board, thread)

        run_shared(work, self._threads)
        return rows

    def cell(self, env: int) -> Cell:
        """Return an env's current cell."""
        if env in self._loaded:
            return self._loaded[env]
        return Cell._of(self.setup.config, self.state.links[env].copy(), self.state.positions[env].copy())

    def metrics(self, envs: int | Sequence[int] | slice) -> dict[str, Any]:
        """Return the paper's metrics of the envs as they stand."""
        return summarise(self.markets.ues[envs], self.setup.config)

    def action_masks(self) -> Bools:
        """Return each env's mask in the form that sb3-contrib takes."""
        assignment, channels = self.markets.assignment, self.setup.config.num_channels
        if self.setup.action_mode == "auction":
            return np.tile(assignment < 0, channels)
        return np.ones((len(assignment), channels * self.state.action.shape[1]), bool)
