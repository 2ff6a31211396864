"""The env over slots against the known answers and the plain model, and what it lets an allocator know."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st

from d2d_gym import Cell, Config, D2DSlotsEnv, Dynamics, Trace, solve, solve_batch
from d2d_gym.toolkit import with_pair_state
from tests import plain_model as plain
from tests.helpers import (
    BATTERY,
    CAPS,
    DELAYED,
    KNOWN_SLOTS,
    OBJECTIVES,
    SLOT_VIEWS,
    blocks,
    cubic_loss,
    play_slot,
    sample,
)


def earned(env, steps):
    return sum(step[1] for step in steps) * env.reward_scale


def snr(env, gains):
    return np.log10(gains * 0.05 / plain.noise_w(env.config)) / 4


@pytest.mark.parametrize(("action_mode", "observation"), SLOT_VIEWS)
@pytest.mark.parametrize("delay", [0, 2])
def test_the_known_trace(action_mode, observation, delay):
    case = KNOWN_SLOTS["trace"]
    cells = [Cell.from_gains(**gains, config=Config(**case["config"])) for gains in case["slots"]]
    keywords = {"action_mode": action_mode, "observation": observation, "switch_cost": case["switch_cost"]}
    env = gym.make(BATTERY, num_channels=2, num_pairs=3, report_delay=delay, **keywords).unwrapped
    env.reset(options={"trace": Trace.from_cells(cells, case["charge"])})
    slots = [play_slot(env, choices) for choices in case["choices"]]
    assert [earned(env, steps) for steps in slots] == pytest.approx(case["slot_objectives"], rel=1e-5)
    assert env.charge == pytest.approx(case["charge_left"], rel=1e-5)
    assert [steps[-1][2] for steps in slots] == [False] * 4 + [True]
    assert slots[-1][-1][4]["objective"] == pytest.approx(sum(case["slot_objectives"]), rel=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(OBJECTIVES), st.sampled_from(SLOT_VIEWS), st.integers(0, 5))
def test_episodes_match_the_plain_model(seed, objective, view, delay):
    keywords = {"num_slots": 4, "charge_range": (0, 2), "switch_cost": 0.3, "report_delay": delay, **objective}
    env = D2DSlotsEnv(
        num_channels=2, num_pairs=3, action_mode=view[0], observation=view[1], tolerance_w=1e-12, **keywords
    )
    env.reset(seed=seed)
    generator, charge, last = np.random.default_rng(seed), env.trace.charge, [-1] * 3
    for cell in env.trace.cells:
        choices = generator.integers(env.config.num_choices, size=3)
        expected, charge, last = plain.play_slot(cell, choices, charge, last, 0.3)
        assert earned(env, play_slot(env, choices)) == pytest.approx(expected, rel=1e-5) == env.outcome().objective
        assert env.charge == pytest.approx(charge, abs=1e-5)
        assert env.view.last_channel.tolist() == last


@pytest.mark.parametrize("model", [{}, {"shadowing_db": 6}, {"path_loss": cubic_loss}, *OBJECTIVES])
def test_one_slot_with_unlimited_charge_is_the_one_shot_env(model):
    size = {"num_channels": 3, "num_pairs": 4, "observation": "full", **model}
    static, env = gym.make("D2DAuction-v0", **size).unwrapped, D2DSlotsEnv(num_slots=1, **size)
    (seen, idle), (ours, _) = static.reset(seed=5), env.reset(seed=5)
    for choice in (2, env.config.num_choices - 1, 2):
        for name, field in seen.items():
            np.testing.assert_allclose(ours[name], field, atol=1e-6)
        (seen, reward, *_), (ours, our_reward, *_) = static.step(choice), env.step(choice)
        assert our_reward == pytest.approx(reward)
    last, our_last = static.step(0), env.step(0)
    assert our_last[1] == pytest.approx(last[1] + idle["objective"] / env.reward_scale)
    for name in ("objective", "total_utility", "sum_rate", "total_power_w", "outage_share", "silent_share"):
        assert our_last[4][name] == pytest.approx(last[4][name], rel=1e-12)


@pytest.mark.parametrize(("action_mode", "observation"), SLOT_VIEWS)
@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_slot_that_is_not_reported_shows_nowhere(action_mode, observation, delay):
    """Slot 3 differs. Until it is played nothing may, and after that only what its outcome tells."""
    cells = [sample(2, 3, seed, power_caps_w=CAPS) for seed in range(9)]
    shown = []
    for third in (cells[3], cells[8]):
        trace = Trace.from_cells([*cells[:3], third, *cells[4:8]])
        env = D2DSlotsEnv(traces=trace, action_mode=action_mode, observation=observation, report_delay=delay)
        steps = [env.reset(seed=0)[:1]]
        for slot in range(3 + delay):
            view = env.view
            *early, (seen, *_) = play_slot(env, [0, 3, 1])
            told = observation.startswith("local") and slot >= 3
            steps += [
                (blocks(view.cell), blocks(view.means)),
                *(step[:2] for step in early),
                (seen[:, :2] if told else seen,),
            ]
        shown.append(steps)
    assert data_equivalence(shown[0][:-1], shown[1][:-1], exact=True)
    assert not data_equivalence(shown[0][-1], shown[1][-1])


def test_the_dict_observation_and_the_view():
    env = gym.make(BATTERY, observation="full", report_delay=2, switch_cost=0.2, num_slots=5, shadowing_db=4).unwrapped
    env.reset(seed=3)
    for _ in range(3):
        play_slot(env, np.arange(12) + 8)
    seen, view, trace = env.step(5)[0], env.view, env.trace
    assert (view.cell, view.means, view.age, view.slot, view.slots_left) == (trace.cells[1], trace.means[1], 2, 3, 2)
    assert 0 in view.charge
    in_slot = with_pair_state(view.cell, charge=view.charge, last_channel=view.last_channel, switch_cost=0.2)
    tries = np.where(np.arange(12) == 1, np.arange(20)[:, None], env.assignment)
    bids = (solve_batch(in_slot, tries).objective - solve(in_slot, env.assignment).objective) / 10
    np.testing.assert_allclose(seen["bids"][:, 1], bids, atol=1e-6)
    expected = {name: snr(env, block) for name, block in blocks(view.cell).items()}
    expected |= {f"mean_{name}": snr(env, block) for name, block in blocks(view.means).items()}
    expected |= {"last_channel": view.last_channel == np.arange(4)[:, None], "next_pair": np.arange(12) == 1}
    expected |= {"charge": view.charge / 5, "pace": view.charge / (view.charge + 2), "slots_left": [0.4]}
    for name, value in expected.items():
        np.testing.assert_allclose(seen[name], value, atol=1e-6, err_msg=name)


def test_the_flat_observation():
    flat, full = (gym.make(BATTERY, observation=name).unwrapped for name in ("channels", "full"))
    for env in (flat, full):
        env.reset(seed=0)
        play_slot(env, [2] * 12)
    row, seen = flat.step(1)[0], full.step(1)[0]
    np.testing.assert_allclose(row[:20], seen["bids"][:, 1])
    np.testing.assert_allclose(row[80:100], seen["bid_pair_power"][:, 1])
    own = [*[seen["pair_to_pair"][1, 1]] * 4, 0, 0, 1, 0, seen["mean_pair_to_pair"][1, 1]]
    np.testing.assert_allclose(row[100:], [*own, seen["pace"][1], seen["pace"].mean(), 11 / 12, 0.98], atol=1e-6)


def test_the_local_observation():
    env = gym.make(DELAYED, action_mode="joint", observation="local", charge_range=(1, 1)).unwrapped
    env.reset(seed=1)
    choices = np.arange(12) % 3
    row = [env.step(choices)[0] for _ in range(2)][-1][4]
    cell, outcome, charge = env.trace.cells[1], env.outcome(), env.charge[4]
    heard = [
        outcome.power_w[k] * cell.cellular_to_pair[k, 4]
        + sum(outcome.power_w[4 + d] * cell.pair_to_pair[k, d, 4] for d in np.flatnonzero(choices == k) if d != 4)
        for k in range(4)
    ]
    gains = [snr(env, cell.pair_to_pair[:, 4, 4]), np.log10(1 + np.array(heard) / plain.noise_w(env.config)) / 4]
    rest = [0, 1, 0, 0, outcome.rate[8] / 10, charge / 50, charge / (charge + 48), 0.96]
    np.testing.assert_allclose(row, np.concatenate([*gains, snr(env, cell.pair_to_enb[:, 4]), rest]), atol=1e-6)


def test_the_episodes_metrics():
    cell = sample(2, 3, objective="sum_rate", power_caps_w=(0,), min_cellular_rate=1e3, outage_penalty=0)
    env = D2DSlotsEnv(traces=Trace.from_cells([cell] * 2, [0, 100, 60]), action_mode="joint", switch_cost=0.5)
    env.reset()
    info = [env.step(choices) for choices in ([0, 0, 2], [0, 1, 2])][-1][4]
    first, second = solve(cell, [-1, 0, -1]), solve(cell, [-1, 1, -1])
    assert info["d2d_data_bits"] == pytest.approx((first.rate[3] + second.rate[3] / 2) * 180e3 * 0.02)
    assert info["data_bits"] == pytest.approx(info["objective"] * 3600) == info["sum_rate"] * 7200
    assert [info[name] for name in ("switches", "outage_share", "silent_share")] == [1, 1, 4 / 6]
    assert info["charge_unused"] == pytest.approx(env.charge.sum() / 160)


def test_a_trace_without_means_gets_the_running_mean_of_its_reports():
    cells = [sample(4, 12, seed) for seed in range(4)]
    env = gym.make(DELAYED, action_mode="joint").unwrapped
    env.reset(options={"trace": Trace.from_cells(cells)})
    for _ in range(3):
        env.step([0] * 12)
    np.testing.assert_allclose(env.view.means.pair_to_pair[2], np.mean([cell.pair_to_pair for cell in cells[:3]], 0))
    assert env.step([0] * 12)[2]


@pytest.mark.parametrize("model", [{}, {"path_loss": cubic_loss, "shadowing_db": 5}])
def test_a_sampled_trace_plays_as_its_seed_does(model):
    env = gym.make(BATTERY, num_slots=4, action_mode="joint", report_delay=1, **model).unwrapped
    env.reset(seed=8)
    drawn = [env.reset(), *(env.step(np.arange(12)) for _ in range(4))]
    assert env.trace == Trace.sample(env.config, env.dynamics, 8, episode=1)
    given = [env.reset(options={"trace": env.trace}), *(env.step(np.arange(12)) for _ in range(4))]
    assert data_equivalence(drawn, given, exact=True)


def test_episodes_come_from_a_set_of_traces_of_any_length():
    traces = [Trace.from_cells([sample(2, 3)] * length) for length in (1, 2, 3)]
    env, lengths = gym.make(BATTERY, traces=traces).unwrapped, set()
    for seed in range(12):
        env.reset(seed=seed)
        lengths.add(env.view.slots_left)
    assert (lengths, env.config.objective, env.config.num_choices) == ({1, 2, 3}, "sum_rate", 10)


def test_memory_does_not_grow_with_the_episode(monkeypatch):
    monkeypatch.setattr("d2d_gym.slots.trace.memory_limit_bytes", lambda: 8e9)
    env = gym.make(BATTERY, num_slots=10**9, action_mode="joint").unwrapped
    env.reset(seed=0)
    assert not env.step([0] * 12)[2]
    with pytest.raises(ValueError, match="num_slots must be at most"):
        _ = env.trace


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"action_mode": "auction"}, "Allowed: sequential, joint"),
        ({"observation": "local"}, "action_mode='joint'"),
        ({"num_slot": 3}, "Did you mean 'num_slots'"),
        ({"num_slots": 0}, "num_slots must be an integer from 1"),
        ({"charge_range": (2, 1)}, r"charge_range\[1\] must be .* at least 2"),
        ({"charge_range": 1}, r"None or \(low, high\)"),
        ({"switch_cost": 1.5}, "switch_cost"),
        ({"report_delay": 0.5}, "report_delay"),
        ({"report_delay": 1000, "num_pairs": 2000}, "report_delay must be at most"),
        ({"fading_correlation": 2}, "fading_correlation"),
        ({"traces": [sample(2, 2)]}, "must be a d2d_gym.Trace"),
        ({"traces": []}, "at least one trace"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(BATTERY, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"charge": [1, -1]}, r"charge\[1\] must be at least 0"),
        ({"charge": [1, np.nan]}, r"charge\[1\]"),
        ({"charge": [1]}, r"shape \(2,\)"),
        ({"means": [sample(2, 2)] * 2}, "means must have"),
        ({"means": [sample(2, 2, fading="per_channel")]}, "means must have"),
    ],
)
def test_bad_traces_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        Trace.from_cells([sample(2, 2)], **keywords)


def test_a_bad_step_or_reset_changes_nothing():
    env, twin = (gym.make(BATTERY).unwrapped for _ in range(2))
    with pytest.raises(ResetNeeded):
        _ = env.view
    for each in (env, twin):
        each.reset(seed=0)
    with pytest.raises(ValueError, match="from 0 to 19"):
        env.step(20)
    with pytest.raises(ValueError, match=r"trace\.replace\(power_caps_w"):
        env.reset(options={"trace": Trace.from_cells([sample(4, 12)])})
    with pytest.raises(TypeError, match="Allowed: trace"):
        env.reset(options={"cell": sample(4, 12)})
    assert data_equivalence(env.step(1), twin.step(1), exact=True)
    assert Dynamics(**env.dynamics.to_dict()) == env.dynamics
