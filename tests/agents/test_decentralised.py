"""The agent that each pair runs on its own row, and how it learns."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch

import d2d_agents
import d2d_bench
from d2d_agents.decentralised.network import scored_choices
from d2d_agents.decentralised.recipe import SharedPPO, SignalsPPO
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import named, task_of
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import slot_settings_of
from tests.helpers import BATTERY, DELAYED, PROBES, TRAFFIC, V2X

NAMES = {BATTERY: f"{BATTERY}/local_history", DELAYED: f"{DELAYED}/local_history", V2X: V2X}
TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}


def objectives(agent, env_id, count, first=seeds.VALIDATION[0], **settings):
    """Play an agent, or a rule by its name."""
    policy = named(agent, slotted=True).make() if isinstance(agent, str) else agent
    envs = gym.make_vec(env_id, count, num_threads=1, **policy.env_settings, **settings)

    def act(rows):
        if isinstance(agent, str):
            return policy.choose(rows, envs.config, envs.dynamics)
        return agent.for_env(envs).predict(rows)[0]

    return run_episode(envs, act, seed=first).info["objective"]


@pytest.mark.parametrize(
    ("env_id", "count", "settings"),
    [(BATTERY, 30, {}), (DELAYED, 400, {}), (V2X, 150, {}), (V2X, 150, {"payload_bits": 3 * 1060 * 8})],
)
def test_shipped_weights_beat_the_hand_made_rule(env_id, count, settings):
    players = d2d_agents.load(NAMES[env_id]), "history_rule"
    lead = np.subtract(*(objectives(player, env_id, count, **settings) for player in players))
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(count)


@pytest.mark.parametrize(
    ("name", "count", "settings"),
    [
        (PROBES, 300, {}),
        (f"{BATTERY}/local_signals", 20, {"probes": 3}),
        ("D2DFair-v0/local_signals", 4, {}),
        (TRAFFIC, 10, {}),
    ],
)
def test_shipped_weights_that_signal_beat_the_rule_of_echoes(name, count, settings):
    players, env_id = (d2d_agents.load(name), "echo_rule"), name.partition("/")[0]
    lead = np.subtract(*(objectives(player, env_id, count, **settings) for player in players))
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(count)


@pytest.mark.parametrize("settings", [{"payload_bits": 1060 * 8}, {"num_channels": 8, "num_pairs": 8}])
def test_far_from_its_training_the_vehicles_agent_is_within_a_percent_of_the_rule_and_ahead_of_selfishness(settings):
    players = d2d_agents.load(V2X), "history_rule", "selfish_rule"
    agent, rule, selfish = (objectives(player, V2X, 30, **settings).mean() for player in players)
    assert agent > max(0.99 * rule, selfish + 50)


@pytest.mark.parametrize(
    ("kind", "env_id", "settings", "rounds", "steps_per_round", "count"),
    [
        (SharedPPO, BATTERY, TINY, 8, 512, 200),
        (SignalsPPO, PROBES, {"num_channels": 3, "num_pairs": 6}, 10, 4096, 1000),
    ],
)
def test_training_learns(kind, env_id, settings, rounds, steps_per_round, count):
    torch.manual_seed(0)
    recipe = kind(RunPlan(task_of(env_id, settings), kind.OBSERVATION, rounds * steps_per_round, 0, 1), "cpu")
    untrained = objectives(recipe.policy(), env_id, count, **settings)
    for _ in range(rounds):
        recipe.learn()
    lead = objectives(recipe.policy(), env_id, count, **settings) - untrained
    assert lead.mean() > 5 * lead.std() / np.sqrt(count)


@pytest.mark.parametrize(
    "settings",
    [
        {"num_channels": 1, "num_pairs": 1, "num_slots": 1, "power_caps_w": ()},
        {"charge_range": (0, 0)},
        {"cellular_ues": False, "payload_bits": 20_000},
    ],
)
def test_training_stays_finite_with_little_or_nothing_to_choose(settings):
    recipe = SharedPPO(RunPlan(task_of(BATTERY, TINY | settings), "local_history", 10_000, 0, 1), "cpu")
    recipe.learn()
    assert all(weights.isfinite().all() for weights in recipe.network.state_dict().values())


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (TRAFFIC, {"num_channels": 1}),
        (TRAFFIC, {"num_channels": 1, "arrival_rate": 0.0}),
        (BATTERY, {"probes": 1, "neighbours": 2, "report_error_db": 3.0, "arrival_rate": 0.5}),
        (PROBES, {"objective": lambda ue: min(ue.rate, 2.0)}),
    ],
)
def test_a_run_on_signals_is_saved_and_goes_into_a_table_beside_the_rule(env_id, settings, tmp_path):
    settings = TINY | settings
    d2d_agents.train(env_id, tmp_path, recipe="local_signals", steps=1, settings=settings, validation_cells=2)
    report = d2d_bench.evaluate({"mine": tmp_path}, env_id, 2, settings=settings, bound=False)
    assert not report.failures
    assert report.knows["mine"] == report.knows["echo_rule"]
    assert np.isfinite(report["mine"].objective.value)


def test_a_table_says_if_an_agent_has_other_probes_than_it_learned_with():
    reports = (
        d2d_bench.evaluate("agent", PROBES, 1, settings={"probes": probes}, references=False) for probes in (3, 1)
    )
    assert ["other probes than the 3 of their training" in str(report) for report in reports] == [False, True]


def test_an_agent_that_signals_is_a_function_of_its_own_row():
    agent, env = d2d_agents.load(PROBES), D2DSlotsParallelEnv(PROBES)
    rows = env.reset(seed=0)[0]
    while env.agents:
        actions = {pair: agent.predict(row)[0] for pair, row in rows.items()}
        assert list(actions.values()) == agent.predict(np.array(list(rows.values())))[0].tolist()
        rows = env.step(actions)[0]


def test_a_choice_that_was_next_to_impossible_does_not_spoil_the_weights():
    recipe = SignalsPPO(RunPlan(task_of(PROBES, TINY), "local_signals", 10_000, 0, 1), "cpu")
    agent, before = recipe.policy(), copy.deepcopy(recipe.network.state_dict())
    inputs = agent.network.standardised(agent.inputs(gym.make(PROBES, **TINY).reset(seed=0)[0]))
    recipe._improve(inputs, torch.zeros(3, dtype=int), torch.full((3,), -1000.0), -torch.ones(3), 0.0)
    assert all(torch.equal(weights, before[name]) for name, weights in recipe.network.state_dict().items())


def test_the_logits_stand_for_the_choices_that_send_and_one_silent_one():
    config, _ = slot_settings_of(BATTERY, **TINY)
    assert scored_choices(config).tolist() == list(range(9))
    assert scored_choices(config.replace(power_caps_w=())).tolist() == [0, 1]


def test_a_pair_of_the_pettingzoo_env_chooses_from_its_own_row_alone():
    agent, env = d2d_agents.load(V2X), D2DSlotsParallelEnv(V2X, num_slots=8, payload_bits=8000)
    rows = env.reset(seed=0)[0]
    while env.agents:
        actions = {pair: agent.predict(row)[0] for pair, row in rows.items()}
        assert list(actions.values()) == agent.predict(np.array(list(rows.values())))[0].tolist()
        rows = env.step(actions)[0]


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
@pytest.mark.parametrize(
    "settings",
    [{"num_channels": 1, "num_pairs": 1}, {"cellular_ues": False}, {"objective": "sum_rate", "payload_bits": 20_000}],
)
def test_the_vehicles_agent_and_the_ids_own_play_other_settings(env_id, settings):
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        for name in NAMES[env_id], V2X:
            assert (objectives(d2d_agents.load(name), env_id, 2, **TINY | settings) > 0).all()


def test_rows_of_other_settings_are_refused_until_the_agent_is_told_them():
    agent = d2d_agents.load(NAMES[BATTERY])
    env = gym.make(BATTERY, **agent.env_settings, **TINY)
    rows = env.reset(seed=0)[0]
    for seen in rows, {"rows": rows}, 0:
        with pytest.raises(ValueError, match=r"needs the rows of .*(\(N, 49\)|not 'dict').* agent\.for_env\(env\)"):
            agent.predict(seen)
    assert env.action_space.contains(agent.for_env(env).predict(rows)[0])


def test_evaluate_scores_the_agent_as_it_plays():
    settings, agent = {"num_slots": 5, "payload_bits": 4000}, d2d_agents.load(V2X)
    report = d2d_bench.evaluate("agent", V2X, 1, settings=settings, bound=False, references=False)
    played = objectives(agent, V2X, 1, seeds.EVALUATION[0], **settings)
    assert report.estimate("agent", "objective")[0] == pytest.approx(played[0])
