"""Training a network over slots with Stable-Baselines3's PPO."""

from typing import Any, ClassVar

from stable_baselines3.common.utils import ConstantSchedule

from d2d_agents.slots.direct.agent import SHIPPED_IDS, CentralAgent, DirectAgent
from d2d_agents.slots.direct.envs import CentralEnvs, PairsVecEnv
from d2d_agents.slots.direct.policy import PairsBuffer, PairsPolicy
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe
from d2d_agents.training.recipe import register_recipe

_SLOTS, _MINIBATCHES = 50, 16
_LEARNING_RATE = 3e-3  # it falls to 0 over the second half of a run, as does the entropy bonus


class PairsPPO(PPORecipe):
    """Each pair's choice is a step, which earns what the pair adds to the slot's objective."""

    ENV_IDS: ClassVar[tuple[str, ...]] = SHIPPED_IDS
    _AGENT: ClassVar[type[DirectAgent]]
    _ENTROPY_BONUS: ClassVar[float]

    def __init__(self, plan: RunPlan, device: str, envs: PairsVecEnv, size: dict[str, Any], **critic: Any) -> None:
        config, pairs = plan.config, plan.config.num_pairs
        caps = [cap_w / config.circuit_power_w for cap_w in config.power_caps_w]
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
            policy_kwargs={"kind": self._AGENT.NETWORK, "size": {"caps": caps, **size}, **critic},
            rollout_buffer_class=PairsBuffer,
            rollout_buffer_kwargs={"num_pairs": pairs},
        )

    def learn(self) -> dict[str, float]:
        share = min(1.0, 2 * (1 - self.steps / self.plan.steps))
        self.model.lr_schedule = ConstantSchedule(share * _LEARNING_RATE)
        self.model.ent_coef = share * self._ENTROPY_BONUS
        return super().learn()

    def policy(self) -> DirectAgent:
        assert isinstance(self.model.policy, PairsPolicy)
        return self._AGENT(self.model.policy.network)


@register_recipe
class CentralPPO(PairsPPO):
    """The network at the eNB."""

    NAME, ALIAS, DEFAULT_STEPS = "central_ppo", "ppo", 2_750_000
    _AGENT, _ENTROPY_BONUS = CentralAgent, 0.02

    def __init__(self, plan: RunPlan, device: str) -> None:
        trust = plan.dynamics.correlation ** (2 * plan.dynamics.report_delay)
        rounds = 4 if plan.config.power_caps_w else 6  # caps make a round dear
        super().__init__(plan, device, CentralEnvs(plan, 32, trust), {"trust": trust, "rounds": rounds})
