"""Pairs that each act once a slot, on what they measure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from d2d_gym.envs.ids import entry_of, slot_keywords_of
from d2d_gym.envs.interface import LOCAL_OBSERVATIONS, Layout
from d2d_gym.envs.slotted.env import D2DSlotsEnv
from d2d_gym.multiagent.pairs import ACTION_MODES, Observations, PairsEnv, Step
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Floats32


class D2DSlotsParallelEnv(PairsEnv[D2DSlotsEnv], ParallelEnv):  # type: ignore[misc]  # skrl looks at the direct bases
    """Each pair is an agent, "pair_0" and so on, and all choose at once in every slot.

    An agent observes its row of a local observation of `D2DSlotsEnv`. `state()` is the flattened "csi" observation,
    whose gains are as late as the report is. A seed gives the same episode as in the Gymnasium env.

    Args:
        env_id: A slotted id.
        reward: In each slot, "own" pays the pair's term of the objective, and "team" the whole objective. Both are
            divided by `reward_scale`.
        action_mode: With "joint" an action is Discrete(C), a choice of a channel and a cap. With "continuous" it is the
            pair's K + 1 numbers of `D2DSlotsEnv`'s action.
        observation: "local", "local_history" or "local_signals". The default depends on the id, such as "local" on
            D2DBattery-v0, "local_history" on D2DV2X-v0 and "local_signals" on D2DProbes-v0. Under "local_signals" each
            probe is a step, and pays 0.
        render_mode: None, "rgb_array", "human" or "ansi".
        **settings: Changes to the id, as for `D2DSlotsEnv`.
    """

    metadata = D2DSlotsEnv.metadata | {"name": "d2d_slots_parallel_v0"}

    def __init__(
        self,
        env_id: str = "D2DBattery-v0",
        *,
        reward: str = "own",
        action_mode: str = "joint",
        observation: str | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        own = slot_keywords_of(env_id)
        if observation is None:
            observation = entry_of(env_id).pair_observation
        env = D2DSlotsEnv(
            action_mode=checks.choice("action_mode", action_mode, ACTION_MODES),
            observation=checks.choice("observation", observation, LOCAL_OBSERVATIONS),
            constant_info=True,
            render_mode=render_mode,
            **own | settings,
        )
        self._csi_space = Layout(env.config, "csi", env.dynamics).space()
        row_size = spaces.flatdim(env.observation_space) // env.config.num_pairs
        super().__init__(env, reward, row_size, spaces.flatdim(self._csi_space))
        self.render_mode = env.render_mode

    @property
    def dynamics(self) -> Dynamics:
        """The settings of the slots, which cannot change."""
        return self._env.dynamics

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each field lies in an agent's observation."""
        return self._env.observation_fields

    @property
    def charge(self) -> Floats:
        """The charge that each pair has left, in slots at the circuit power, of shape (D,)."""
        return self._env.charge

    @property
    def trace(self) -> Trace:
        """The whole episode, for analysis and bounds."""
        return self._env.trace

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start on the next episode of `seed`, or on `options["trace"]`."""
        rows, infos = self._start(seed, options, "trace")
        return self._by_agent(rows), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one slot or probe, with `actions` by agent."""
        rows, reward, ended, _, info = self._env.step(self._joined(actions))
        return self._result(rows, self._env.pair_rewards, reward, ended, info)

    def state(self) -> Floats32:
        """Return the global view, for a centralised critic."""
        csi = {name: field[0] for name, field in self._env._current().look("csi").items()}
        return np.asarray(spaces.flatten(self._csi_space, csi))

    def render(self) -> Any:
        """Draw the drop, the charges and the choices in the `render_mode`."""
        return self._env.render()

    def close(self) -> None:
        """Close the window, if one is open."""
        self._env.close()
