"""A slotted id as Stable-Baselines3 needs it to train one policy for all pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn, VecEnvWrapper

from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_gym import D2DSlotsVectorEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import IDS, LOCAL_OBSERVATIONS, Actions


class D2DPairsVecEnv(VecEnvWrapper):
    """A `VecEnv` in which each pair is an env of its own: it sees its row, acts, and gets the team's reward or its own.

    Pair d of episode e is env e × D + d, so `num_envs` is `episodes` × D. Every method gives one result for each pair.
    The pairs of an episode share its seed, options and attributes. `evaluate` gives the trained model to every pair.

    Args:
        env_id: A slotted id.
        episodes: How many episodes it plays at once. Runs that are to differ need seeds at least this far apart.
        observation: "local_history" or "local".
        reward: "team" pays each pair the env's reward, and "own" its entry of the env's `pair_rewards`.
        action_mode: With "joint" an action is Discrete(C), a choice of a channel and a cap. With "continuous" it is the
            pair's part of `D2DSlotsEnv`'s action.
        **settings: Other keywords of `gym.make_vec`.
    """

    def __init__(
        self,
        env_id: str,
        episodes: int = 64,
        observation: str = "local_history",
        *,
        reward: str = "team",
        action_mode: str = "joint",
        **settings: Any,
    ) -> None:
        checks.choice("env_id", env_id, [name for name in IDS if IDS[name].slotted])
        checks.choice("observation", observation, LOCAL_OBSERVATIONS)
        checks.choice("action_mode", action_mode, ("joint", "continuous"))
        self._pays_own = checks.choice("reward", reward, ("team", "own")) == "own"
        envs = D2DVecEnv(env_id, episodes, action_mode=action_mode, observation=observation, **settings)
        rows, native = envs.observation_space, envs.envs
        assert isinstance(rows, spaces.Box)
        assert isinstance(native, D2DSlotsVectorEnv)
        self._native, self._pairs = native, native.config.num_pairs
        super().__init__(envs, spaces.Box(rows.low[0], rows.high[0]), Actions(native.config, action_mode).pair_space())
        self.num_envs = episodes * self._pairs
        self.reset_infos, self._earned = self._each(envs.reset_infos), np.zeros(self.num_envs)

    def _each(self, by_episode: Sequence[Any], indices: VecEnvIndices = None) -> list[Any]:
        """Return for each pair in `indices` the entry of its episode."""
        return [by_episode[index // self._pairs] for index in self._get_indices(indices)]

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Give episode e the seed `seed` + e from the next reset on, and return each pair's."""
        return self._each(self.venv.seed(seed))

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Set the `options` of the next reset: one dict for all, or a list with one for each pair or each episode."""
        if isinstance(options, list) and len(options) == self.num_envs:
            if options != self._each(options[:: self._pairs]):
                raise ValueError(f"options must be the same for the {self._pairs} pairs of an episode")
            options = options[:: self._pairs]
        self.venv.set_options(options)

    def reset(self) -> Array:
        """Start new episodes, and return each pair's row."""
        rows = self.venv.reset()
        self.reset_infos, self._earned = self._each(self.venv.reset_infos), np.zeros(self.num_envs)
        return np.concatenate(rows)  # type: ignore[arg-type]

    def step_async(self, actions: Array) -> None:
        """Hold `actions`, one for each pair of each episode, for `step_wait`."""
        self.venv.step_async(np.reshape(actions, (self.venv.num_envs, -1)))

    def step_wait(self) -> VecEnvStepReturn:
        """Play a slot of every episode, and reset those that end."""
        rows, team, ended, infos = self.venv.step_wait()
        rewards = self._native.pair_rewards.ravel() if self._pays_own else team.repeat(self._pairs)
        self._earned += rewards
        self.reset_infos, ended = self._each(self.venv.reset_infos), ended.repeat(self._pairs)
        infos = [dict(info) for info in self._each(infos)]
        for index in np.flatnonzero(ended).tolist():
            info = infos[index]
            info["terminal_observation"] = info["terminal_observation"][index % self._pairs]
            info["episode"] = info["episode"] | {"r": self._earned.item(index)}
        self._earned[ended] = 0.0
        return np.concatenate(rows), rewards.astype(np.float32), ended, infos  # type: ignore[arg-type]

    def action_masks(self) -> Array:
        """Return a mask for each pair."""
        return self._native.action_masks().reshape(self.num_envs, -1)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return for each pair in `indices` its own spaces, or else the attribute `attr_name` of its episode."""
        if attr_name in ("action_space", "observation_space"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        return self._each(self.venv.get_attr(attr_name), indices)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call `method_name`, "action_masks" or "render", with `args` and `kwargs` for each pair in `indices`."""
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return self._each(self.venv.env_method(method_name, *args, **kwargs), indices)

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """Answer for each pair in `indices` whether its episode has a `wrapper_class`, as `D2DVecEnv` does."""
        return self._each(self.venv.env_is_wrapped(wrapper_class), indices)

    def get_images(self) -> list[Any]:
        """Return for each pair the frame of its episode."""
        return self._each(self.venv.get_images())
