"""Training one network for all pairs by PPO, on the team's reward."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.wrappers.vector import TransformReward
from torch import Tensor

from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.decentralised.inputs import Inputs
from d2d_agents.decentralised.network import TeamCritic, scored_choices
from d2d_agents.training.plan import RunPlan, scheduled
from d2d_agents.training.recipe import RoundRecipe
from d2d_baselines.toolkit import WITH_PACKETS, history_rule_for
from d2d_gym import Config, D2DSlotsVectorEnv, observation_fields
from d2d_gym.support import seeds
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import RATE_UNIT, features, reward_scale, terms_of_rates

_COPIES = 4  # of each episode, played on the same gains
_BATCHES = 8  # steps of the gradient in a round
_CRITIC_RATE = 6e-3  # at the start; it falls to a fifth over the run
_CLIP = 0.2  # PPO's
_CONTRAST = 2.0  # the weight of the critic's errors between copies, which alone reach the advantages
_TINY = 1e-12
_CERTAIN = -0.003  # a choice with a higher log probability has next to no gradient, and is left out


class Hyperparameters(NamedTuple):
    """Those that depend on the observation and on the objective."""

    most_episodes: int  # in a round
    rows: int  # that one copy of all a round's episodes should have at least, if `most_episodes` allows
    rate: float  # Adam's at the start; it falls to 0 over the run
    entropy_bonus: float  # likewise
    gae_lambda: float  # from one slot to the next; from a probe to the next step it is 1


_USUAL = Hyperparameters(most_episodes=32, rows=10**9, rate=8e-3, entropy_bonus=0.01, gae_lambda=0.92)
# An objective over the episode has long episodes and a fainter signal.
_OVER_EPISODE = Hyperparameters(most_episodes=32, rows=50_000, rate=4e-3, entropy_bonus=0.0, gae_lambda=0.98)
# The untrained network already signals well, so it needs no bonus for exploring.
_SIGNALS = Hyperparameters(most_episodes=256, rows=40_000, rate=4e-3, entropy_bonus=0.0, gae_lambda=0.9)


class _Decisions(NamedTuple):
    """The decisions of one step that the network learns from."""

    inputs: Inputs
    chosen: Tensor
    log_prob: Tensor
    env: Tensor


class SharedPPO(RoundRecipe):
    """PPO on "local_history", in which each episode is played four times on the same gains. A step is a slot.

    A copy's advantage counts against the mean of the four, which takes out the luck of the drop and of the fading.
    The rewards of an objective over the episode are shaped, without a change in their sum.
    """

    DEFAULT_STEPS = 1_500_000
    KEEP_LAST = True
    SUPPORTS = WITH_PACKETS
    OBSERVATION = "local_history"

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        self._agent = DecentralisedAgent(plan.config, plan.dynamics, self.OBSERVATION)
        self._critic = TeamCritic(self.OBSERVATION)
        self._over_episode = features.EPISODE_OBJECTIVE in plan.task.features
        self._signals = self.OBSERVATION == "local_signals"
        self._hyper = _SIGNALS if self._signals else _USUAL
        if self._over_episode:
            self._hyper = _OVER_EPISODE
        self._steps_per_slot = 1 + plan.dynamics.probes if self._signals else 1
        steps = plan.dynamics.num_slots * self._steps_per_slot
        self._episodes = min(self._hyper.most_episodes, math.ceil(self._hyper.rows / (steps * plan.config.num_pairs)))
        settings = {"config": plan.config, **self._agent.env_settings, **plan.dynamics.to_dict()}
        self._envs = D2DSlotsVectorEnv(_COPIES * self._episodes, num_threads=1, **settings)
        self.network = torch.nn.ModuleList([self._agent.network, self._critic])
        self.optimizer = torch.optim.Adam([{"params": part.parameters()} for part in self.network], fused=True)
        self.steps_per_round = self._envs.num_envs * steps
        self._fit_scales()

    def _play(self, choose: Callable[[Array], Ints]) -> Tensor:
        """Play the round's episodes, given the choices for all envs' rows. Return the rewards [step, copy, episode]."""
        plan, numbers = self.plan, range(self.round * self._episodes, (self.round + 1) * self._episodes)
        given = plan.own or plan.config.scenario  # Python draws a scenario, so once for all copies is quicker
        options = {"trace": plan.training_cases(numbers) * _COPIES} if given else None
        chosen = [seeds.training(plan.seed)[number] for number in numbers] * _COPIES
        field = observation_fields(plan.config, self.OBSERVATION, plan.dynamics).get("episode_rate")
        rewards: list[Floats] = []
        mean_rates: list[Array] = []

        def note(reward: Floats) -> Floats:
            rewards.append(reward)
            return reward

        def act(rows: Array) -> Ints:
            if field:
                mean_rates.append(RATE_UNIT * rows[..., field.start].astype(float))
            return choose(rows.reshape(-1, rows.shape[-1])).reshape(self._envs.num_envs, -1)

        run_episode(TransformReward(self._envs, note), act, seed=chosen, options=options)
        paid = np.reshape(rewards, (len(rewards), _COPIES, -1))
        self._return = float(paid.sum(0).mean())
        if self._over_episode:
            paid[self._slot_ends] += _shaping(np.array(mean_rates[self._slot_ends]), plan.config)
        return torch.from_numpy(paid.astype(np.float32))

    @property
    def _slot_ends(self) -> slice:
        """The steps that are played for real."""
        return slice(self._steps_per_slot - 1, None, self._steps_per_slot)

    def _fit_scales(self) -> None:
        """Take the scales of the inputs and the rewards from a round of a policy that has learned nothing."""
        config, dynamics, network, seen = self.plan.config, self.plan.dynamics, self._agent.network, []

        def choose(rows: Array) -> Ints:
            seen.append(self._agent.inputs(rows))
            if self._signals or self._over_episode:  # here the untrained network is the better rule
                return self._agent.predict(rows)[0]
            return history_rule_for(config, dynamics).choose(rows, config, dynamics)

        rewards, sample = self._play(choose), _joined(seen)
        self._usual_reward, self._spread = rewards[self._slot_ends].mean(), rewards.sum(0).std().item() or 1.0
        if (can_send := sample.can_send[0] > 0).any():
            network.scale_channels.fit(sample.channels[..., can_send])
            network.scale_pair.fit(sample.pair[..., can_send])

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        config, network, to_go = self.plan.config, self._agent.network, 1 - self.steps / self.plan.steps
        actor, critic = self.optimizer.param_groups
        actor["lr"], critic["lr"] = self._hyper.rate * to_go, _CRITIC_RATE * max(to_go, 0.2)
        decisions, critics_inputs, choices = [], [], scored_choices(config)

        @torch.no_grad()
        def choose(rows: Array) -> Ints:
            inputs = network.standardised(self._agent.inputs(rows))
            log_probs = network(inputs, config).log_softmax(0)
            draws = torch.from_numpy(generator.random(len(rows), np.float32))
            chosen = (log_probs[:-1].exp().cumsum(0) < draws).sum(0)
            log_prob = log_probs.gather(0, chosen[None])[0]
            kept = ((inputs.can_send[0] > 0) & (log_prob < _CERTAIN)).nonzero()[:, 0]
            some = Inputs(*(torch.from_numpy(part.numpy().take(kept.numpy(), -1)) for part in inputs))
            decisions.append(_Decisions(some, chosen[kept], log_prob[kept], kept // config.num_pairs))
            critics_inputs.append(TeamCritic.features(inputs).unflatten(0, (_COPIES, self._episodes, -1)))
            return np.asarray(choices[chosen.numpy()])

        rewards = self._play(choose)
        advantages = self._advantages(rewards, torch.stack(critics_inputs), generator)
        played = _joined([step.inputs for step in decisions])
        chosen, before = (torch.cat(parts) for parts in zip(*((x.chosen, x.log_prob) for x in decisions), strict=True))
        leads = torch.cat([lead[step.env] for lead, step in zip(advantages, decisions, strict=True)])
        for batch in np.array_split(generator.permutation(len(leads)), _BATCHES):
            if len(batch := np.sort(batch)):
                inputs = Inputs(*(torch.from_numpy(part.numpy().take(batch, -1)) for part in played))
                self._improve(inputs, chosen[batch], before[batch], leads[batch], self._hyper.entropy_bonus * to_go)
        return {"return": self._return}

    def _advantages(self, rewards: Tensor, critics_inputs: Tensor, generator: np.random.Generator) -> Tensor:
        """Return the standardised advantages [step, env], and then fit the critic to half of the steps."""
        steps, slots = len(rewards), self.plan.dynamics.num_slots
        share_left = (slots - torch.arange(steps) // self._steps_per_slot) / slots
        with torch.no_grad():
            values = torch.stack([*map(self._critic, critics_inputs, share_left), torch.zeros_like(rewards[0])])
        rewards[self._slot_ends] -= self._usual_reward
        advantages = rewards / self._spread + values[1:] - values[:-1]
        for step in reversed(range(steps - 1)):
            ends_slot = (step + 1) % self._steps_per_slot == 0
            advantages[step] += (self._hyper.gae_lambda if ends_slot else 1.0) * advantages[step + 1]
        targets = advantages + values[:-1]
        for batch in torch.from_numpy(generator.permutation(steps * self._episodes)).chunk(2 * _BATCHES)[:_BATCHES]:
            when, episode = batch // self._episodes, batch % self._episodes
            errors = self._critic(critics_inputs[when, :, episode], share_left[when, None]) - targets[when, :, episode]
            # Logarithms weigh the two errors alike, whatever their sizes.
            self.descend((errors.square().mean() + _TINY).log() + _CONTRAST * (errors.var(1).mean() + _TINY).log())
        advantages = (advantages - advantages.mean(1, keepdim=True)).flatten(1)
        return advantages / (advantages.std().item() or 1.0)

    def _improve(
        self, inputs: Inputs, chosen: Tensor, before: Tensor, advantages: Tensor, entropy_bonus: float
    ) -> None:
        """Take a step on PPO's clipped objective. `before` is each choice's log probability when it was made."""
        log_probs = self._agent.network(inputs, self.plan.config).log_softmax(0)
        ratio = (log_probs.gather(0, chosen[None])[0] - before).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantages)
        self.descend(entropy_bonus * (log_probs.exp() * log_probs).sum(0).mean() - gain.mean())

    def policy(self) -> DecentralisedAgent:
        return self._agent

    def references(self) -> dict[str, float]:
        names = str(self.plan.task.baseline), self._rule_that_knows_as_much()
        return {name: float(scheduled(name, self.plan).mean()) for name in names}

    def _rule_that_knows_as_much(self) -> str:
        if self._signals:
            return "echo_rule"
        has_packets = features.PACKETS in self.plan.task.features
        if (self._over_episode or has_packets) and 0 in self.plan.config.power_caps_w:
            return "backoff_rule"
        return "selfish_rule" if has_packets else "history_rule"


class SignalsPPO(SharedPPO):
    """The same on "local_signals". A step is a probe or a slot."""

    OBSERVATION = "local_signals"


def _shaping(mean_rates: Floats, config: Config) -> Floats:
    """Return what to add to the rewards [slot, copy, episode] of an objective over the episode.

    The env counts the slots to come as empty, so early slots pay far more than they gain in the end. The shaping counts
    them at each pair's mean rate in all copies, given its `mean_rates[slot, env, pair]` so far. Its sum is the same for
    all copies, so it favours none.
    """
    means = mean_rates.reshape(len(mean_rates), _COPIES, -1, config.num_pairs)
    done = np.arange(len(means))[:, None, None, None] / len(means)
    expected = terms_of_rates(config, done * means + (1 - done) * means[-1].mean(0))
    to_come = (expected - terms_of_rates(config, done * means)).sum(-1) / reward_scale(config)
    return np.asarray(np.diff(to_come, axis=0, append=0))


def _joined(inputs: list[Inputs]) -> Inputs:
    return Inputs(*(torch.cat(parts, -1) for parts in zip(*inputs, strict=True)))
