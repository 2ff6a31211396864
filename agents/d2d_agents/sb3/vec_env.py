"""The native vector env behind Stable-Baselines3's `VecEnv` interface."""

import time
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvObs, VecEnvStepReturn

from d2d_gym import D2DSlotsVectorEnv, D2DVectorEnv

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
        self._returns, self._lengths, self._started = np.zeros(num_envs), np.zeros(num_envs, np.int64), time.time()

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
                episode = {"r": self._returns.item(env), "l": self._lengths.item(env), "t": seconds}
                infos[env] |= {
                    "terminal_observation": info["final_obs"][env],
                    "TimeLimit.truncated": False,
                    "episode": episode,
                }
            self._returns[ended], self._lengths[ended] = 0.0, 0
        return observation, rewards.astype(np.float32), ended, infos

    def action_masks(self) -> Any:
        """Return a mask for each env."""
        return self.envs.action_masks()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute `attr_name` for each env in `indices`, by default all.

        Each has its own `cell`, `assignment`, `view` and `charge`, and shares any other.
        """
        if attr_name == "cell" and isinstance(self.envs, D2DSlotsVectorEnv):
            return [view.cell for view in self.get_attr("view", indices)]
        if attr_name in _OWN_ATTRIBUTES:
            each = getattr(self.envs, _OWN_ATTRIBUTES[attr_name])
            return [each[index] for index in self._get_indices(indices)]
        name = f"single_{attr_name}" if attr_name in ("action_space", "observation_space") else attr_name
        return [getattr(self.envs, name) for _ in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        """Tell whether `get_attr` knows the name `attr_name`. Those of an episode have values only after a reset."""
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
        """Tell for each env in `indices` whether `wrapper_class` is `Monitor`, whose statistics it gives."""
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
