"""Training the decentralised agent by evolution strategies, from the episodes' objective alone."""

import dataclasses
from typing import Any

import numpy as np
import torch

from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.decentralised.network import FEATURES, OUTPUTS, UNITS, CorrectedRule, features_of
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import RoundRecipe, register_recipe
from d2d_agents.training.validation import scheduled
from d2d_baselines.toolkit import Evolution, history_rule_for
from d2d_gym import SLOT_ENV_IDS, D2DSlotsVectorEnv
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode

_EPISODES, _DRAWS = 32, 4  # of a round, and for each of its episodes
_STEPS = {"hidden": 0.16, "output": 0.12, "direct": 0.07}
_RULE_SHARE = 0.4  # of the steps that tuned the rule alone
_RATE, _FIRST_WEIGHTS = 2.0, 0.25


@register_recipe
class Evolving(RoundRecipe):
    """Starts as the tuned `HistoryRule`, and moves its constants and the network together. A step is a slot."""

    NAME, ALIAS = "local_history", "local"
    ENV_IDS, DEFAULT_FOR = SLOT_ENV_IDS, ("D2DV2X-v0",)
    DEFAULT_STEPS, KEEP_LAST = 4_000_000, True

    @classmethod
    def default_steps(cls, env_id: str) -> int:
        return 16_000_000 if env_id in cls.DEFAULT_FOR else cls.DEFAULT_STEPS  # a payload's all or nothing is noisy

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        config, dynamics = plan.config, plan.dynamics
        steps = {
            name: _RULE_SHARE * step
            for name, step in history_rule_for(config, dynamics).steps(config, dynamics).items()
        }
        share = 1.0 if config.power_caps_w else 0.5  # with no caps, all outputs add up to one choice of channel
        steps |= {name: share * step for name, step in _STEPS.items()}
        self._evolution = Evolution(CorrectedRule, steps, config, dynamics, _EPISODES * _DRAWS)
        self._agent = DecentralisedAgent(config, dynamics)
        self._agent.rule = self._first_rule()
        self.network, self.steps_per_round = self._agent.network, 2 * _EPISODES * _DRAWS * dynamics.num_slots
        self.optimizer = torch.optim.SGD(self.network.parameters())  # has no state, and takes no step

    def _episodes(self, number: int) -> tuple[list[int], Any]:
        """Return a round's seeds, and any traces of the user's that it plays in their place."""
        episodes = [*range(number * _EPISODES, (number + 1) * _EPISODES)] * _DRAWS
        block = seeds.training(self.plan.seed)
        return [block[episode] for episode in episodes], self.plan.training_cases(episodes) if self.plan.own else None

    def _first_rule(self) -> CorrectedRule:
        """Return a network that corrects nothing, with inputs that are standard on the rule's own episodes."""
        config, dynamics, (block, traces) = self.plan.config, self.plan.dynamics, self._episodes(0)
        rule, features = history_rule_for(config, dynamics), []
        envs = D2DSlotsVectorEnv(len(block), num_threads=1, config=config, **rule.env_settings, **dynamics.to_dict())

        def act(rows: Any) -> Any:
            features.append(features_of(rule.work_out(rows[:, 0], config, dynamics)))
            return rule.choose(rows, config, dynamics)

        run_episode(envs, act, seed=block, options=traces and {"trace": traces})
        table = np.array(features, float)  # [slot, feature, channel, episode]
        centre, spread = table.mean((0, 2, 3))[:, None], table.std((0, 2, 3))[:, None]
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-4)  # 0 for what never varies
        centre[-1], scale[-1] = 0, 1  # the bias
        hidden = np.random.default_rng(self.plan.seed).normal(0, _FIRST_WEIGHTS, (UNITS, FEATURES))
        zeros: dict[str, Any] = {"output": np.zeros((OUTPUTS, UNITS)), "direct": np.zeros((OUTPUTS, FEATURES))}
        return CorrectedRule(**dataclasses.asdict(rule), centre=centre, scale=scale, hidden=hidden, **zeros)

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        rate = _RATE * (1 - self.steps / self.plan.steps)
        self._agent.rule, objective = self._evolution.improve(
            self._agent.rule, rate, generator, *self._episodes(self.round)
        )
        return {"objective": objective}

    def policy(self) -> DecentralisedAgent:
        return self._agent

    def references(self) -> dict[str, float]:
        return {
            name: float(scheduled(name, self.plan).mean()) for name in (str(self.plan.task.baseline), "history_rule")
        }
