"""The Gymnasium environment."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.cell import Cell, checked_cell, fresh_seed
from d2d_gym.config import Config
from d2d_gym.envs.setup import RENDER_MODES, CellSource, Setup, checked_render_mode
from d2d_gym.envs.simulator import Simulator
from d2d_gym.envs.spaces import action_space
from d2d_gym.kernels.episode import STEP
from d2d_gym.outcome import Outcome, solve
from d2d_gym.rendering.viewer import FRAMES_PER_SECOND, Viewer
from d2d_gym.support import checks
from d2d_gym.support.arrays import Bools, Ints

_THE_ENV = np.ones(1, bool)


class D2DChannelAuctionEnv(gym.Env[Any, Any]):
    """Assign D pairs to K cellular channels. Transmit powers follow from the best-response game.

    Every `Config` field is a keyword. `cells` makes episodes draw from a set of cells, or from a file of them.

    Action, by `action_mode`:
        "sequential"  Discrete(K): the channel of the next pair, in index order.
        "auction"     Discrete(K·D): k·D + d sells channel k to pair d. If d is already placed, the channel goes to
                      the lowest waiting pair instead.
        "joint"       MultiDiscrete([K] * D): every pair's channel at once.

    Observation, by `observation`; float32 within ±10, with utilities in units of `reward_scale`:
        "channels"  Box(4·K), four blocks of K: the next pair's bid; 10 × its shortfall from that pair's best bid;
                    the number of pairs on the channel / 4; the share of later pairs that bid highest for it.
        "csi"       Dict of
                    cellular_to_enb (K,), cellular_to_pair (K, D), pair_to_enb (D,), pair_to_pair (D, D): each link's
                        SNR at the circuit power, in dB / 40. Per-channel fading puts a K axis before the last two.
                    assignment (K, D): 1 where pair d is on channel k.
                    next_pair (D,): 1 for the pair that a "sequential" action places; all 0 in the other modes.
        "full"      "csi" and
                    bids (K, D): the change in total utility if waiting pair d joins channel k; 0 once d is placed.
                    bid_pair_utility, bid_cellular_utility, bid_pair_power (K, D): what it would then have, and what
                        the cellular UE would keep. Powers are in units of the circuit power.
                    utility, power (K + D,): each UE's present utility and power.

    Reward: the change in total utility, divided by `reward_scale`. Use γ = 1.

    End: `terminated` when every pair is placed. `info` always has `total_utility`, and then all `Outcome.metrics`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self,
        *,
        action_mode: str = "sequential",
        observation: str | None = None,
        render_mode: str | None = None,
        config: Config | None = None,
        cells: CellSource | None = None,
        **settings: Any,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._setup = Setup.of(action_mode, observation, config, cells, **settings)
        self._own = self._simulator = Simulator(self._setup)  # a given cell may need a simulator of its own
        self.action_space = action_space(self.config, action_mode)
        self.observation_space = self._own.layout.space()
        self._seeded_by: np.random.Generator | None = None
        self._started = self._running = False
        self._cell: Cell | None = None
        self._viewer = Viewer(self.render_mode)

    @property
    def config(self) -> Config:
        """The settings of the cells that the env draws."""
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
    def reward_scale(self) -> float:
        """The utility that a reward of 1 stands for in the current cell."""
        return self._simulator.rules.reward_scale

    @property
    def cell(self) -> Cell:
        """The current episode's cell."""
        if not self._started:
            raise ResetNeeded("There is no cell before the first reset()")
        if self._cell is None:
            self._cell = self._simulator.cell(0)
        return self._cell

    @property
    def assignment(self) -> Ints:
        """Each pair's channel so far, or -1."""
        return np.array(self._simulator.markets.assignment[0])

    def outcome(self) -> Outcome[float]:
        """Return each UE's power, rate, lifetime and utility as they stand."""
        return solve(self.cell, self.assignment)

    def action_masks(self) -> Bools:
        """Mark the actions that mean what they say: in "auction" mode those of waiting pairs, otherwise all."""
        return np.asarray(self._simulator.action_masks()[0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start on the seed's next cell, or on `options["cell"]`."""
        seed = None if seed is None else checks.seed(seed)
        checks.keywords(options or (), ("cell",), "reset option")
        cell = (options or {}).get("cell")
        simulator = self._own if cell is None else self._simulator_for(checked_cell(cell))
        super().reset(seed=seed)
        if self.np_random is not self._seeded_by:
            self._seeded_by = self.np_random
            self._own.state.seed[0] = fresh_seed(self.np_random) if seed is None else seed
            self._own.state.episode[0] = 0
        if cell is None:
            simulator.order_reset(_THE_ENV)
        else:
            simulator.order_cell(0, cell)
        self._simulator, self._cell, self._started = simulator, None, True
        return self._run()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Place one pair, or all of them."""
        if not self._running:
            raise ResetNeeded("Call reset() before the first step and after the end of an episode")
        state, last = self._simulator.state, self._simulator.last_action
        if self._setup.action_mode == "joint":
            state.action[0] = checks.integer_array("action", action, (self.config.num_pairs,), 0, last)
        else:
            state.action[0, 0] = checks.integer("action", action, 0, last)
        state.order[0] = STEP
        observation, info = self._run()
        return observation, state.reward.item(0), not self._running, False, info

    def render(self) -> Any:
        """Draw the cell and its channels in the `render_mode`."""
        return self._viewer.show(self.cell, self.assignment)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._viewer.close()

    def _run(self) -> tuple[Any, dict[str, Any]]:
        simulator = self._simulator
        self._running = False  # and stays so if a game fails
        observation = simulator.layout.unpack(simulator.run()[0])
        info = {"total_utility": simulator.state.total_utility.item(0)}
        self._running = simulator.state.placed.item(0) < self._setup.config.num_pairs
        if not self._running:
            info |= {name: float(value) for name, value in simulator.metrics(0).items()}
        if self.render_mode == "human":
            self.render()
        return observation, info

    def _simulator_for(self, cell: Cell) -> Simulator:
        config = self._setup.config_for(cell)
        for simulator in (self._own, self._simulator):
            if simulator.setup.config == config:
                return simulator
        return Simulator(dataclasses.replace(self._setup, config=config, cells=()))
