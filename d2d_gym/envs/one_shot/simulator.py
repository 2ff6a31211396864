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
from d2d_gym.kernels.episode import BEGIN, DRAW, Batch, Episodes, Rules, advance, observe_dict
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.radio import CAP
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
        return Episodes(
            **self._common_state(num_envs),
            pair_state=blank_pair_states(num_envs, config.num_pairs if self.actions.continuous else 0),
            positions=np.zeros((num_envs, config.num_channels + 2 * config.num_pairs, 2)),
            links=np.zeros((num_envs, *config.links_shape)),
            shown=np.zeros((num_envs, 0 if self.setup.observation == "channels" else self.layout.size), np.float32),
            objective=np.zeros(num_envs),
            total_utility=np.zeros(num_envs),
        )

    def _pin(self, observation: str) -> Batch:
        setup, spare, gains = self.setup, np.empty(1), self.state.links[0]
        terrain, radio = sampling.terrain_of(setup.config), radio_of(setup.config)
        silent_total = float(radio.silent.sum())
        rules = Rules(*self._modes(observation), self.reward_scale, silent_total, setup.constant_info, 0, 0)

        def pinned() -> Batch:
            return Pinned((terrain, radio, rules, self.state, self.markets))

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
        cell, cap_w = self.cell(env), self.state.pair_state[env, :, CAP]
        return with_pair_state(cell, cap_w=cap_w) if cap_w.size else cell, self.markets.assignment[env].copy()


def _outcomes(config: Config, links: Floats, states: Floats, assignments: Ints) -> Outcome[Floats]:
    radio = radio_of(config)
    results = settled(links, states, radio, scratch(config), assignments)
    return outcome_of(config, radio, assignments.copy(), *results, states[..., CAP].copy() if states.size else np.inf)
