"""The native vector envs behind Stable-Baselines3's `VecEnv` interface: an env for each episode, or for each pair."""

import time
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from d2d_gym import D2DSlotsVectorEnv, D2DVectorEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array
from d2d_gym.toolkit import IDS, LOCAL_OBSERVATIONS, Actions

_OWN_ATTRIBUTES = {"cell": "cells", "assignment": "assignments", "view": "views", "charge": "charges"}


class D2DVecEnv(VecEnv):
    """The native vector env of an id as a Stable-Baselines3 `VecEnv`.

    The last info of an episode has `terminal_observation` and `episode`, as under `Monitor`. A model's `seed=s` gives
    the envs the seeds s to s + `num_envs` − 1, so runs that are to differ need seeds at least `num_envs` apart.

    Args:
        env_id: One of d2d-gym's ids.
        num_envs: How many episodes it plays at once.
        **settings: The keywords of `gym.make_vec`, such as `action_mode`, `scenario` or `traces`.
    """

    def __init__(self, env_id: str = "D2DAuction-v0", num_envs: int = 64, **settings: Any) -> None:
        envs = gym.make_vec(env_id, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **settings)
        if not isinstance(envs, D2DVectorEnv | D2DSlotsVectorEnv):
            raise ValueError(f"env_id must be one of d2d-gym's, got {env_id!r}")
        self.envs = envs
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)
        self._actions: Any = None
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, np.int64)
        self._started = time.time()

    def reset(self) -> VecEnvObs:
        """Reset all envs, with any seeds and options set since the last reset."""
        keys = {key for options in self._options for key in options}
        options = {key: [options.get(key) for options in self._options] for key in keys}
        observation, info = self.envs.reset(seed=self._seeds, options=options)
        self.reset_infos = _split(info)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        return observation  # type: ignore[no-any-return]

    def step_async(self, actions: Any) -> None:
        """Hold the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all envs, and reset those that end."""
        observation, rewards, ended, _, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos = _split(info)
        if "final_info" in info:
            last_infos, seconds = _split(info["final_info"]), round(time.time() - self._started, 6)
            for env in np.flatnonzero(ended).tolist():
                self.reset_infos[env], infos[env] = infos[env], last_infos[env]
                infos[env] |= {
                    "terminal_observation": info["final_obs"][env],
                    "TimeLimit.truncated": False,
                    "episode": {"r": self._returns.item(env), "l": self._lengths.item(env), "t": seconds},
                }
            self._returns[ended], self._lengths[ended] = 0.0, 0
        return observation, rewards.astype(np.float32), ended, infos

    def action_masks(self) -> Any:
        """Return a mask for each env."""
        return self.envs.action_masks()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute `attr_name` for each env in `indices`, by default all.

        Each env has its own `cell`, `assignment`, `view` and `charge`. All other attributes are shared.
        """
        if attr_name == "cell" and isinstance(self.envs, D2DSlotsVectorEnv):
            return [view.cell for view in self.get_attr("view", indices)]
        if attr_name in _OWN_ATTRIBUTES:
            each = getattr(self.envs, _OWN_ATTRIBUTES[attr_name])
            return [each[index] for index in self._get_indices(indices)]
        name = f"single_{attr_name}" if attr_name in ("action_space", "observation_space") else attr_name
        return [getattr(self.envs, name) for _ in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        """Tell whether `get_attr` knows the name `attr_name`. `cell` and the like have values only after a reset."""
        names = attr_name, _OWN_ATTRIBUTES.get(attr_name, attr_name)
        return attr_name == "cell" or any(name in dir(self.envs) for name in names)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse any `attr_name`, `value` and `indices`: the envs are rows of shared arrays, not objects."""
        raise AttributeError(f"{attr_name!r} cannot be set on native envs. Pass settings to D2DVecEnv.")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call `method_name`, "action_masks" or "render", with `args` and `kwargs` on each env in `indices`."""
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"Native envs have no method {method_name!r}. Allowed: action_masks, render.")
        each = getattr(self.envs, method_name)(*args, **kwargs)
        return [each[index] for index in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Tell for each env in `indices` whether `wrapper_class` is `Monitor`: these envs give the same statistics."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Any]:
        """Return a frame for each env."""
        return self.envs.render()

    def close(self) -> None:
        """Close the envs."""
        self.envs.close()


def _split(info: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a dict for each env from Gymnasium's dict of arrays."""
    names = [name for name in info if not name.startswith(("_", "final_"))]
    rows = zip(*(info[name].tolist() for name in names), strict=True)
    return list(map(dict, map(zip, repeat(names), rows)))


class D2DPairsVecEnv(VecEnvWrapper):
    """A `VecEnv` in which each pair is an env of its own: it sees its row, acts, and gets the team's reward or its own.

    Pair d of episode e is env e × D + d, so `num_envs` is `episodes` × D. Every method gives one result for each pair.
    The pairs of an episode share its seed, options and attributes. `evaluate` gives the trained model to every pair.

    Args:
        env_id: A slotted id.
        episodes: How many episodes it plays at once. Runs that are to differ need seeds at least this far apart.
        observation: "local", "local_history" or "local_signals". The default is "local_signals" on an id whose pairs
            signal, such as D2DProbes-v0, and "local_history" on any other.
        reward: "team" pays each pair the env's reward, and "own" its entry of the env's `pair_rewards`.
        action_mode: With "joint" an action is Discrete(C), a choice of a channel and a cap. With "continuous" it is the
            pair's part of `D2DSlotsEnv`'s action.
        **settings: Other keywords of `gym.make_vec`.
    """

    def __init__(
        self,
        env_id: str,
        episodes: int = 64,
        observation: str | None = None,
        *,
        reward: str = "team",
        action_mode: str = "joint",
        **settings: Any,
    ) -> None:
        checks.choice("env_id", env_id, [name for name in IDS if IDS[name].slotted])
        if observation is None:
            observation = "local_signals" if IDS[env_id].pair_observation == "local_signals" else "local_history"
        checks.choice("observation", observation, LOCAL_OBSERVATIONS)
        checks.choice("action_mode", action_mode, ("joint", "continuous"))
        self._pays_own = checks.choice("reward", reward, ("team", "own")) == "own"
        envs = D2DVecEnv(env_id, episodes, action_mode=action_mode, observation=observation, **settings)
        rows = envs.observation_space
        native = envs.envs
        assert isinstance(rows, spaces.Box)
        assert isinstance(native, D2DSlotsVectorEnv)
        self._native = native
        self._pairs = native.config.num_pairs
        super().__init__(envs, spaces.Box(rows.low[0], rows.high[0]), Actions(native.config, action_mode).pair_space())
        self.num_envs = episodes * self._pairs
        self.reset_infos = self._each(envs.reset_infos)
        self._earned = np.zeros(self.num_envs)

    def _each(self, by_episode: Sequence[Any], indices: VecEnvIndices = None) -> list[Any]:
        """Return for each pair in `indices` the entry of its episode."""
        return [by_episode[index // self._pairs] for index in self._get_indices(indices)]

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Give episode e the seed `seed` + e from the next reset on, and return each pair's seed."""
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
        self.reset_infos = self._each(self.venv.reset_infos)
        self._earned = np.zeros(self.num_envs)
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
