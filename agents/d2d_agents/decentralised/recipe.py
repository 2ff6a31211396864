"""Training one network for all pairs by PPO, on the team's reward."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.wrappers.vector import TransformReward
from torch import Tensor

from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.decentralised.network import Inputs, TeamCritic, inputs_of, scored_choices
from d2d_agents.training.plan import RunPlan, scheduled
from d2d_agents.training.recipe import RoundRecipe
from d2d_baselines.toolkit import history_rule_for
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics, observation_fields
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import RATE_UNIT, reward_scale, terms_of_rates

_EPISODES, _COPIES, _BATCHES = 32, 4, 8  # of a round
_RATE, _CRITIC_RATE, _ENTROPY_BONUS = 8e-3, 6e-3, 0.01  # at the start: they fall over the run
_LONG_ROWS, _LONG_RATE, _LONG_LAMBDA = 50_000, 4e-3, 0.98  # over the episode; the rows are a copy's in a round
_GAE_LAMBDA, _CLIP = 0.92, 0.2
_CONTRAST = 2.0  # the weight of the critic's errors between copies, which alone reach the advantages
_TINY = 1e-12
_CERTAIN = -0.003  # a choice with a higher log probability has next to no gradient, and is left out


class _Decisions(NamedTuple):
    """Those of one slot that the network learns from."""

    inputs: Inputs
    chosen: Tensor
    log_prob: Tensor
    env: Tensor


class SharedPPO(RoundRecipe):
    """PPO in which each episode is played four times on the same gains. A step is a slot.

    A copy's advantage counts against the mean of the four, which takes out the luck of the drop and of the fading.
    An objective over the episode has long episodes and a fainter signal. So its rounds have fewer episodes, a lower
    rate, a longer horizon and no entropy bonus, and its rewards are shaped.
    """

    DEFAULT_STEPS, KEEP_LAST = 1_500_000, True

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        self._agent, self._critic = DecentralisedAgent(plan.config, plan.dynamics), TeamCritic()
        settings = {"config": plan.config, **self._agent.env_settings, **plan.dynamics.to_dict()}
        self._long, rows = plan.dynamics.objective_over == "episode", plan.dynamics.num_slots * plan.config.num_pairs
        self._episodes = min(_EPISODES, -(-_LONG_ROWS // rows)) if self._long else _EPISODES
        self._envs = D2DSlotsVectorEnv(_COPIES * self._episodes, num_threads=1, **settings)
        self.network = torch.nn.ModuleList([self._agent.network, self._critic])
        self.optimizer = torch.optim.Adam([{"params": part.parameters()} for part in self.network], fused=True)
        self.steps_per_round = self._envs.num_envs * plan.dynamics.num_slots
        self._fit_scales()

    def _play(self, choose: Callable[[Array], Ints]) -> Tensor:
        """Play the round's episodes, given the choices for all envs' rows. Return the rewards [slot, copy, episode]."""
        plan, numbers = self.plan, range(self.round * self._episodes, (self.round + 1) * self._episodes)
        given = plan.own or plan.config.scenario  # Python draws a scenario, so once for all copies is quicker
        options = {"trace": plan.training_cases(numbers) * _COPIES} if given else None
        chosen, rewards = [seeds.training(plan.seed)[number] for number in numbers] * _COPIES, list[Floats]()
        seen = []

        def note(reward: Floats) -> Floats:
            rewards.append(reward)
            return reward

        def act(rows: Array) -> Ints:
            seen.append(rows := np.concatenate(rows))
            return choose(rows).reshape(self._envs.num_envs, -1)

        run_episode(TransformReward(self._envs, note), act, seed=chosen, options=options)
        paid = np.reshape(rewards, (len(rewards), _COPIES, -1))
        self._return = float(paid.sum(0).mean())
        if self._long:
            paid += _shaping(np.array(seen), plan.config, plan.dynamics)
        return torch.from_numpy(paid.astype(np.float32))

    def _fit_scales(self) -> None:
        """Take the scales of the inputs and the rewards from a round of the hand-made rule, and nothing else."""
        config, dynamics, network, seen = self.plan.config, self.plan.dynamics, self._agent.network, []

        def choose(rows: Array) -> Ints:
            seen.append(inputs_of(rows, config, dynamics))
            if self._long:  # that rule would never pause, and the untrained network is one that does
                return self._agent.predict(rows)[0]
            return history_rule_for(config, dynamics).choose(rows, config, dynamics)

        rewards, sample = self._play(choose), _joined(seen)
        self._usual_reward, self._spread = rewards.mean(), rewards.sum(0).std().item() or 1.0
        if (can_send := sample.can_send[0] > 0).any():
            network.scale_channels.fit(sample.channels[..., can_send])
            network.scale_pair.fit(sample.pair[..., can_send])

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        config, network, to_go = self.plan.config, self._agent.network, 1 - self.steps / self.plan.steps
        rate, entropy_bonus = (_LONG_RATE, 0.0) if self._long else (_RATE, _ENTROPY_BONUS)
        actor, critic = self.optimizer.param_groups
        actor["lr"], critic["lr"] = rate * to_go, _CRITIC_RATE * max(to_go, 0.2)
        decisions, features, choices = [], [], scored_choices(config)

        @torch.no_grad()
        def choose(rows: Array) -> Ints:
            inputs = network.standardised(inputs_of(rows, config, self.plan.dynamics))
            log_probs = network(inputs, config).log_softmax(0)
            draws = torch.from_numpy(generator.random(len(rows), np.float32))
            chosen = (log_probs[:-1].exp().cumsum(0) < draws).sum(0)
            log_prob = log_probs.gather(0, chosen[None])[0]
            kept = ((inputs.can_send[0] > 0) & (log_prob < _CERTAIN)).nonzero()[:, 0]
            some = Inputs(*(torch.from_numpy(part.numpy().take(kept.numpy(), -1)) for part in inputs))
            decisions.append(_Decisions(some, chosen[kept], log_prob[kept], kept // config.num_pairs))
            features.append(TeamCritic.features(inputs).unflatten(0, (_COPIES, self._episodes, -1)))
            return np.asarray(choices[chosen.numpy()])

        rewards = self._play(choose)
        advantages = self._advantages(rewards, torch.stack(features), generator)
        for slots in np.array_split(generator.permutation(len(decisions)), min(_BATCHES, len(decisions))):
            leads = torch.cat([advantages[slot, decisions[slot].env] for slot in slots])
            if len(leads):
                self._improve([decisions[slot] for slot in slots], leads, entropy_bonus * to_go)
        return {"return": self._return}

    def _advantages(self, rewards: Tensor, features: Tensor, generator: np.random.Generator) -> Tensor:
        """Return the standardised advantages [slot, env], and then fit the critic to half of the slots."""
        slots = len(rewards)
        share_left = torch.arange(slots, 0, -1) / slots
        with torch.no_grad():
            values = torch.stack([*map(self._critic, features, share_left), torch.zeros_like(rewards[0])])
        advantages = (rewards - self._usual_reward) / self._spread + values[1:] - values[:-1]
        for slot in reversed(range(slots - 1)):
            advantages[slot] += (_LONG_LAMBDA if self._long else _GAE_LAMBDA) * advantages[slot + 1]
        targets = advantages + values[:-1]
        for batch in torch.from_numpy(generator.permutation(slots * self._episodes)).chunk(2 * _BATCHES)[:_BATCHES]:
            when, episode = batch // self._episodes, batch % self._episodes
            errors = self._critic(features[when, :, episode], share_left[when, None]) - targets[when, :, episode]
            # Logarithms weigh the two errors alike, whatever their sizes.
            self.descend((errors.square().mean() + _TINY).log() + _CONTRAST * (errors.var(1).mean() + _TINY).log())
        advantages = (advantages - advantages.mean(1, keepdim=True)).flatten(1)
        return advantages / (advantages.std().item() or 1.0)

    def _improve(self, batch: list[_Decisions], advantages: Tensor, entropy_bonus: float) -> None:
        """Take a step on PPO's clipped objective."""
        log_probs = self._agent.network(_joined([slot.inputs for slot in batch]), self.plan.config).log_softmax(0)
        chosen, before = torch.cat([slot.chosen for slot in batch]), torch.cat([slot.log_prob for slot in batch])
        ratio = (log_probs.gather(0, chosen[None])[0] - before).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantages)
        self.descend(entropy_bonus * (log_probs.exp() * log_probs).sum(0).mean() - gain.mean())

    def policy(self) -> DecentralisedAgent:
        return self._agent

    def references(self) -> dict[str, float]:
        backs_off = self._long and 0 in self.plan.config.power_caps_w
        names = str(self.plan.task.baseline), "backoff_rule" if backs_off else "history_rule"
        return {name: float(scheduled(name, self.plan).mean()) for name in names}


def _shaping(rows: Array, config: Config, dynamics: Dynamics) -> Floats:
    """Return what to add to the rewards [slot, copy, episode] of an objective over the episode, given the pairs' rows.

    The env counts the slots to come as empty, so early slots pay far more than they gain in the end. This counts them
    at each pair's mean rate in all copies. Its sum is the same for all copies, so it favours none.
    """
    field = observation_fields(config, "local_history", dynamics)["episode_rate"].start
    means = RATE_UNIT * rows[..., field].astype(float).reshape(len(rows), _COPIES, -1, config.num_pairs)
    done = np.arange(len(rows))[:, None, None, None] / len(rows)
    expected = terms_of_rates(config, done * means + (1 - done) * means[-1].mean(0))
    to_come = (expected - terms_of_rates(config, done * means)).sum(-1) / reward_scale(config)
    return np.asarray(np.diff(to_come, axis=0, append=0))


def _joined(inputs: list[Inputs]) -> Inputs:
    return Inputs(*(torch.cat(parts, -1) for parts in zip(*inputs, strict=True)))
