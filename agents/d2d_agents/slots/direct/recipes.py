"""Training the networks that choose with no search, by Stable-Baselines3's PPO."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

from stable_baselines3.common.utils import ConstantSchedule
from torch import Tensor

from d2d_agents.slots.direct.agent import CentralAgent, DirectAgent, LocalAgent
from d2d_agents.slots.direct.central import cut_into_rows
from d2d_agents.slots.direct.envs import MarginalEnvs
from d2d_agents.slots.direct.local import LocalNetwork
from d2d_agents.slots.direct.policy import PairsBuffer, PairsPolicy
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe

_SLOTS, _MINIBATCHES = 50, 16  # of a rollout
_LEARNING_RATE = 3e-3  # it falls to 0 over the second half of a run, as does the entropy bonus


class MarginalPPO(PPORecipe):
    """Each pair's choice is a step, which earns what the pair adds to the slot's objective."""

    SLOT_BY_SLOT = True
    _AGENT: ClassVar[type[DirectAgent]]
    _EPISODES: ClassVar[int]  # of a rollout
    _ENTROPY_BONUS: ClassVar[float]

    def __init__(self, plan: RunPlan, device: str, rows: Callable[[Any], Tensor], means: bool, **size: Any) -> None:
        config, envs = plan.config, MarginalEnvs(plan, self._EPISODES, self._AGENT.OBSERVATION, rows, means)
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
            policy_kwargs={"network": network, "means": (4 * means, config.num_channels)},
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

    DEFAULT_STEPS, _AGENT, _EPISODES, _ENTROPY_BONUS = 2_750_000, CentralAgent, 32, 0.02

    def __init__(self, plan: RunPlan, device: str) -> None:
        trust = plan.dynamics.correlation ** (2 * plan.dynamics.report_delay)
        rows = functools.partial(cut_into_rows, trust=trust)
        rounds = 4 if plan.config.power_caps_w else 6  # caps make a round slow
        super().__init__(plan, device, rows, means=False, trust=trust, rounds=rounds)


class LocalPPO(MarginalPPO):
    """One network that every pair runs on its own row.

    The critic also sees the mean gains. Without them it would take a low charge for a sign of a good link, and so put
    too low a price on charge.
    """

    DEFAULT_STEPS, _AGENT, _EPISODES, _ENTROPY_BONUS = 1_000_000, LocalAgent, 16, 0.005

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device, LocalNetwork.rows, means=True)
