"""Training the network at the eNB with Stable-Baselines3's PPO."""

from stable_baselines3.common.utils import ConstantSchedule

from d2d_agents.slots.direct.agent import SHIPPED_IDS, CentralAgent
from d2d_agents.slots.direct.envs import CentralEnvs
from d2d_agents.slots.direct.policy import PairsBuffer, PairsPolicy
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe
from d2d_agents.training.recipe import register_recipe

_EPISODES, _SLOTS, _MINIBATCHES = 32, 50, 16  # of a rollout
_LEARNING_RATE, _ENTROPY_BONUS = 3e-3, 0.02  # both fall to 0 over the second half of a run


@register_recipe
class CentralPPO(PPORecipe):
    """Each pair's choice is a step, which earns what the pair adds to the slot's objective."""

    NAME, ALIAS, DEFAULT_STEPS = "central_ppo", "ppo", 2_750_000
    ENV_IDS, KNOWS_PAYLOADS = SHIPPED_IDS, False

    def __init__(self, plan: RunPlan, device: str) -> None:
        config, dynamics = plan.config, plan.dynamics
        size = {
            "caps": [cap_w / config.circuit_power_w for cap_w in config.power_caps_w],
            "trust": (trust := dynamics.correlation ** (2 * dynamics.report_delay)),
            "rounds": 4 if config.power_caps_w else 6,  # caps make a round slow
        }
        envs = CentralEnvs(plan, _EPISODES, trust)
        super().__init__(
            plan,
            device,
            PairsPolicy,
            envs,
            gamma=0.7 if dynamics.charge_range is None else 1.0,  # only a battery remembers for long
            gae_lambda=0.6,
            n_steps=_SLOTS,
            n_epochs=2,
            batch_size=envs.num_envs * _SLOTS // _MINIBATCHES,
            policy_kwargs={"size": size},
            rollout_buffer_class=PairsBuffer,
            rollout_buffer_kwargs={"num_pairs": config.num_pairs},
        )

    def learn(self) -> dict[str, float]:
        share = min(1.0, 2 * (1 - self.steps / self.plan.steps))
        self.model.lr_schedule = ConstantSchedule(share * _LEARNING_RATE)
        self.model.ent_coef = share * _ENTROPY_BONUS
        return super().learn()

    def policy(self) -> CentralAgent:
        assert isinstance(self.model.policy, PairsPolicy)
        return CentralAgent(self.model.policy.network)
