"""The hindsight bound against every way to play tiny episodes, and against the references."""

import itertools

import numpy as np
import pytest

from d2d_baselines import EXTRA_SLOT_BASELINES, SLOT_BASELINES, hindsight_bound
from d2d_baselines.slots import bound as bounds
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics, Trace
from d2d_gym.toolkit import slot_settings_of
from tests.baselines.slot_play import play
from tests.helpers import BATTERY, DELAYED, V2X
from tests.own_objectives import FUNCTIONS

TINY = [
    {"num_channels": 1, "num_pairs": 2, "power_caps_w": (0.0025, 0)},
    {"num_channels": 1, "num_pairs": 2, "power_caps_w": (0.0025,)},
    {"num_channels": 2, "num_pairs": 3, "fading": "per_channel"},
    {"num_channels": 1, "num_pairs": 4},
]
AIMS = [
    {"objective": "sum_rate"},
    {"min_cellular_rate": 2},
    {"objective": "energy_efficiency", "min_cellular_rate": 4, "outage_penalty": 30},
    {"objective": "sum_rate", "fixed_power_w": 0.1},
]


def tiny_trace(settings, seed):
    return Trace.sample(Config(tolerance_w=1e-10, cell_radius_m=150, **settings), Dynamics(num_slots=3), seed)


def best_episode(trace, **dynamics):
    config = trace.config
    plans = np.array(list(itertools.product(range(config.num_choices), repeat=len(trace) * config.num_pairs)))
    envs = D2DSlotsVectorEnv(len(plans), traces=trace, action_mode="joint", observation="local", **dynamics)
    envs.reset(seed=0)
    for choices in np.split(plans, len(trace), axis=1):
        info = envs.step(choices)[4]
    return info["objective"].max()


@pytest.mark.parametrize(("seed", "case"), list(enumerate(itertools.product(TINY, AIMS))))
def test_no_way_to_play_a_tiny_episode_passes_the_bound(seed, case):
    cells, generator = tiny_trace(case[0] | case[1], seed).cells, np.random.default_rng(seed)
    pairs = cells[0].config.num_pairs
    for charge in generator.uniform(0, 4, pairs), generator.choice([0, 0.05, 1.5, np.inf], pairs):
        trace = Trace.from_cells(cells, charge)
        best = best_episode(trace, switch_cost=0.2 * (seed % 2))
        assert hindsight_bound(trace) >= best - 1e-7 * abs(best)


@pytest.mark.parametrize("size", TINY)
@pytest.mark.parametrize("seed", range(4))
def test_no_way_to_deliver_tiny_payloads_passes_the_bound(size, seed):
    rules = [{}, {"fixed_power_w": 0.1}, {"min_cellular_rate": 2}, {"cellular_ues": False}][seed]
    cells, generator = tiny_trace(size | AIMS[0] | rules, seed).cells, np.random.default_rng(seed)
    for charge in None, generator.uniform(0, 5, size["num_pairs"]):
        payloads = {"payload_bits": 3600 * generator.integers(3, 25).item(), "delivery_reward": 10 ** (1 + seed % 2)}
        best = best_episode(trace := Trace.from_cells(cells, charge), switch_cost=0.2 * (seed == 2), **payloads)
        assert hindsight_bound(trace, Dynamics(**payloads)) >= best - 1e-7 * max(abs(best), 1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_way_to_play_passes_the_bound_under_a_users_function(name):
    for seed, size in enumerate(TINY[:3]):
        rules = [{}, {"fixed_power_w": 0.1}, {"cellular_ues": False}][seed]
        cells, pairs = tiny_trace(size | rules | {"objective": FUNCTIONS[name]}, seed).cells, size["num_pairs"]
        for charge in np.random.default_rng(seed).uniform(0, 5, pairs), [0.05, np.inf, 1.5][:pairs], None:
            trace = Trace.from_cells(cells, charge)
            best, bound = (
                best_episode(trace, switch_cost=0.2 * (charge is not None and seed == 2)),
                hindsight_bound(trace),
            )
            assert bound >= best - 1e-7 * abs(best)
        assert bound == pytest.approx(best, rel=1e-6)  # with unlimited charge


def test_there_is_no_bound_over_the_episode():
    with pytest.raises(
        ValueError, match="no hindsight bound, because the bound does not support an objective over the episode"
    ):
        hindsight_bound(tiny_trace(TINY[0] | AIMS[0], 0), Dynamics(objective_over="episode"))


def test_a_payload_that_cannot_be_delivered_adds_nothing_to_the_bound(monkeypatch):
    trace, payloads = tiny_trace(TINY[0] | AIMS[0], 0), {"payload_bits": 3600 * 80}  # 27 bit/s/Hz in each slot
    best = best_episode(trace, **payloads)
    assert hindsight_bound(trace, Dynamics(**payloads)) == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr(bounds, "_MOST_PAIRS_FOR_SETS", 1)
    assert hindsight_bound(trace, Dynamics(**payloads)) > best + 200


def test_the_scheduler_of_payloads_comes_near_the_bound_and_none_passes_it():
    config, dynamics = slot_settings_of(V2X, num_slots=20, payload_bits=10_000, delivery_reward=200)
    trace = Trace.sample(config, dynamics, 2)
    reached = {name: play(name, trace, dynamics)["objective"] for name in SLOT_BASELINES | EXTRA_SLOT_BASELINES}
    assert max(reached.values()) < hindsight_bound(trace, dynamics) < 1.05 * reached["paced"]


@pytest.mark.parametrize("size", TINY)
def test_with_nothing_to_link_the_slots_the_bound_is_the_best_episode(size):
    trace = tiny_trace(size | AIMS[1], 0)
    assert hindsight_bound(trace) == pytest.approx(best_episode(trace), rel=1e-7)


def test_the_bound_is_near_the_best_episode_where_charge_is_short():
    trace = Trace.from_cells(tiny_trace(TINY[0] | AIMS[0] | {"max_d2d_distance_m": 3}, 0).cells, [1.1, 1.1])
    assert hindsight_bound(trace) < 1.05 * best_episode(trace) < 0.95 * hindsight_bound(Trace.from_cells(trace.cells))


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_no_reference_passes_the_bound_and_less_work_only_loosens_it(env_id):
    config, dynamics = slot_settings_of(env_id, num_slots=8)
    trace = Trace.sample(config, dynamics, 1)
    bound = hindsight_bound(trace)
    assert max(play(name, trace, dynamics)["objective"] for name in SLOT_BASELINES) < bound
    assert bound == hindsight_bound(trace) < hindsight_bound(trace, work_limit=0)


def test_bad_input():
    trace = tiny_trace(TINY[0], 0)
    with pytest.raises(TypeError, match=r"trace must be a d2d_gym\.Trace"):
        hindsight_bound(trace.cells)
    with pytest.raises(TypeError, match=r"dynamics must be a d2d_gym\.Dynamics"):
        hindsight_bound(trace, 1e6)
    with pytest.raises(ValueError, match="payload_bits needs objective='sum_rate'"):
        hindsight_bound(trace, Dynamics(payload_bits=1))
    with pytest.raises(ValueError, match="work_limit must be"):
        hindsight_bound(trace, work_limit=-1)
