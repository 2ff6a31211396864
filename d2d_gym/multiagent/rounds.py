"""Pairs that settle on one drop's channels in rounds."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from d2d_gym.cell import Cell, checked_cell, kernel_inputs
from d2d_gym.envs.ids import settings_of
from d2d_gym.envs.keywords import checked_render_mode
from d2d_gym.envs.one_shot.env import D2DChannelAuctionEnv
from d2d_gym.kernels.observe import BOUND, GAIN_UNIT_DB, listen
from d2d_gym.multiagent.pairs import ACTION_MODES, Observations, PairsEnv, Step
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.viewer import Viewer
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32, Ints
from d2d_gym.support.episodes import reset_policy


class D2DParallelEnv(PairsEnv[D2DChannelAuctionEnv], ParallelEnv):  # type: ignore[misc]  # skrl looks at the direct bases
    """Each pair is an agent, "pair_0" and so on. In each of `rounds` rounds, all pick a channel at once.

    An agent observes Box(2·K + C + 3), for K channels and C choices. It holds what the pair can measure, in this order:

    - the SINR that the pair would have on each channel at the circuit power, in dB / 40;
    - its SNR at the eNB on each channel, in dB / 40;
    - 1 for its present choice, and 0 for the other choices;
    - its term of the objective, over `reward_scale`;
    - its power, over the circuit power;
    - the share of the rounds that is left.

    `state()` is the flattened "csi" observation, followed by the share of the rounds that is left. A seed gives the
    same drop as in the Gymnasium env.

    Args:
        env_id: A one-shot id.
        rounds: The number of rounds in an episode.
        reward: In each round, "own" pays the pair's term of the objective, and "team" the whole objective. Both are
            divided by `reward_scale`.
        action_mode: With "joint" an action is Discrete(C), a choice. With "continuous" it is the pair's K + 1 numbers
            of `D2DChannelAuctionEnv`'s action.
        render_mode: None, "rgb_array", "human" or "ansi".
        **settings: Changes to the id, as for `D2DChannelAuctionEnv`.
    """

    metadata = D2DChannelAuctionEnv.metadata | {"name": "d2d_parallel_v0"}

    def __init__(
        self,
        env_id: str = "D2DAuction-v0",
        *,
        rounds: int = 10,
        reward: str = "own",
        action_mode: str = "joint",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.rounds = checks.integer("rounds", rounds, 1)
        self.render_mode = checked_render_mode(render_mode)
        settings = settings_of(env_id) | settings
        settings["action_mode"] = checks.choice("action_mode", action_mode, ACTION_MODES)
        env = D2DChannelAuctionEnv(observation="csi", constant_info=True, **settings)
        observation_size = 2 * env.config.num_channels + env.config.num_choices + 3
        super().__init__(env, reward, observation_size, spaces.flatdim(env.observation_space) + 1)
        self._viewer = Viewer(self.render_mode)
        self._csi: dict[str, Floats32] = {}
        self._rounds_left = self.rounds

    @property
    def cell(self) -> Cell:
        """The current episode's drop."""
        return self._env.cell

    @property
    def assignment(self) -> Ints:
        """Each pair's latest choice, or -1 before the first round."""
        return self._env.assignment

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start on the next drop of `seed`, or on `options["cell"]`."""
        self._csi, infos = self._start(seed, options, "cell")
        self._rounds_left = self.rounds
        return self._by_agent(self._observe(self._env.outcome())), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one round, with `actions` by agent."""
        action = self._joined(actions)
        self._env.reset(options={"cell": self.cell})
        self._csi, _, _, _, info = self._env.step(action)
        self._rounds_left -= 1
        outcome = self._env.outcome()
        team_reward = outcome.objective / self.reward_scale
        own_rewards = outcome.term[self.config.num_channels :] / self.reward_scale
        return self._result(self._observe(outcome), own_rewards, team_reward, not self._rounds_left, info)

    def state(self) -> Floats32:
        """Return the global view, for a centralised critic."""
        if not self._csi:
            raise ResetNeeded("There is no state before the first reset()")
        csi = np.asarray(spaces.flatten(self._env.observation_space, self._csi))
        return np.append(csi, np.float32(self._rounds_left / self.rounds))

    def render(self) -> Any:
        """Draw the drop and its channels in the `render_mode`."""
        return self._viewer.show(*self._env._current().scene(0))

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
    """Let the pairs settle on a drop, and return their final choices, of shape (D,).

    Args:
        cell: The drop.
        policy: A function from all agents' observations in `D2DParallelEnv` to their actions. If it has a
            `reset()`, that is called before the first round.
        rounds: How many times the pairs choose.
    """
    env = D2DParallelEnv(rounds=rounds, config=checked_cell(cell).config)
    observations, _ = env.reset(options={"cell": cell})
    reset_policy(policy)
    while env.agents:
        observations = env.step(policy(observations))[0]
    return env.assignment


def _channel_quality(cell: Cell, outcome: Outcome[float]) -> Floats:
    """Return α [pair, channel] in 1/W: the pair's own gain over the noise and all that others now send there."""
    channels, pairs = cell.config.num_channels, cell.config.num_pairs
    heard_w = np.empty((channels, pairs))
    links, radio, _ = kernel_inputs(cell)
    listen(links, radio, outcome.assignment, outcome.power_w, heard_w)
    return np.asarray((cell.pair_to_pair.diagonal(axis1=-2, axis2=-1) / heard_w).T)
