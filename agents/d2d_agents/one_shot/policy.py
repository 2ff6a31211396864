"""The network as a Stable-Baselines3 policy, and the recipe that trains it from the reward alone."""

from typing import Any

from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from d2d_agents.one_shot.agent import Agent, check_size
from d2d_agents.one_shot.features import extract
from d2d_agents.one_shot.network import Network, needs_general
from d2d_agents.sb3.one_pass import OnePassPolicy
from d2d_agents.sb3.vec_env import D2DVecEnv
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import PPORecipe
from d2d_gym.toolkit import FULL_FIELDS


class EquivariantPolicy(OnePassPolicy):
    """For `PPO(EquivariantPolicy, env)` on `observation="full"`, in "sequential" or "auction" mode.

    It never chooses a placed pair, so it needs no mask. `Agent(model.policy.network)` runs it at any size.

    Args:
        observation_space: The env's observation space, as SB3 passes it.
        action_space: The env's action space, as SB3 passes it.
        *args: SB3's further arguments of `ActorCriticPolicy`.
        width: The length of an edge's state in the `Network`. Give `width`, `depth` and `general` in `policy_kwargs`.
        depth: How many layers the network has.
        general: Whether the network has the inputs for other physics and for power caps.
        **kwargs: SB3's further keywords of `ActorCriticPolicy`, such as `optimizer_class`.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        *args: Any,
        width: int = 32,
        depth: int = 6,
        general: bool = False,
        **kwargs: Any,
    ) -> None:
        if not isinstance(observation_space, spaces.Dict) or set(observation_space.keys()) != set(FULL_FIELDS):
            raise ValueError("EquivariantPolicy needs an env with observation='full'")
        if not isinstance(action_space, spaces.Discrete):
            raise ValueError("EquivariantPolicy needs an env with action_mode='sequential' or 'auction'")
        self._size: dict[str, Any] = {"width": width, "depth": depth, "general": general}
        self._num_actions = int(action_space.n)
        super().__init__(observation_space, action_space, *args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = Network(**self._size)
        width = self.network.width
        self.critic = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._size

    def _distribution_and_values(self, observation: Any) -> tuple[Distribution, Tensor]:
        features = extract(observation, self.network.general)
        log_belief, state = self.network(features)
        _, choices, pairs = observation["bids"].shape
        logits = features.widen(log_belief, pairs)
        if self._num_actions == choices and pairs > 1:
            logits = (logits * observation["next_pair"][:, None]).sum(2)
        # Each waiting pair is worth about its best bid; the critic learns the rest.
        belief = log_belief.detach().exp().unflatten(1, (-1, state.shape[1])).sum(1)
        rest = self.critic((belief[..., None] * state).sum(1)).squeeze(-1)
        best_bids = observation["bids"].amax(1).sum(1)
        value = best_bids + 0.1 * (rest * features.waiting).sum(1)
        return self.action_dist.proba_distribution(logits.flatten(1)), value[:, None]


class EquivariantPPO(PPORecipe):
    """PPO on `EquivariantPolicy`, which also chooses the order of the pairs. The weight file holds no critic."""

    DEFAULT_STEPS = 60_000

    def __init__(self, plan: RunPlan, device: str) -> None:
        check_size(plan.config)
        super().__init__(
            plan,
            device,
            EquivariantPolicy,
            D2DVecEnv(plan.env_id, 32, action_mode="auction", **plan.env_keywords),
            gamma=1.0,  # the rewards add up to the objective
            gae_lambda=0.8,  # the critic starts from the bids, so it can be trusted early
            n_steps=plan.config.num_pairs,  # a rollout is one episode of each env
            batch_size=32,
            n_epochs=2,  # a pass of the network costs far more than a step of the env
            policy_kwargs={"general": needs_general(plan.config)},
        )

    def policy(self) -> Agent:
        assert isinstance(self.model.policy, EquivariantPolicy)
        return Agent(self.model.policy.network)
