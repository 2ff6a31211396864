"""The decentralised agent of D2DFair-v0: how it takes turns, how its reward is shaped, and its lead."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import d2d_agents
from d2d_agents import load
from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.decentralised.recipe import _shaping
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.references import predicted
from d2d_baselines.toolkit import task_of

FAIR = "D2DFair-v0"


def test_pairs_that_take_turns_draw_by_their_own_rows():
    torch.manual_seed(0)
    env = gym.make(FAIR, num_slots=60, action_mode="joint", observation="local_history")
    agent = DecentralisedAgent(env.unwrapped.config, env.unwrapped.dynamics)
    rows, choices = env.reset(seed=0)[0], []
    for _ in range(60):
        choices.append(agent.predict(rows)[0])
        assert choices[-1][7] == agent.predict(rows[7])[0]
        rows = env.step(choices[-1])[0]
    sending = np.array(choices) == 0
    assert 0 < sending[0].sum() < 25
    assert sending.any(0).mean() > 0.9


def test_shaping_favours_no_copy_and_pays_early_and_late_slots_alike():
    envs = gym.make_vec(FAIR, 4, num_slots=100, num_threads=1, action_mode="joint", observation="local_history")
    rows, rewards, generator = [envs.reset(seed=[0] * 4)[0]], [], np.random.default_rng(0)
    for _ in range(100):
        row, reward, *_ = envs.step(generator.integers(2, size=(4, 50)))
        rows.append(row)
        rewards.append(reward)
    mean_rates = 10 * np.array(rows[:-1], float)[..., envs.observation_fields["episode_rate"].start]
    added = _shaping(mean_rates, envs.config)[..., 0]
    assert np.ptp(added.sum(0)) < 1e-9
    plain, shaped = (np.std(paid, 1) for paid in (np.array(rewards), rewards + added))
    assert plain[:10].mean() > 10 * plain[-10:].mean()
    assert shaped[:10].mean() == pytest.approx(shaped[-10:].mean(), rel=0.7)


def test_the_agent_of_fair_leads_the_tuned_rule():
    task, agent = task_of(FAIR), load(FAIR)
    plan = RunPlan(task, "", 0, 0, 6)
    lead = predicted(agent, plan) - task.objectives("backoff_rule", plan.validation_cases)
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(len(lead))


def test_the_shipped_weights_give_the_logits_of_the_release_that_trained_them():
    agent, rng = d2d_agents.load("D2DFair-v0"), np.random.default_rng(0)
    env = gym.make("D2DFair-v0", **agent.env_settings)
    env.reset(seed=0)
    for _ in range(30):
        rows = env.step(rng.integers(2, size=50))[0]
    logits = agent.network(agent.network.standardised(agent.inputs(rows)), agent.config)
    assert logits[0, :5].tolist() == pytest.approx([-26.674, -7.139, -10.998, -13.215, -16.207], abs=2e-3)
