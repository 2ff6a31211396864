"""The same model as a PettingZoo `ParallelEnv`. This module needs the `multiagent` extra."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from d2d_gym.cell import Cell, checked_cell
from d2d_gym.envs.env import D2DChannelAuctionEnv
from d2d_gym.envs.registration import settings_of
from d2d_gym.envs.setup import checked_render_mode
from d2d_gym.kernels.observe import BOUND, GAIN_UNIT_DB
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.viewer import Viewer
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32, Ints

try:
    from pettingzoo import ParallelEnv
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "d2d_gym.multiagent needs the 'multiagent' extra: run pip install '.[multiagent]' in a clone of d2d-gym"
    ) from None

__all__ = ["D2DParallelEnv", "play"]

Observations = dict[str, Floats32]


class D2DParallelEnv(ParallelEnv):  # type: ignore[misc]
    """Each pair is an agent, "pair_0" and so on. In each of `rounds` rounds, all pick a channel at once.

    It takes an id's settings, and `D2DChannelAuctionEnv`'s keywords for changing them. A seed gives the same cell.

    Action: Discrete(K).

    Observation: Box(3·K + 3), of what the pair can measure. Three blocks of K: the SINR that it would have on each
    channel at the circuit power, and its SNR at the eNB, both in dB / 40; 1 for its present channel. Then its utility
    over `reward_scale`, its power over the circuit power, and the share of the rounds that is left.

    Reward, each round: with `reward="own"` the pair's utility, with "team" the total utility; over `reward_scale`.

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
        self._team = checks.choice("reward", reward, ("own", "team")) == "team"
        self.render_mode = checked_render_mode(render_mode)
        self._env = D2DChannelAuctionEnv(
            action_mode="joint", observation="csi", constant_info=True, **settings_of(env_id) | settings
        )
        channels, choices = self._env.config.num_channels, self._env.config.num_choices
        self.possible_agents = [f"pair_{pair}" for pair in range(self._env.config.num_pairs)]
        self.agents: list[str] = []
        self.action_spaces = {agent: spaces.Discrete(choices) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: spaces.Box(-BOUND, BOUND, (2 * channels + choices + 3,)) for agent in self.possible_agents
        }
        self.state_space = spaces.Box(-BOUND, BOUND, (spaces.flatdim(self._env.observation_space) + 1,))
        self._viewer = Viewer(self.render_mode)
        self._csi: dict[str, Floats32] = {}
        self._rounds_left = self.rounds

    @property
    def cell(self) -> Cell:
        """The current episode's cell."""
        return self._env.cell

    @property
    def assignment(self) -> Ints:
        """Each pair's latest channel, or -1 before the first round."""
        return self._env.assignment

    @property
    def reward_scale(self) -> float:
        """The utility that a reward of 1 stands for."""
        return self._env.reward_scale

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Return an agent's action space."""
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """Return an agent's observation space."""
        return self.observation_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start on the seed's next cell, or on `options["cell"]`. PettingZoo has other options ignored."""
        self._csi, info = self._env.reset(seed=seed, options={"cell": (options or {}).get("cell")})
        self.agents, self._rounds_left = list(self.possible_agents), self.rounds
        return self._observe(self._env.outcome()), {agent: dict(info) for agent in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], dict[str, Any]]:
        """Play one round."""
        if not self.agents:
            raise ResetNeeded("Call reset() before the first step and after the end of an episode")
        agents, channels = self.possible_agents, self._env.config.num_channels
        if not isinstance(actions, Mapping) or set(actions) != set(agents):
            raise ValueError(f"actions must be a dict with a channel for each agent, {agents[0]} to {agents[-1]}")
        assignment = [
            checks.integer(f"actions[{agent!r}]", actions[agent], 0, self._env.config.num_choices - 1)
            for agent in agents
        ]
        self._env.reset(options={"cell": self.cell})
        self._csi, _, _, _, info = self._env.step(assignment)
        self._rounds_left -= 1
        if not self._rounds_left:
            self.agents = []
        outcome = self._env.outcome()
        utilities = np.full(len(agents), outcome.objective) if self._team else outcome.term[channels:]
        rewards = dict(zip(agents, (utilities / self.reward_scale).tolist(), strict=True))
        ended, infos = dict.fromkeys(agents, not self.agents), {agent: dict(info) for agent in agents}
        return self._observe(outcome), rewards, ended, dict.fromkeys(agents, False), infos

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

    def _observe(self, outcome: Outcome[float]) -> Observations:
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
        rows = np.column_stack(columns).clip(-BOUND, BOUND).astype(np.float32, order="C")
        return dict(zip(self.possible_agents, rows, strict=True))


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
    gains = cell.pair_to_pair.reshape(-1, pairs, pairs)
    sending = (outcome.channel == np.arange(channels)[:, None]) * outcome.power_w[channels:]
    from_pairs = (sending[:, None] @ (gains * ~np.eye(pairs, dtype=bool)))[:, 0]
    heard_w = cell.config.noise_w + outcome.power_w[:channels, None] * cell.cellular_to_pair + from_pairs
    return np.asarray((gains.diagonal(axis1=1, axis2=2) / heard_w).T)
