"""Pairs that each act once a slot, on what they measure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.envs.ids import slot_keywords_of
from d2d_gym.envs.slotted.env import D2DSlotsEnv
from d2d_gym.envs.slotted.observations import SlotLayout
from d2d_gym.kernels.workspace import TERM
from d2d_gym.multiagent.pairs import Observations, PairsEnv, Step
from d2d_gym.slots.trace import Trace
from d2d_gym.support.arrays import Floats, Floats32


class D2DSlotsParallelEnv(PairsEnv[D2DSlotsEnv]):
    """Each pair is an agent, "pair_0" and so on, and all choose at once in every slot.

    It takes an id's settings, and `D2DSlotsEnv`'s keywords for changing them. A seed gives the same episode.

    Action: Discrete(C), a choice of a channel and a cap.

    Observation: Box(3·K + C + 4), the pair's row of `D2DSlotsEnv`'s "local" observation.

    Reward, each slot: with `reward="own"` the pair's term of the objective, with "team" all of it; over `reward_scale`.

    State: the flattened "csi" observation, which like the others shows no slot before it is reported.
    """

    metadata = D2DSlotsEnv.metadata | {"name": "d2d_slots_parallel_v0"}

    def __init__(
        self, env_id: str = "D2DBattery-v0", *, reward: str = "own", render_mode: str | None = None, **settings: Any
    ) -> None:
        interface: dict[str, Any] = {"action_mode": "joint", "observation": "local", "constant_info": True}
        env = D2DSlotsEnv(**interface, render_mode=render_mode, **slot_keywords_of(env_id) | settings)
        self._csi_space = SlotLayout(env.config, "csi").space()
        row_size = spaces.flatdim(env.observation_space) // env.config.num_pairs
        super().__init__(env, reward, row_size, spaces.flatdim(self._csi_space))
        self.render_mode = env.render_mode

    @property
    def charge(self) -> Floats:
        """The charge that each pair has left."""
        return self._env.charge

    @property
    def trace(self) -> Trace:
        """The whole episode, for analysis and bounds."""
        return self._env.trace

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start on the seed's next episode, or on `options["trace"]`."""
        rows, infos = self._start(seed, options, "trace")
        return self._by_agent(rows), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one slot."""
        rows, reward, ended, _, info = self._env.step(self._choices(actions))
        terms = self._env._simulator.state.last_ues[0, TERM]
        return self._result(rows, terms, reward, ended, info)

    def state(self) -> Floats32:
        """Return the global view, for a centralised critic."""
        csi = {name: field[0] for name, field in self._env._current().look("csi").items()}
        return np.asarray(spaces.flatten(self._csi_space, csi))

    def render(self) -> Any:
        """Draw the cell, the charges and the choices in the `render_mode`."""
        return self._env.render()

    def close(self) -> None:
        """Close the window, if one is open."""
        self._env.close()
