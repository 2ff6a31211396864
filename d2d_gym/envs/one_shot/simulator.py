"""A batch of one-shot episodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.cell import Cell, blank_pair_states, with_pair_state
from d2d_gym.compiler.intrinsics import address_of
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.config import Config
from d2d_gym.envs.simulator import Simulator
from d2d_gym.kernels import sampling
from d2d_gym.kernels.episode import BEGIN, DRAW, Batch, Episodes, Parts, Rules, advance, observe_dict
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.observe import MarketOffsets
from d2d_gym.kernels.radio import CAP, STATE_COLUMNS
from d2d_gym.links import fitted_links
from d2d_gym.outcome import Outcome, outcome_of, settled, summarise
from d2d_gym.scoring import radio_of
from d2d_gym.support.arrays import Bools, Floats, Ints


class OneShotSimulator(Simulator):
    """The episodes of `D2DChannelAuctionEnv`."""

    BID_PARTS = {"channels": 1, "full": 4}  # noqa: RUF012
    ADVANCE = advance
    state: Episodes

    def _new_state(self, num_envs: int) -> Episodes:
        config = self.setup.config
        self._loaded: dict[int, Cell] = {}
        no_pair_states = np.empty((num_envs, 0, STATE_COLUMNS))
        return Episodes(
            **self._common_state(num_envs),
            pair_state=blank_pair_states(config, num_envs) if self.actions.continuous else no_pair_states,
            positions=np.zeros((num_envs, config.num_channels + 2 * config.num_pairs, 2)),
            links=np.zeros((num_envs, *config.links_shape)),
            shown=np.zeros((num_envs, 0 if self.setup.observation == "channels" else self.layout.size), np.float32),
            objective=np.zeros(num_envs),
            total_utility=np.zeros(num_envs),
        )

    def _pin(self, observation: str) -> Batch:
        setup, spare, gains = self.setup, np.empty(1), self.state.links[0]
        terrain, radio = sampling.terrain_of(setup.config), radio_of(setup.config)
        action_mode, observation_number = self._modes(observation)
        rules = Rules(
            action_mode=action_mode,
            observation=observation_number,
            reward_scale=self.reward_scale,
            constant_info=setup.constant_info,
            offsets=self.layout.offsets(MarketOffsets),
        )

        def pinned() -> Batch:
            return Pinned(Parts(terrain=terrain, radio=radio, rules=rules, state=self.state, markets=self.markets))

        if not setup.is_drawn_in_python:
            rules = rules._replace(
                draw_address=address_of(sampling.draw_drop, terrain, np.uint64(0), False, gains, gains, spare)
            )
        if observation != "channels":
            rules = rules._replace(observe_address=address_of(observe_dict, pinned(), 0, 0, spare, self.state.shown[0]))
        return pinned()

    def _sample(self, seed: int, episode: int) -> Cell:
        return Cell.sample(self.setup.config, seed, episode=episode)

    def order_reset(self, envs: Bools) -> None:
        if self.setup.is_drawn_in_python:
            for env, cell in self._next_episodes(envs).items():
                self.order_given(env, cell)
        else:
            self.state.order[envs] = DRAW
            for env in [env for env in self._loaded if envs[env]]:
                del self._loaded[env]

    def order_given(self, env: int, given: Cell) -> None:
        self.state.links[env] = fitted_links(given._links, given.config, self.setup.config)
        self._loaded[env] = given
        self.state.order[env] = BEGIN
        self._steps.clear()

    def cell(self, env: int) -> Cell:
        """Return an env's current drop."""
        if env in self._loaded:
            return self._loaded[env]
        return Cell._of(self.setup.config, self.state.links[env].copy(), self.state.positions[env].copy())

    def progress(self) -> dict[str, Floats]:
        return {"total_utility": self.state.total_utility, "objective": self.state.objective}

    def metrics(self, envs: int | slice) -> dict[str, Any]:
        return summarise(self.markets.ues[envs], self.setup.config)

    def outcomes(self) -> Callable[[], Outcome[Floats]]:
        drops = self.state.links.copy(), self.state.pair_state.copy(), self.markets.assignment.copy()
        return functools.partial(_outcomes, self.setup.config, *drops)

    def scene(self, env: int) -> tuple[Cell, Ints]:
        cell, cap_w = self.cell(env), self.state.pair_state[env, : self.setup.config.num_pairs, CAP]
        return with_pair_state(cell, cap_w=cap_w) if cap_w.size else cell, self.markets.assignment[env].copy()


def _outcomes(config: Config, links: Floats, states: Floats, assignments: Ints) -> Outcome[Floats]:
    radio = radio_of(config)
    results = settled(links, states, radio, scratch(config), assignments)
    cap_w = states[:, : config.num_pairs, CAP].copy() if states.size else np.inf
    return outcome_of(config, radio, assignments.copy(), *results, cap_w)
