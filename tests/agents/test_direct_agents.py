"""The networks that choose over slots with no search, and how PPO trains them."""

import json
import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO

import d2d_agents
import d2d_bench
from d2d_agents.slots.direct.local import LocalNetwork
from d2d_agents.slots.direct.policy import PairsBuffer
from d2d_agents.slots.direct.recipes import MarginalEnvs
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import task_of
from d2d_gym import Trace
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.support import seeds
from d2d_gym.toolkit import slot_settings_of
from tests import plain_model as plain
from tests.baselines.slot_play import play
from tests.helpers import BATTERY, DELAYED, ROOT

TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}


def objectives(agent, env_id, count, seed=seeds.VALIDATION[0], **settings):
    envs = gym.make_vec(env_id, count, **getattr(agent, "env_settings", {}), **settings)
    observation, ended = envs.reset(seed=seed)[0], [False]
    while not ended[0]:
        observation, _, ended, _, info = envs.step(agent.predict(observation, deterministic=True)[0])
    return info["objective"]


def test_a_pair_earns_what_the_slot_would_lose_without_it():
    changes = {"charge_range": (0, 1), "switch_cost": 0.3, "report_delay": 1, "tolerance_w": 1e-12}
    config, dynamics = slot_settings_of(BATTERY, **TINY, **changes)
    envs = MarginalEnvs(RunPlan(task_of(BATTERY, TINY | changes), "any", 1, 0, 1), 2, "local", LocalNetwork.rows, False)
    generator = np.random.default_rng(0)
    envs.seed(5)
    envs.reset()
    for seed in (6, 8):  # the second cell of two episodes in a row
        trace = Trace.sample(config, dynamics, seed)
        charge, last = trace.charge, [-1] * 3
        for slot, cell in enumerate(trace.cells):
            choices = generator.integers(10, size=(2, 3))
            _, rewards, ended, _ = envs.step(choices.ravel())
            silenced = np.where(np.eye(3, dtype=bool), 8, choices[1])
            without = np.array([plain.play_slot(cell, row, charge, last, 0.3)[0] for row in silenced])
            objective, charge, last = plain.play_slot(cell, choices[1], charge, last, 0.3)
            np.testing.assert_allclose(rewards[3:], (objective - without) / 10, atol=1e-5)
            assert ended.tolist() == [slot == 3] * 6


def test_the_buffer_takes_out_luck_and_keeps_slots_whole():
    buffer = PairsBuffer(2, spaces.Box(0, 99, (1,)), spaces.Discrete(2), "cpu", 0.5, 1.0, 6, num_pairs=3)
    for slot, (reward, steady, luck) in enumerate([(4, 5, 1), (2, 3, -2)]):
        rows, values = 6 * slot + np.arange(6)[:, None], torch.tensor([[steady, luck]] * 6)
        buffer.add(rows, np.zeros(6), np.full(6, reward), np.full(6, slot == 0), values, torch.zeros(6))
    buffer.compute_returns_and_advantage(torch.full((6, 2), 9.0), np.ones(6, bool))
    batches = list(buffer.get(6))
    rows = torch.cat([batch.observations for batch in batches]).view(4, 3)
    assert (len(batches), sorted(rows.tolist())) == (2, np.arange(12).reshape(4, 3).tolist())
    for batch in batches:
        first = batch.observations < 6
        assert torch.equal(batch.advantages, torch.where(first[:, 0], (4 - 1 + 3 - 5) + 0.5 * (2 + 2 - 3), 1))
        assert torch.equal(batch.returns.view(6, 2), torch.where(first, *torch.tensor([[6.5, 2.5], [2, -1]])))


@pytest.mark.parametrize(
    ("env_id", "recipe", "first"),
    [(DELAYED, "ppo", 4800), (BATTERY, "local", 2400), (BATTERY, "local_history", 512), (BATTERY, "mlp", 6144)],
)
def test_a_run_resumes_and_its_file_plays_as_it_validated(env_id, recipe, first, tmp_path):
    def interrupt(progress):
        if progress.steps:
            raise KeyboardInterrupt

    options, seen = {"recipe": recipe, "steps": 2 * first, "validation_cells": 8, "settings": TINY}, []
    with pytest.raises(KeyboardInterrupt):
        d2d_agents.train(env_id, tmp_path, **options, on_progress=interrupt)
    best = d2d_agents.train(env_id, tmp_path, **options, on_progress=lambda progress: seen.append(progress.steps))
    record = json.loads((tmp_path / "run.json").read_text())
    assert seen == [first, 2 * first]
    assert record["curve"][0]["objective"] != record["curve"][1]["objective"]
    policy = PPO.load(best) if recipe == "mlp" else d2d_agents.load(best)
    assert objectives(policy, env_id, 8, **TINY).mean() == pytest.approx(record["best"]["objective"])


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
@pytest.mark.parametrize(
    ("recipe", "rival", "count", "settings"),
    [
        ("ppo", "auction", 8, {}),
        ("ppo", "auction", 8, {"num_channels": 6, "num_pairs": 20, "num_slots": 20}),
        ("local", "local_rule", 80, {}),
    ],
)
def test_shipped_weights_beat_their_rivals(env_id, recipe, rival, count, settings):
    config, dynamics = slot_settings_of(env_id, **settings)
    traces = [Trace.sample(config, dynamics, seed) for seed in seeds.VALIDATION[:count]]
    lead = objectives(d2d_agents.load(f"{env_id}/{recipe}"), env_id, count, **settings)
    lead -= [play(rival, trace, dynamics)["objective"] for trace in traces]
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(count)


def test_the_central_network_follows_a_renumbering_of_pairs_and_channels():
    agent, pairs, channels = d2d_agents.load(f"{DELAYED}/ppo"), np.roll(np.arange(12), 5), np.array([2, 0, 3, 1])
    env = gym.make(DELAYED, **agent.env_settings)
    env.reset(seed=0)
    seen = [env.step(np.arange(12) % 4)[0] for _ in range(2)][-1]
    orders = {1: [0], 4: channels, 12: pairs}
    renumbered = {name: field[np.ix_(*map(orders.get, field.shape))] for name, field in seen.items()}
    assert channels[agent.predict(renumbered)[0]].tolist() == agent.predict(seen)[0][pairs].tolist()


def test_a_pair_chooses_from_its_own_row_alone():
    agent, env = d2d_agents.load(f"{BATTERY}/local"), D2DSlotsParallelEnv(num_slots=5)
    rows = env.reset(seed=0)[0]
    while env.agents:
        actions = {pair: agent.predict(row)[0] for pair, row in rows.items()}
        assert list(actions.values()) == agent.predict(np.array(list(rows.values())))[0].tolist()
        rows = env.step(actions)[0]


@pytest.mark.parametrize("recipe", ["ppo", "local"])
@pytest.mark.parametrize("size", [(1, 1), (1, 3), (3, 1)])
def test_odd_sizes(recipe, size):
    settings = {"num_channels": size[0], "num_pairs": size[1], "num_slots": 3}
    agent = d2d_agents.load(f"{BATTERY}/{recipe}")
    env = gym.make(BATTERY, **agent.env_settings, **settings)
    seen = env.reset(seed=0)[0]
    assert agent.network(agent.network.rows(seen)).logits.isfinite().all()
    assert env.action_space.contains(agent.predict(seen, deterministic=False)[0])


@pytest.mark.parametrize(
    ("name", "env_id", "keywords", "message"),
    [
        (f"{BATTERY}/ppo", BATTERY, {"action_mode": "sequential"}, "got action_mode='sequential'"),
        (f"{BATTERY}/ppo", BATTERY, {"observation": "local"}, "observation='csi'"),
        (f"{BATTERY}/ppo", DELAYED, {}, "the 4 power_caps_w .* got 0 caps"),
        (f"{DELAYED}/ppo", DELAYED, {"num_channels": 2000, "num_pairs": 100, "fading": "flat"}, "at most 16,777,216"),
        (f"{BATTERY}/local", BATTERY, {"observation": "csi"}, "observation='local'"),
        (f"{BATTERY}/local", DELAYED, {}, "another layout"),
        (f"{DELAYED}/local", BATTERY, {}, "another layout"),
    ],
)
def test_an_observation_that_would_be_misread_is_refused(name, env_id, keywords, message):
    agent = d2d_agents.load(name)
    with pytest.raises(ValueError, match=message):
        agent.predict(gym.make(env_id, **agent.env_settings | keywords).reset(seed=0)[0])


def test_evaluate_takes_the_names():
    names, suite = [f"{BATTERY}/ppo", f"{BATTERY}/local"], d2d_bench.EVALUATION_SEEDS
    report = d2d_bench.evaluate(names, BATTERY, 2, settings=TINY, bound=False)
    for name in names:
        played = objectives(d2d_agents.load(name), BATTERY, 2, suite[0], **TINY)
        assert report.per_cell(name, "objective")[0] == pytest.approx(played)


def test_the_example(monkeypatch):
    monkeypatch.setattr("sys.argv", ["battery_ppo", "1", "1"])
    names = runpy.run_path(str(ROOT / "examples" / "battery_ppo.py"))
    report, played = names["report"], objectives(names["model"], BATTERY, 1, d2d_bench.EVALUATION_SEEDS[0])
    assert report.per_cell("PPO", "objective")[0] == pytest.approx(played)
    assert report["capped_auction"].objective.value > report["auction"].objective.value
