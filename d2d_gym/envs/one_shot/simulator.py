"""A batch of episodes that are one cell each."""

from typing import Any

import numpy as np

from d2d_gym.cell import Cell, copy_links
from d2d_gym.envs.observations import ACTION_MODES, OBSERVATIONS
from d2d_gym.envs.simulator import Simulator
from d2d_gym.kernels import sampling
from d2d_gym.kernels.episode import BEGIN, DRAW, Episodes, Rules, advance
from d2d_gym.kernels.radio import radio_of
from d2d_gym.outcome import summarise
from d2d_gym.support.arrays import Bools, Floats, Ints


class OneShotSimulator(Simulator):
    """The episodes of `D2DChannelAuctionEnv`."""

    BID_PARTS = {"channels": 1, "full": 4}  # noqa: RUF012
    state: Episodes

    def _new_state(self, num_envs: int) -> Episodes:
        config = self.setup.config
        self._loaded: dict[int, Cell] = {}
        return Episodes(
            **self._common_state(num_envs),
            positions=np.zeros((num_envs, config.num_channels + 2 * config.num_pairs, 2)),
            links=np.zeros((num_envs, *config.links_shape)),
            shown=np.zeros((num_envs, 0 if self.setup.observation == "channels" else self.layout.size), np.float32),
            objective=np.zeros(num_envs),
            total_utility=np.zeros(num_envs),
        )

    def _kernel(self) -> tuple[Any, tuple[Any, ...]]:
        setup = self.setup
        modes = ACTION_MODES.index(setup.action_mode), OBSERVATIONS.index(setup.observation)
        rules = Rules(*modes, self.reward_scale, setup.constant_info)
        return advance, (sampling.terrain_of(setup.config), radio_of(setup.config), rules, self.state, self.markets)

    def _next_cell(self, env: int) -> Cell:
        """Return an env's next cell where the kernel cannot draw it: a stored one, or one with a user's path loss."""
        if self.setup.cells:
            return self._next_stored(env)  # type: ignore[no-any-return]
        return Cell.sample(self.setup.config, self.state.seed[env], episode=int(self.state.episode[env]))

    def order_reset(self, envs: Bools) -> None:
        state = self.state
        if self.setup.cells or self.setup.config.path_loss:
            cells = {env: self._next_cell(env) for env in np.flatnonzero(envs).tolist()}
            for env, cell in cells.items():
                self.order_given(env, cell)
            state.episode[envs] += 1
        else:
            state.order[envs] = DRAW
            for env in [env for env in self._loaded if envs[env]]:
                del self._loaded[env]

    def order_given(self, env: int, given: Cell) -> None:
        copy_links(given, self.state.links[env])
        self._loaded[env] = given
        self.state.order[env] = BEGIN

    def cell(self, env: int) -> Cell:
        """Return an env's current cell."""
        if env in self._loaded:
            return self._loaded[env]
        return Cell._of(self.setup.config, self.state.links[env].copy(), self.state.positions[env].copy())

    def progress(self) -> dict[str, Floats]:
        return {"total_utility": self.state.total_utility, "objective": self.state.objective}

    def metrics(self, envs: int | slice) -> dict[str, Any]:
        return summarise(self.markets.ues[envs], self.setup.config)

    def scene(self, env: int) -> tuple[Cell, Ints]:
        return self.cell(env), self.markets.assignment[env].copy()
