"""The observation "local_signals": its fields against the plain model, and what a probe may and may not do."""

import gymnasium as gym
import numpy as np
import pytest

import d2d_gym
from d2d_gym import Cell, Trace
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.toolkit import BLOCKS, continuous_action
from tests import own_objectives, plain_slots
from tests.helpers import BATTERY, DELAYED, V2X

PROBES = "D2DProbes-v0"
SIGNALS = {"action_mode": "joint", "observation": "local_signals"}
SMALL = {"num_pairs": 5, "num_slots": 4, "probes": 2, "neighbours": 3, "tolerance_w": 1e-12}
CASES = {
    "charge": (BATTERY, {"num_channels": 2, "charge_range": (0.1, 0.8), "min_cellular_rate": 2}),
    "late reports and switches": (DELAYED, {"num_channels": 3}),
    "payloads": (V2X, {"num_pairs": 4, "payload_bits": 9000}),
    "over the episode": ("D2DFair-v0", {"scenario.side_m": 150}),
    "packets": ("D2DTraffic-v0", {"scenario.side_m": 150, "arrival_rate": 0.7}),
    "floors": (BATTERY, {"num_channels": 2, "objective": own_objectives.FUNCTIONS["floors"]}),
    "a silent term": (BATTERY, {"num_channels": 2, "objective": own_objectives.paid_for_silence}),
    "more lanes than a batch": (
        BATTERY,
        {"num_pairs": 70, "num_channels": 2, "num_slots": 1, "probes": 1, "fixed_power_w": 0.05},
    ),
}


def make(env_id, **settings):
    env = gym.make(env_id, **SIGNALS | SMALL | settings).unwrapped
    env.action_space.seed(0)
    return env


@pytest.mark.parametrize("case", CASES)
def test_every_field_equals_the_plain_models(case):
    env = make(CASES[case][0], **CASES[case][1])
    rows, _ = env.reset(seed=3)
    fields, cells, probes = env.observation_fields, env.trace.cells, env.dynamics.probes
    assert (rows[:, fields["echo"].start : fields["price"].stop] == -10).all()  # nobody has answered yet
    for step in range(len(cells) * (probes + 1)):
        choices, slot = env.action_space.sample(), plain_slots.Slot(env.view)
        measured = slot.measure(cells[env.slot], choices)
        rows, *_, ended, _, _ = env.step(choices)
        for name, expected in plain_slots.signal_fields(env.view, measured, env.reward_scale).items():
            np.testing.assert_allclose(rows[:, fields[name]], expected, atol=2e-5, err_msg=f"{name} in step {step}")
        assert rows[:, fields["last_choice"]].argmax(1).tolist() == choices.tolist()
        left = 0 if ended else probes - (step + 1) % (probes + 1)
        assert rows[:, fields["probes_left"]] == pytest.approx(left / (left + 1))
    assert ended


@pytest.mark.parametrize("case", ["charge", "late reports and switches", "payloads", "over the episode", "packets"])
def test_a_probe_changes_nothing_but_the_next_row(case):
    env_id, settings = CASES[case][0], CASES[case][1] | {"constant_info": True, "report_error_db": 2}
    probing, plain = make(env_id, **settings), make(env_id, **settings, observation="local_history")
    (rows, info), (history, _) = probing.reset(seed=1), plain.reset(seed=1)
    means = slice(plain.observation_fields["mean_own_gain"].start, history.shape[1])
    for _ in range(SMALL["num_slots"]):
        np.testing.assert_array_equal(rows[:, : history.shape[1]], history)
        for _ in range(SMALL["probes"]):
            rows, reward, ended, _, unchanged = probing.step(probing.action_space.sample())
            assert (reward, ended, unchanged, probing.pair_rewards.any()) == (0, False, info, False)
            np.testing.assert_array_equal(rows[:, means], history[:, means])
        choices = probing.action_space.sample()
        (rows, *results, info), (history, *expected) = probing.step(choices), plain.step(choices)
        assert [*results, info] == expected
        np.testing.assert_array_equal(probing.pair_rewards, plain.pair_rewards)


def test_no_row_shows_a_later_slot():
    env = make(DELAYED, report_delay=0)
    first, other = (Trace.sample(env.config, env.dynamics, seed) for seed in (0, 1))
    spliced = Trace.from_cells(first.cells[:2] + other.cells[2:], means=first.means[:2] + other.means[2:])
    actions = [env.action_space.sample() for _ in range(6)]
    seen = [
        [env.reset(options={"trace": x})[0], *(env.step(a)[0] for a in actions)]
        for x in (first, spliced._with(_key=first._key))
    ]
    assert [np.array_equal(*rows) for rows in zip(*seen, strict=True)] == [True] * 6 + [False]


def test_the_chance_is_uniform_and_new_for_each_seed_step_and_pair():
    envs = gym.make_vec(BATTERY, 40, **SIGNALS, probes=1)
    rows = [envs.reset(seed=0)[0], *(envs.step(np.zeros((40, 12), int))[0] for _ in range(4))]
    chances = np.array(rows)[..., envs.observation_fields["chance"]].ravel()
    assert len(set(chances)) >= len(chances) - 2
    assert np.histogram(chances, 5, (0, 1))[0] == pytest.approx(len(chances) / 5, rel=0.15)
    assert chances.max() < 1


def test_a_trace_plays_as_its_seed_does_in_every_env():
    settings = {"num_slots": 2, "probes": 1, "neighbours": 2, "report_error_db": 1.0, "arrival_rate": 2.0}
    single = gym.make(BATTERY, **SIGNALS, **settings).unwrapped
    rows = [single.reset(seed=5)[0], *(single.step(np.arange(12))[0] for _ in range(4))]
    again = [
        single.reset(seed=6, options={"trace": single.trace})[0],
        *(single.step(np.arange(12))[0] for _ in range(4)),
    ]
    np.testing.assert_array_equal(again, rows)
    smooth = gym.make(BATTERY, **SIGNALS | settings | {"action_mode": "continuous"})
    action, levels = continuous_action(single.config, np.arange(12)), single.observation_fields["echo"]
    smooth.reset(seed=5)
    np.testing.assert_allclose(smooth.step(action)[0][:, levels], rows[1][:, levels], atol=1e-6)
    pairs = D2DSlotsParallelEnv(BATTERY, observation="local_signals", **settings)
    pairs.reset(seed=5)
    for expected in rows[1:]:
        observations, rewards, *_ = pairs.step(dict(zip(pairs.agents, range(12), strict=True)))
        np.testing.assert_array_equal(list(observations.values()), expected)
        assert any(rewards.values()) == (expected[0, single.observation_fields["probes_left"]] != 0 or not pairs.agents)
        assert pairs.state() in pairs.state_space


def test_probes_has_the_drops_of_dense():
    env, dense = gym.make(PROBES).unwrapped, gym.make("D2DAuctionDense-v0").unwrapped
    env.reset(seed=7)
    cell, choices = Cell.sample(dense.config, 7), np.arange(20) % 10
    for name in BLOCKS:
        np.testing.assert_array_equal(getattr(env.cell, name), getattr(cell, name))
    steps = [env.step(choices) for _ in range(4)]
    assert [step[2] for step in steps] == [False, False, False, True]
    assert steps[-1][4]["objective"] == pytest.approx(d2d_gym.solve(cell, choices).objective, rel=1e-12)


def test_under_other_observations_the_settings_do_nothing():
    plain, other = (gym.make(BATTERY, num_slots=1, **x) for x in ({}, {"probes": 5, "neighbours": 99}))
    np.testing.assert_array_equal(plain.reset(seed=0)[0], other.reset(seed=0)[0])
    assert [plain.step(1)[1:] for _ in range(12)] == [other.step(1)[1:] for _ in range(12)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"probes": -1}, "probes must be an integer from 0 to 1000"),
        ({"probes": 1.5}, "probes must be an integer"),
        ({"probes": 1001}, "probes must be an integer from 0 to 1000"),
        ({"neighbours": 20}, "neighbours must be from 0 to num_pairs − 1, which is 19"),
        ({"num_pairs": 4000, "neighbours": 3000}, "must be at most 16,777,216"),
        ({"action_mode": "sequential"}, "action_mode='joint' or 'continuous'"),
    ],
)
def test_bad_values_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(PROBES, **settings)


def test_an_objective_that_fails_in_a_probe_leaves_the_episode_as_it_was():
    def picky(ue):
        return 1 / (ue.sharers != 3) if ue.cellular else ue.rate

    env = make(BATTERY, objective=picky, num_channels=2)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        env.step([0, 0, 0, 1, 1])
    rows = env.step([0, 0, 0, 0, 1])[0]
    env.reset(seed=0)
    np.testing.assert_array_equal(env.step([0, 0, 0, 0, 1])[0], rows)
