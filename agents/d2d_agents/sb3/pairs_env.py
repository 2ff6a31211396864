"""A slotted id as Stable-Baselines3 needs it to train one policy for all pairs."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn, VecEnvWrapper

from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_gym import SLOT_ENV_IDS
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array


class D2DPairsVecEnv(VecEnvWrapper):
    """A `VecEnv` in which each pair is an env of its own: it sees its row, makes its choice and gets the team's reward.

    Pair d of episode e is env e × D + d, so `num_envs` is `episodes` × D. `evaluate` gives the trained model to
    every pair.

    Args:
        env_id: A slotted id.
        episodes: How many episodes it plays at once. Runs that are to differ need seeds at least this far apart.
        observation: "local_history" or "local".
        **settings: Other keywords of `gym.make_vec`.
    """

    def __init__(self, env_id: str, episodes: int = 64, observation: str = "local_history", **settings: Any) -> None:
        checks.choice("env_id", env_id, SLOT_ENV_IDS)
        checks.choice("observation", observation, ("local_history", "local"))
        envs = D2DVecEnv(env_id, episodes, action_mode="joint", observation=observation, **settings)
        rows, config = envs.observation_space, envs.envs.config
        assert isinstance(rows, spaces.Box)
        self._pairs = config.num_pairs
        super().__init__(envs, spaces.Box(rows.low[0], rows.high[0]), spaces.Discrete(config.num_choices))
        self.num_envs = episodes * config.num_pairs

    def reset(self) -> Array:
        """Start new episodes, and return each pair's row."""
        return np.concatenate(self.venv.reset())  # type: ignore[arg-type]

    def step_async(self, actions: Array) -> None:
        """Hold `actions`, one choice for each pair of each episode, for `step_wait`."""
        self.venv.step_async(np.reshape(actions, (-1, self._pairs)))

    def step_wait(self) -> VecEnvStepReturn:
        """Play a slot of every episode, and reset those that end."""
        rows, rewards, ended, infos = self.venv.step_wait()
        each = [
            info | {"terminal_observation": info["terminal_observation"][pair]} if last else info
            for info, last in zip(infos, ended, strict=True)
            for pair in range(self._pairs)
        ]
        return np.concatenate(rows), rewards.repeat(self._pairs), ended.repeat(self._pairs), each  # type: ignore[arg-type]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute `attr_name` of the episode that each pair in `indices` plays."""
        return self.venv.get_attr(attr_name, [index // self._pairs for index in self._get_indices(indices)])

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """Answer for each pair in `indices` whether its episode has a `wrapper_class`, as `D2DVecEnv` does."""
        return self.venv.env_is_wrapped(wrapper_class, list(self._get_indices(indices)))
