"""The agent that each pair runs on its own history, and how it learns."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import d2d_agents
import d2d_bench
from d2d_agents.decentralised.network import scored_choices
from d2d_agents.decentralised.recipe import SharedPPO
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import named, task_of
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import slot_settings_of
from tests.helpers import BATTERY, DELAYED, V2X

NAMES = {BATTERY: f"{BATTERY}/local_history", DELAYED: f"{DELAYED}/local_history", V2X: V2X}
TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}


def objectives(agent, env_id, count, first=seeds.VALIDATION[0], **settings):
    """Play an agent, or a rule by its name."""
    envs = gym.make_vec(env_id, count, num_threads=1, action_mode="joint", observation="local_history", **settings)

    def act(rows):
        if isinstance(agent, str):
            return named(agent, slotted=True).make().choose(rows, envs.config, envs.dynamics)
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


@pytest.mark.parametrize("settings", [{"payload_bits": 1060 * 8}, {"num_channels": 8, "num_pairs": 8}])
def test_far_from_its_training_the_vehicles_agent_is_within_a_percent_of_the_rule_and_ahead_of_selfishness(settings):
    players = d2d_agents.load(V2X), "history_rule", "selfish_rule"
    agent, rule, selfish = (objectives(player, V2X, 30, **settings).mean() for player in players)
    assert agent > max(0.99 * rule, selfish + 50)


def test_training_learns():
    torch.manual_seed(0)
    recipe = SharedPPO(RunPlan(task_of(BATTERY, TINY), "local_history", 8 * 512, 0, 1), "cpu")
    untrained = objectives(recipe.policy(), BATTERY, 200, **TINY)
    for _ in range(8):
        recipe.learn()
    lead = objectives(recipe.policy(), BATTERY, 200, **TINY) - untrained
    assert lead.mean() > 5 * lead.std() / np.sqrt(200)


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
