"""The one-shot network, trained from the reward alone."""

from typing import ClassVar

from d2d_agents.one_shot.agent import Agent, check_size
from d2d_agents.one_shot.network import needs_general
from d2d_agents.one_shot.policy import EquivariantPolicy
from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe
from d2d_agents.training.recipe import register_recipe
from d2d_gym import ENV_IDS


@register_recipe
class EquivariantPPO(PPORecipe):
    """The network also chooses the order of the pairs. Its file holds no critic, and runs at any size."""

    NAME, ALIAS, DEFAULT_STEPS = "equivariant_ppo", "ppo", 60_000
    ENV_IDS: ClassVar[tuple[str, ...]] = ENV_IDS

    def __init__(self, plan: RunPlan, device: str) -> None:
        check_size(plan.config)
        super().__init__(
            plan,
            device,
            EquivariantPolicy,
            D2DVecEnv(plan.env_id, 32, action_mode="auction", **plan.env_keywords),
            gamma=1.0,
            gae_lambda=0.8,
            n_steps=plan.config.num_pairs,
            batch_size=32,
            n_epochs=2,
            policy_kwargs={"general": needs_general(plan.config)},
        )

    def policy(self) -> Agent:
        assert isinstance(self.model.policy, EquivariantPolicy)
        return Agent(self.model.policy.network)
