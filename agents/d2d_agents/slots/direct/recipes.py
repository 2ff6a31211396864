"""Training the networks that choose with no search, by PPO. Each pair earns its marginal contribution."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn
from torch import Tensor

from d2d_agents.slots.direct.agent import CentralAgent, DirectAgent, LocalAgent
from d2d_agents.slots.direct.central import LOWEST, USUAL_LOG_GAINS, cut_into_rows
from d2d_agents.slots.direct.local import LocalNetwork
from d2d_agents.slots.direct.policy import PairsBuffer, PairsPolicy
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe
from d2d_agents.training.recipe import SLOT_BY_SLOT
from d2d_gym import Cell, D2DSlotsVectorEnv, solve_batch
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import reward_scale, trust_in_report, with_pair_state

_SLOTS = 50  # in a rollout
_MINIBATCHES = 16  # into which a rollout is split
_LEARNING_RATE = 3e-3  # it falls to 0 over the second half of a run, as does the entropy bonus


def marginals(cell: Cell, choices: Ints, charge: Floats, last_channel: Ints, switch_cost: float) -> tuple[Floats, Ints]:
    """Return each pair's marginal contribution to a played slot, and its last channel after the slot.

    The marginal contribution is how much the slot's objective would fall without the pair. Both have shape (D,).
    """
    in_slot = with_pair_state(cell, charge=charge, last_channel=last_channel, switch_cost=switch_cost)
    outcome = solve_batch(in_slot, np.where(np.eye(len(choices) + 1, len(choices), dtype=bool), -1, choices))
    last_channel = np.where(outcome.silent[-1], last_channel, choices % cell.config.num_channels)
    return outcome.objective[-1] - outcome.objective[:-1], last_channel


def _mean_gains(means: Cell) -> Floats:
    """Return each pair's four kinds of gain on each channel, on the central network's scale."""
    own, config = np.diagonal(means.pair_to_pair, 0, -2, -1), means.config
    gains = np.broadcast_arrays(means.cellular_to_enb[:, None], means.cellular_to_pair, means.pair_to_enb, own)
    over_usual = np.array(gains).T * (config.circuit_power_w / config.noise_w) / np.exp(USUAL_LOG_GAINS)
    return np.asarray(np.log(over_usual.clip(np.exp(LOWEST))).swapaxes(1, 2).reshape(config.num_pairs, -1) / 2)


class MarginalEnvs(VecEnv):
    """Plays `count` training episodes that start and end together, with an env for each pair of each episode.

    `rows` turns the envs' `observation` into a row for each pair. With `means`, each row starts with 4·K mean gains.
    """

    def __init__(self, plan: RunPlan, count: int, observation: str, rows: Callable[[Any], Tensor], means: bool) -> None:
        settings = {"action_mode": "joint", "observation": observation, "num_threads": 1, **plan.dynamics.to_dict()}
        self._envs = D2DSlotsVectorEnv(count, config=plan.config, **settings)
        self._plan = plan
        self._count = count
        self._cut = rows
        self._has_means = means
        self._next_seed = 0
        space = spaces.Box(-np.inf, np.inf, self.reset().shape[1:])
        super().__init__(count * plan.config.num_pairs, space, spaces.Discrete(plan.config.num_choices))

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Set the seed of the next episode."""
        self._next_seed = seed or 0
        return [seed] * self.num_envs

    def reset(self) -> Array:
        """Start the next episodes."""
        numbers = range(self._next_seed, self._next_seed + self._count)
        traces = self._plan.training_cases(numbers) if self._plan.own else list(map(self._plan.task.case, numbers))
        self._slots = list(zip(*(trace.cells for trace in traces), strict=True))
        self._next_seed, self._last_channel = numbers.stop, np.full((self._count, self._plan.config.num_pairs), -1)
        observation = self._envs.reset(seed=0, options={"trace": traces})[0]
        self._means = (
            [np.concatenate([_mean_gains(view.means) for view in self._envs.views])] if self._has_means else []
        )
        return self._rows(observation)

    def _rows(self, observation: Any) -> Array:
        return np.hstack([*self._means, self._cut(observation).numpy()], dtype=np.float32)

    def step_async(self, actions: Ints) -> None:
        """Hold the choices for `step_wait`."""
        self._choices = actions.reshape(self._count, -1)

    def step_wait(self) -> VecEnvStepReturn:
        """Play a slot. Its true gains go into the rewards alone."""
        charges, rows = self._envs.charges, self._rows(self._envs.step(self._choices)[0])
        slots = zip(self._slots.pop(0), self._choices, charges, self._last_channel, strict=True)
        results = [marginals(*slot, self._plan.dynamics.switch_cost) for slot in slots]
        earned, self._last_channel = map(np.array, zip(*results, strict=True))
        rewards, ended = earned.ravel() / reward_scale(self._plan.config), np.full(self.num_envs, not self._slots)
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


class MarginalPPO(PPORecipe):
    """Each pair's choice is a step, which earns what the pair adds to the slot's objective."""

    SUPPORTS = SLOT_BY_SLOT
    _AGENT: ClassVar[type[DirectAgent]]
    _EPISODES: ClassVar[int]  # played side by side in a rollout
    _ENTROPY_BONUS: ClassVar[float]  # PPO's `ent_coef`, which keeps the pairs trying other choices

    def __init__(self, plan: RunPlan, device: str, rows: Callable[[Any], Tensor], means: bool, **size: Any) -> None:
        config = plan.config
        envs = MarginalEnvs(plan, self._EPISODES, self._AGENT.OBSERVATION, rows, means)
        caps = [cap_w / config.circuit_power_w for cap_w in config.power_caps_w]
        network = functools.partial(self._AGENT.NETWORK, caps, **size)
        super().__init__(
            plan,
            device,
            PairsPolicy,
            envs,
            gamma=0.7 if plan.dynamics.charge_range is None else 1.0,  # only a battery remembers for long
            gae_lambda=0.6,
            n_steps=_SLOTS,
            n_epochs=2,
            batch_size=envs.num_envs * _SLOTS // _MINIBATCHES,
            policy_kwargs={"network": network, "means": (4 if means else 0, config.num_channels)},
            rollout_buffer_class=PairsBuffer,
            rollout_buffer_kwargs={"num_pairs": config.num_pairs},
        )

    def learn(self) -> dict[str, float]:
        share = min(1.0, 2 * (1 - self.steps / self.plan.steps))
        self.model.lr_schedule = ConstantSchedule(share * _LEARNING_RATE)
        self.model.ent_coef = share * self._ENTROPY_BONUS
        return super().learn()

    def policy(self) -> DirectAgent:
        assert isinstance(self.model.policy, PairsPolicy)
        return self._AGENT(self.model.policy.network)


class CentralPPO(MarginalPPO):
    """The network at the eNB."""

    DEFAULT_STEPS = 2_750_000
    _AGENT = CentralAgent
    _EPISODES = 32
    _ENTROPY_BONUS = 0.02

    def __init__(self, plan: RunPlan, device: str) -> None:
        trust = trust_in_report(plan.config, plan.dynamics, plan.dynamics.report_delay)
        rows = functools.partial(cut_into_rows, trust=trust)
        rounds = 4 if plan.config.power_caps_w else 6  # caps make a round slow
        super().__init__(plan, device, rows, means=False, trust=trust, rounds=rounds)


class LocalPPO(MarginalPPO):
    """One network that every pair runs on its own row.

    The critic also sees the mean gains. Without them it would take a low charge for a sign of a good link, and so put
    too low a price on charge.
    """

    DEFAULT_STEPS = 1_000_000
    _AGENT = LocalAgent
    _EPISODES = 16
    _ENTROPY_BONUS = 0.005

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device, LocalNetwork.rows, means=True)
