"""Payloads with a deadline, and a pair's memory of its own rows."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st

from d2d_gym import D2DSlotsEnv, Trace
from d2d_gym.multiagent import D2DSlotsParallelEnv
from tests import plain_model as plain
from tests.helpers import BATTERY, CAPS, DELAYED, SLOT_VIEWS, V2X, play_slot, sample

RULES = [
    {},
    {"charge_range": (0, 2), "switch_cost": 0.3, "report_delay": 2},
    {"fixed_power_w": 0.1, "min_cellular_rate": 2},
    {"cellular_ues": False, "delivery_reward": 7},
]


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from(RULES), st.sampled_from(SLOT_VIEWS))
def test_episodes_match_the_plain_model(seed, rules, view):
    size = {"num_channels": 2, "num_pairs": 3, "num_slots": 5, "power_caps_w": (0.01, 0), "tolerance_w": 1e-12}
    env = D2DSlotsEnv(action_mode=view[0], observation=view[1], objective="sum_rate", payload_bits=3e4, **size, **rules)
    env.reset(seed=seed)
    plan = np.random.default_rng(seed).integers(6, size=(5, 3))
    steps = [step for choices in plan for step in play_slot(env, choices)]
    objective, left = plain.play_payloads(env.trace, env.dynamics, plan)
    assert sum(step[1] for step in steps) * env.reward_scale == pytest.approx(objective, rel=1e-5, abs=1e-9)
    assert steps[-1][4]["objective"] == pytest.approx(objective, rel=1e-5, abs=1e-9)
    assert steps[-1][4]["delivered_share"] == np.mean(left == 0)
    assert env.payload * 3600 == pytest.approx(left, abs=1)


def test_a_pair_interferes_in_its_last_slot_and_is_silent_after_it():
    env = gym.make(V2X, payload_bits=1e-6, action_mode="joint", observation="local").unwrapped
    fields = env.observation_fields
    assert (env.reset(seed=0)[0][:, fields["payload_left"]] == 1).all()
    rows = env.step([0, 1, 2, 12])[0]
    assert env.outcome().silent.tolist() == [False, False, False, True]
    assert rows[:, fields["payload_left"]].ravel().tolist() == [0, 0, 0, 1]
    env.step([0, 1, 2, 3])
    assert env.outcome().silent.tolist() == [True, True, True, False]


@pytest.mark.parametrize("observation", ["channels", "csi", "local"])
def test_every_observation_shows_what_is_left(observation):
    env = gym.make(V2X, observation=observation, action_mode="sequential" if observation == "channels" else "joint")
    env = env.unwrapped
    env.reset(seed=0)
    seen = play_slot(env, [0, 1, 2, 3])[-1][0]
    if observation != "csi":
        seen = {name: seen[..., span].ravel() for name, span in env.observation_fields.items()}
    shown = env.payload[: len(seen["payload_left"])]
    np.testing.assert_allclose([seen["payload_left"], seen["needed_rate"]], [shown / 50.88, shown / 990], rtol=1e-6)
    assert (env.view.payload == env.payload).all()


@pytest.mark.parametrize("view", SLOT_VIEWS, ids="-".join)
def test_no_observation_or_reward_knows_the_later_slots(view):
    cells, shown = [sample(2, 3, seed, power_caps_w=CAPS, objective="sum_rate") for seed in range(8)], []
    for future in (cells[3:5], cells[6:]):
        trace = Trace.from_cells(cells[:3] + future)
        env = D2DSlotsEnv(traces=trace, action_mode=view[0], observation=view[1], payload_bits=6e4, report_delay=1)
        shown.append([env.reset(seed=0), *(play_slot(env, [0, 3, 1]) for _ in range(4))])
    assert data_equivalence(shown[0][:-1], shown[1][:-1], exact=True)
    assert not data_equivalence(shown[0][-1], shown[1][-1])


def test_payloads_need_the_sum_rate():
    with pytest.raises(ValueError, match="payload_bits needs objective='sum_rate'"):
        gym.make(DELAYED, payload_bits=1e4)


def test_the_pairs_own_rewards_add_up_to_the_payloads_delivered():
    env = D2DSlotsParallelEnv(V2X, payload_bits=3e5)
    env.reset(seed=1)
    assert "mean_interference" in env.observation_fields
    earned = np.zeros(4)
    while env.agents:
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, [0, 1, 2, 10], strict=True)))
        earned += list(rewards.values())
    assert set(np.round(earned * env.reward_scale, 6)) == {0, 1000}
    assert earned.sum() * env.reward_scale == pytest.approx(4000 * infos["pair_0"]["delivered_share"])


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED, V2X])
def test_a_pairs_history_follows_from_its_own_earlier_rows(env_id):
    local, history = (
        gym.make(env_id, action_mode="joint", observation=name, num_slots=22) for name in ("local", "local_history")
    )
    fields = history.unwrapped.observation_fields
    local.action_space.seed(0)
    for seed in (3, None):  # the second episode must forget the first
        actions = [local.action_space.sample() for _ in range(22)]
        rows, longer = (
            np.array([env.reset(seed=seed)[0], *(env.step(action)[0] for action in actions)])
            for env in (local, history)
        )
        np.testing.assert_array_equal(longer[..., : rows.shape[-1]], rows)
        for name in ("own_gain", "interference", "enb_gain", "last_rate"):
            first, mean = int(name == "last_rate"), 0.0
            for count, (row, long) in enumerate(zip(rows[first:], longer[first:], strict=True), 1):
                mean += (row[:, fields[name]] - mean) / min(count, 16)
                np.testing.assert_allclose(long[:, fields[f"mean_{name.removeprefix('last_')}"]], mean, atol=1e-5)
