"""Pairs that settle on one cell's channels in rounds."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from d2d_gym.cell import Cell, checked_cell, kernel_inputs
from d2d_gym.envs.ids import settings_of
from d2d_gym.envs.keywords import checked_render_mode
from d2d_gym.envs.one_shot.env import D2DChannelAuctionEnv
from d2d_gym.kernels.observe import BOUND, GAIN_UNIT_DB, listen
from d2d_gym.multiagent.pairs import Observations, PairsEnv, Step
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.viewer import Viewer
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32, Ints


class D2DParallelEnv(PairsEnv[D2DChannelAuctionEnv]):
    """Each pair is an agent, "pair_0" and so on. In each of `rounds` rounds, all pick a channel at once.

    It takes an id's settings, and `D2DChannelAuctionEnv`'s keywords for changing them. A seed gives the same cell.

    Action: Discrete(C), a channel or, with `power_caps_w`, a choice of a channel and a cap.

    Observation: Box(2·K + C + 3), of what the pair can measure. The SINR that it would have on each channel at the
    circuit power, and its SNR at the eNB, both in dB / 40; 1 for its present choice. Then its term of the objective
    over `reward_scale`, its power over the circuit power, and the share of the rounds that is left.

    Reward, each round, over `reward_scale`: with `reward="own"` the pair's term of the objective, with "team" all.

    State: the flattened "csi" observation, and the share of the rounds that is left.
    """

    metadata = D2DChannelAuctionEnv.metadata | {"name": "d2d_parallel_v0"}

    def __init__(
        self,
        env_id: str = "D2DAuction-v0",
        *,
        rounds: int = 10,
        reward: str = "own",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.rounds = checks.integer("rounds", rounds, 1)
        self.render_mode = checked_render_mode(render_mode)
        settings = settings_of(env_id) | settings
        env = D2DChannelAuctionEnv(action_mode="joint", observation="csi", constant_info=True, **settings)
        observation_size = 2 * env.config.num_channels + env.config.num_choices + 3
        super().__init__(env, reward, observation_size, spaces.flatdim(env.observation_space) + 1)
        self._viewer = Viewer(self.render_mode)
        self._csi: dict[str, Floats32] = {}
        self._rounds_left = self.rounds

    @property
    def cell(self) -> Cell:
        """The current episode's cell."""
        return self._env.cell

    @property
    def assignment(self) -> Ints:
        """Each pair's latest choice, or -1 before the first round."""
        return self._env.assignment

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start on the seed's next cell, or on `options["cell"]`."""
        self._csi, infos = self._start(seed, options, "cell")
        self._rounds_left = self.rounds
        return self._by_agent(self._observe(self._env.outcome())), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one round."""
        assignment = self._choices(actions)
        self._env.reset(options={"cell": self.cell})
        self._csi, _, _, _, info = self._env.step(assignment)
        self._rounds_left -= 1
        outcome = self._env.outcome()
        team_reward = outcome.objective / self.reward_scale
        return self._result(self._observe(outcome), outcome.term, team_reward, not self._rounds_left, info)

    def state(self) -> Floats32:
        """Return the global view, for a centralised critic."""
        if not self._csi:
            raise ResetNeeded("There is no state before the first reset()")
        csi = np.asarray(spaces.flatten(self._env.observation_space, self._csi))
        return np.append(csi, np.float32(self._rounds_left / self.rounds))

    def render(self) -> Any:
        """Draw the cell and its channels in the `render_mode`."""
        return self._viewer.show(self.cell, self.assignment)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._viewer.close()

    def _observe(self, outcome: Outcome[float]) -> Floats32:
        config = outcome.config
        channels, pairs = config.num_channels, config.num_pairs
        columns: list[Floats | Floats32] = [
            10 * np.log10(config.circuit_power_w * _channel_quality(self.cell, outcome)) / GAIN_UNIT_DB,
            np.broadcast_to(self._csi["pair_to_enb"], (channels, pairs)).T,
            self._csi["assignment"].T,
            outcome.term[channels:] / self.reward_scale,
            outcome.power_w[channels:] / config.circuit_power_w,
            np.full(pairs, self._rounds_left / self.rounds),
        ]
        if self.render_mode == "human":
            self.render()
        return np.column_stack(columns).clip(-BOUND, BOUND).astype(np.float32, order="C")


def play(cell: Cell, policy: Callable[[Observations], Mapping[str, Any]], rounds: int = 10) -> Ints:
    """Return the final assignment when `policy` maps all agents' observations to their actions."""
    env = D2DParallelEnv(rounds=rounds, config=checked_cell(cell).config)
    observations, _ = env.reset(options={"cell": cell})
    while env.agents:
        observations = env.step(policy(observations))[0]
    return env.assignment


def _channel_quality(cell: Cell, outcome: Outcome[float]) -> Floats:
    """Return α [pair, channel] in 1/W: the pair's own gain over the noise and all that others now send there."""
    channels, pairs = cell.config.num_channels, cell.config.num_pairs
    heard_w = np.empty((channels, pairs))
    listen(*kernel_inputs(cell)[:2], outcome.assignment, outcome.power_w, heard_w)
    return np.asarray((cell.pair_to_pair.diagonal(axis1=-2, axis2=-1) / heard_w).T)
