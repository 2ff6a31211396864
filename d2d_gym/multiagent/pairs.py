"""What the PettingZoo envs share: a Gymnasium env in which all pairs act at once, with an agent for each pair."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from d2d_gym.config import Config
from d2d_gym.drawing import fresh_seed
from d2d_gym.envs.gym_env import GymEnv
from d2d_gym.kernels.observe import BOUND
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32

E = TypeVar("E", bound=GymEnv[Any])
Observations = dict[str, Floats32]
Step = tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], dict[str, Any]]
ACTION_MODES = ("joint", "continuous")


class PairsEnv(ParallelEnv, Generic[E]):  # type: ignore[misc]
    """The base of the PettingZoo envs. The agents are "pair_0" and so on, and every `info` has the same keys."""

    def __init__(self, env: E, reward: str, observation_size: int, state_size: int) -> None:
        self._env, self._team = env, checks.choice("reward", reward, ("own", "team")) == "team"
        self.possible_agents = [f"pair_{pair}" for pair in range(env.config.num_pairs)]
        self.agents: list[str] = []
        self.action_spaces: dict[str, spaces.Space[Any]] = {
            agent: env._own.actions.pair_space() for agent in self.possible_agents
        }
        self.observation_spaces = {
            agent: spaces.Box(-BOUND, BOUND, (observation_size,)) for agent in self.possible_agents
        }
        self.state_space = spaces.Box(-BOUND, BOUND, (state_size,))
        self._is_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_copy=True)

    @property
    def config(self) -> Config:
        """The settings of the drops, which cannot change."""
        return self._env.config

    @property
    def reward_scale(self) -> float:
        """The objective that a reward of 1 stands for."""
        return self._env.reward_scale

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Return the action space of an `agent`."""
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """Return the observation space of an `agent`."""
        return self.observation_spaces[agent]

    def _start(self, seed: int | None, options: dict[str, Any] | None, option: str) -> tuple[Any, dict[str, Any]]:
        """Reset the Gymnasium env with the one `option` that it knows. PettingZoo asks us to ignore all others."""
        if seed is None and self._is_copy:  # SuperSuit trains on copies, which must not all play the same episodes
            seed = fresh_seed(np.random.default_rng())
        seen, info = self._env.reset(seed=seed, options={option: (options or {}).get(option)})
        self.agents, self._is_copy = list(self.possible_agents), False
        return seen, {agent: dict(info) for agent in self.agents}

    def _joined(self, actions: Mapping[str, Any]) -> Any:
        """Check the agents' actions, and join them into one action of the Gymnasium env."""
        if not self.agents:
            raise ResetNeeded("Call reset() before the first step and after the end of an episode")
        agents, last = self.possible_agents, self._env.config.num_choices - 1
        if not isinstance(actions, Mapping) or set(actions) != set(agents):
            raise ValueError(f"actions must be a dict with a choice for each agent, {agents[0]} to {agents[-1]}")
        if self._env.action_mode == "continuous":
            shape = self.action_spaces[agents[0]].shape or ()
            return np.ravel(
                [checks.clipped_array(f"actions[{agent!r}]", actions[agent], shape, -1, 1) for agent in agents]
            )
        return [checks.integer(f"actions[{agent!r}]", actions[agent], 0, last) for agent in agents]

    def _by_agent(self, rows: Floats32) -> Observations:
        return dict(zip(self.possible_agents, rows, strict=True))

    def _result(self, rows: Floats32, own: Floats, team_reward: float, ended: bool, info: dict[str, Any]) -> Step:
        """Return what `step` does, given each pair's `own` reward."""
        agents = self.possible_agents
        if ended:
            self.agents = []
        rewards = dict.fromkeys(agents, team_reward) if self._team else dict(zip(agents, own.tolist(), strict=True))
        infos = {agent: dict(info) for agent in agents}
        return self._by_agent(rows), rewards, dict.fromkeys(agents, ended), dict.fromkeys(agents, False), infos
