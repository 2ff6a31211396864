"""Queues, delays and their rewards, against a plain model that keeps a list of packets."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import scipy.io
import scipy.stats

import d2d_gym
from d2d_gym import Dynamics, Trace
from tests import plain_slots
from tests.helpers import BATTERY, SLOT_VIEWS, play_slot

TRAFFIC = "D2DTraffic-v0"
LOCAL = {"action_mode": "joint", "observation": "local"}
BUSY = {
    "num_channels": 2,
    "num_pairs": 4,
    "num_slots": 12,
    "arrival_rate": 0.8,
    "delay_cost": 0.5,
    "tolerance_w": 1e-12,
}


def own_trace(arrivals, slots=3, pairs=2):
    return Trace.from_gains(pair_to_pair=np.tile(1e-9 * np.eye(pairs), (slots, 1, 1)), arrivals=arrivals)


def assert_plays_as_the_plain_model(env, seed):
    env.action_space.seed(seed)
    seen, _ = env.reset(seed=seed)
    config, dynamics, trace = env.config, env.dynamics, env.trace
    plan = np.random.default_rng(seed).integers(config.num_choices, size=(len(trace), config.num_pairs))
    slots, delays, delivered = plain_slots.play_packets(trace, dynamics, plan)
    for choices, (bits, waits, terms) in zip(plan, slots, strict=True):
        np.testing.assert_allclose(env.view.backlog_bits, bits, rtol=1e-6)
        for name, amounts in ("backlog", np.divide(bits, dynamics.packet_bits)), ("waited", waits):
            shown = np.ravel(seen[name] if isinstance(seen, dict) else seen[..., env.observation_fields[name]])
            np.testing.assert_allclose(shown, np.log1p(amounts)[: len(shown)], atol=1e-5)
        for _ in range(dynamics.probes if env.observation == "local_signals" else 0):
            env.step(env.action_space.sample())
        steps = play_slot(env, choices)
        seen, info = steps[-1][0], steps[-1][4]
        assert sum(step[1] for step in steps) * env.reward_scale == pytest.approx(terms.sum(), abs=1e-5)
        np.testing.assert_allclose(env.pair_rewards * env.reward_scale, terms[config.num_channels :])
    slot_ms = 1e3 * dynamics.slot_s
    assert len(delays) == trace.arrivals.sum()
    assert info["objective"] == pytest.approx(sum(terms.sum() for _, _, terms in slots), abs=1e-4)
    assert info["mean_delay_ms"] == pytest.approx(slot_ms * np.mean(delays))
    assert info["delay_p95_ms"] == pytest.approx(slot_ms * np.percentile(delays, 95, method="inverted_cdf"))
    assert info["delivered_share"] == pytest.approx(delivered / len(delays))
    assert 0 < delivered < len(delays)
    return info, delays


@pytest.mark.parametrize(("action_mode", "observation"), SLOT_VIEWS)
def test_queues_with_charge_switches_late_reports_and_probes(action_mode, observation):
    others = {"switch_cost": 0.3, "report_delay": 1, "report_error_db": 3, "probes": 1}
    env = gym.make(BATTERY, action_mode=action_mode, observation=observation, **BUSY, **others).unwrapped
    for seed in range(2):
        assert_plays_as_the_plain_model(env, seed)


def test_waits_longer_than_the_first_room_lose_no_packet():
    env = gym.make(TRAFFIC, **LOCAL, num_pairs=3, num_slots=300, arrival_rate=1.5).unwrapped
    for seed in range(2):
        _, delays = assert_plays_as_the_plain_model(env, seed)
        assert max(delays) > 128


def test_every_bit_that_arrived_was_sent_or_still_waits():
    envs = gym.make_vec(TRAFFIC, 3, **LOCAL, num_pairs=8, num_slots=150, arrival_rate=0.6)
    envs.reset(seed=0)
    for _ in range(150):
        *_, infos = envs.step(np.zeros((3, 8), int))
    arrived = [Trace.sample(envs.config, envs.dynamics, seed).arrivals.sum() * 40_000 for seed in range(3)]
    assert infos["d2d_data_bits"] + [view.backlog_bits.sum() for view in envs.views] == pytest.approx(arrived)


@pytest.mark.parametrize("mean", [0.05, 3.0, 40.0])
def test_arrivals_are_poisson(mean):
    config = gym.make(TRAFFIC).unwrapped.config
    counts = Trace.sample(config, Dynamics(num_slots=2000, arrival_rate=mean), 0).arrivals.ravel()
    values = np.arange(counts.max() + 1)
    np.testing.assert_allclose(np.bincount(counts) / counts.size, scipy.stats.poisson.pmf(values, mean), atol=0.004)
    assert abs(np.corrcoef(counts[:-50], counts[50:])[0, 1]) < 0.01  # from slot to slot


@pytest.mark.parametrize("observation", ["full", "local_signals"])
def test_no_policy_sees_a_later_arrival(observation):
    seen = []
    for last in 0, 7:
        trace = own_trace([[1, 0], [0, 2], [last, 0]])
        env = gym.make(TRAFFIC, action_mode="joint", observation=observation, traces=trace, probes=0).unwrapped
        rows = [env.reset(seed=0)[0], env.step([0, 0])[0], env.step([0, 0])[0]]
        seen.append([gym.spaces.flatten(env.observation_space, each) for each in rows])
    assert [np.array_equal(*rows) for rows in zip(*seen, strict=True)] == [True, True, False]


def test_memory_does_not_grow_with_the_episode():
    def peak_bytes(slots):
        tracemalloc.start()
        env = gym.make(TRAFFIC, **LOCAL, num_pairs=6, num_slots=100 * slots)
        env.reset(seed=0)
        for _ in range(slots):
            env.step(np.zeros(6, int))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(500)  # it loads the kernels
    assert peak_bytes(5000) < 1.2 * peak_bytes(500)


def test_own_arrivals_turn_packets_on_and_are_saved(tmp_path):
    arrivals = [[1, 0], [0, 2], [3, 0]]
    d2d_gym.save_traces(tmp_path / "saved.npz", trace := own_trace(arrivals))
    gains = {"pair_to_pair": [cell.pair_to_pair for cell in trace.cells], "axes": "slot,tx,rx"}
    np.savez(tmp_path / "own.npz", **gains, arrivals=arrivals)
    scipy.io.savemat(tmp_path / "own.mat", gains | {"arrivals": np.array(arrivals, float)})
    for name in "saved.npz", "own.npz", "own.mat":
        env = gym.make("D2DFair-v0", objective="sum_rate", objective_over="slot", traces=tmp_path / name).unwrapped
        env.reset(seed=0)
        assert env.trace.arrivals.tolist() == arrivals
        assert env.view.backlog_bits.tolist() == [12_000, 0]
    assert d2d_gym.load_traces(tmp_path / "saved.npz") == [trace] != [own_trace(None)]


def test_a_scenario_brings_arrivals():
    def bursts(config, dynamics, rng):
        return own_trace(np.full((3, 2), 4))

    env = gym.make(TRAFFIC, scenario=bursts, num_pairs=2, num_slots=3).unwrapped
    env.reset(seed=0)
    assert env.view.backlog_bits.tolist() == [160_000] * 2
    with pytest.raises(ValueError, match="arrival_rate is None"):
        gym.make(TRAFFIC, scenario=bursts, num_pairs=2, num_slots=3, arrival_rate=None).reset(seed=0)


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        ([[0, -1]] * 3, r"arrivals\[0, 1\] must be a whole number of packets from 0"),
        ([[0.5, 0]] * 3, r"arrivals\[0, 0\] must be a whole number"),
        ([[np.nan, 0]] * 3, "must be a whole number"),
        ([[0, 0, 0]] * 2, r"shape \(slots, pairs\), \(3, 2\), got \(2, 3\)"),
        ([["1", "2"]] * 3, "arrivals must hold real numbers"),
    ],
)
def test_bad_arrivals_are_refused(arrivals, message):
    with pytest.raises((TypeError, ValueError), match=message):
        own_trace(arrivals)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"arrival_rate": -1}, "arrival_rate must be a finite number of at least 0"),
        ({"packet_bits": 0}, "packet_bits must be"),
        ({"objective": "utility"}, "arrival_rate needs objective='sum_rate'"),
        ({"payload_bits": 100}, "arrival_rate=0.05 needs payload_bits=None"),
        ({"objective_over": "episode"}, "arrival_rate=0.05 needs objective_over='slot'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(TRAFFIC, **settings)
