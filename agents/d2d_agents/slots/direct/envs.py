"""Many episodes as one Stable-Baselines3 `VecEnv` with an env for each pair, which earns its marginal contribution."""

import abc
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from d2d_agents.slots.direct.central import USUAL_LOG_GAINS, cut_into_rows
from d2d_gym import Cell, Config, D2DSlotsVectorEnv, Dynamics, Trace, solve_batch
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import reward_scale, with_pair_state


def marginals(cell: Cell, choices: Ints, charge: Floats, last_channel: Ints, switch_cost: float) -> tuple[Floats, Ints]:
    """Return how much a played slot's objective would fall without each pair, and where each has now last sent."""
    in_slot = with_pair_state(cell, charge=charge, last_channel=last_channel, switch_cost=switch_cost)
    outcome = solve_batch(in_slot, np.where(np.eye(len(choices) + 1, len(choices), dtype=bool), -1, choices))
    last_channel = np.where(outcome.silent[-1], last_channel, choices % cell.config.num_channels)
    return outcome.objective[-1] - outcome.objective[:-1], last_channel


class PairsVecEnv(VecEnv):
    """`num_cells` episodes that start and end together, on consecutive seeds. A cell's pairs stand together."""

    def __init__(self, config: Config, dynamics: Dynamics, num_cells: int) -> None:
        self._config, self._dynamics, self._num_cells = config, dynamics, num_cells
        self._next_seed = 0
        space = spaces.Box(-np.inf, np.inf, self.reset().shape[1:])
        super().__init__(num_cells * config.num_pairs, space, spaces.Discrete(config.num_choices))

    @abc.abstractmethod
    def _begin(self, seeds: range) -> Array:
        """Start an episode for each seed, and return the pairs' observations."""

    @abc.abstractmethod
    def _play(self, choices: Ints) -> Array:
        """Play a slot of each episode, and return the pairs' observations."""

    @abc.abstractmethod
    def _charges(self) -> Floats:
        """Return the charge that is left, of shape (num_cells, D)."""

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Set the seed of the next episode."""
        self._next_seed = seed or 0
        return [seed] * self.num_envs

    def reset(self) -> Array:
        """Start the next episodes."""
        seeds = range(self._next_seed, self._next_seed + self._num_cells)
        self._traces = [Trace.sample(self._config, self._dynamics, seed) for seed in seeds]
        self._slots = list(zip(*(trace.cells for trace in self._traces), strict=True))
        self._next_seed, self._last_channel = seeds.stop, np.full((len(seeds), self._config.num_pairs), -1)
        return self._begin(seeds)

    def step_async(self, actions: Ints) -> None:
        """Hold the choices for `step_wait`."""
        self._choices = actions.reshape(self._num_cells, -1)

    def step_wait(self) -> VecEnvStepReturn:
        """Play a slot. Its true gains go into the rewards alone."""
        charges, rows = self._charges(), self._play(self._choices)
        slots = zip(self._slots.pop(0), self._choices, charges, self._last_channel, strict=True)
        results = [marginals(*slot, self._dynamics.switch_cost) for slot in slots]
        earned, self._last_channel = map(np.array, zip(*results, strict=True))
        rewards, ended = earned.ravel() / reward_scale(self._config), np.full(self.num_envs, not self._slots)
        return rows if self._slots else self.reset(), rewards.astype(np.float32), ended, [{} for _ in ended]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Answer the one question that SB3 asks, for the `render_mode`."""
        if attr_name != "render_mode":
            raise AttributeError(f"Pairs have no attribute {attr_name!r}")
        return [None for _ in self._get_indices(indices)]

    def _refuse(self, *asked: Any, **_: Any) -> Any:
        raise AttributeError(f"Pairs are not objects, so they cannot answer {asked}")

    set_attr = env_method = env_is_wrapped = _refuse

    def close(self) -> None:
        """Do nothing: these envs hold no thread or window."""


class CentralEnvs(PairsVecEnv):
    """Episodes of the native vector env, with each "csi" observation cut into rows."""

    def __init__(self, config: Config, dynamics: Dynamics, num_cells: int, trust: float) -> None:
        interface: dict[str, Any] = {"action_mode": "joint", "observation": "csi", "num_threads": 1}
        self._envs, self._trust = D2DSlotsVectorEnv(num_cells, config=config, **interface, **dynamics.to_dict()), trust
        super().__init__(config, dynamics, num_cells)

    def _begin(self, seeds: range) -> Array:
        return cut_into_rows(self._envs.reset(seed=list(seeds))[0], self._trust).numpy()

    def _play(self, choices: Ints) -> Array:
        return cut_into_rows(self._envs.step(choices)[0], self._trust).numpy()

    def _charges(self) -> Floats:
        return self._envs.charges


class LocalEnvs(PairsVecEnv):
    """Episodes of the PettingZoo env. Each row starts with 4·K mean gains, which only the critic reads.

    Without them it would take a low charge for a sign of a good link, and so put too low a price on charge.
    """

    def __init__(self, config: Config, dynamics: Dynamics, num_cells: int) -> None:
        from d2d_gym.multiagent import D2DSlotsParallelEnv  # only training needs the "multiagent" extra

        self._envs = [D2DSlotsParallelEnv(**vars(config), **dynamics.to_dict()) for _ in range(num_cells)]
        super().__init__(config, dynamics, num_cells)

    def _begin(self, seeds: range) -> Array:
        self._hints = np.concatenate([_hints(trace.means[0]) for trace in self._traces if trace.means])
        return self._rows(env.reset(seed)[0] for env, seed in zip(self._envs, seeds, strict=True))

    def _play(self, choices: Ints) -> Array:
        actions = (dict(zip(self._envs[0].possible_agents, own, strict=True)) for own in choices.tolist())
        return self._rows(env.step(own)[0] for env, own in zip(self._envs, actions, strict=True))

    def _rows(self, observations: Iterable[Mapping[str, Array]]) -> Array:
        return np.hstack([self._hints, [row for each in observations for row in each.values()]], dtype=np.float32)

    def _charges(self) -> Floats:
        return np.array([env.charge for env in self._envs])


def _hints(means: Cell) -> Floats:
    """Return each pair's four kinds of gain on each channel, on the central network's scale."""
    own = np.diagonal(means.pair_to_pair, 0, -2, -1)
    gains = np.broadcast_arrays(means.cellular_to_enb[:, None], means.cellular_to_pair, means.pair_to_enb, own)
    log_snr = np.log(np.array(gains) * (means.config.circuit_power_w / means.config.noise_w))
    return np.asarray((log_snr.T - USUAL_LOG_GAINS).swapaxes(1, 2).reshape(means.config.num_pairs, -1) / 2)
