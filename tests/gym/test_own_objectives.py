"""A user's function as the objective: its terms, its rewards, its failures and its files."""

import math
import pickle
import random
import sys

import gymnasium as gym
import numpy as np
import pytest
import scipy.special
from gymnasium.utils.env_checker import data_equivalence

import d2d_gym
from d2d_gym import Config, Dynamics, Trace, load_cells, save_cells, solve, solve_batch
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.objectives import LogRate, QoS
from d2d_gym.toolkit import objective_of
from tests import own_objectives, plain_model
from tests.helpers import ALL_VIEWS, SLOT_VIEWS, sample
from tests.own_objectives import FUNCTIONS, PricedPower, paid_for_silence, rate

SMALL = {"num_channels": 2, "num_pairs": 4, "power_caps_w": (0.002, 0)}
RADIOS = [
    {},
    {"fixed_power_w": 0.05, "snr_gap_db": 3},
    {"cellular_ues": False},
    {"cellular_power_w": 2.0, "fading": "per_channel"},
    {"cellular_power_w": 0.01, "fixed_power_w": 0.1},
]
HARD_SLOTS = {"num_slots": 5, "charge_range": (0.2, 0.9), "switch_cost": 0.3, "report_delay": 1}


def episode(env, seed=0):
    first = env.reset(seed=seed)
    env.action_space.seed(seed)
    steps = [env.step(env.action_space.sample())]
    while not np.all(steps[-1][2]):
        steps.append(env.step(env.action_space.sample()))
    return first, steps


@pytest.mark.parametrize("name", FUNCTIONS)
def test_terms_are_the_function_of_the_plain_models_ues(name):
    for seed, radio in enumerate(RADIOS):
        cell = sample(2, 4, seed, objective=FUNCTIONS[name], power_caps_w=(0.002, 0), tolerance_w=1e-12, **radio)
        plans = np.random.default_rng(seed).integers(-1, 6, (8, 4))
        outcomes, expected = solve_batch(cell, plans), np.array([plain_model.own_terms(cell, plan) for plan in plans])
        assert outcomes.term == pytest.approx(expected, rel=1e-6, abs=1e-7)
        assert outcomes.objective == pytest.approx(expected.sum(1), rel=1e-6, abs=1e-7)
        assert np.log2(1 + outcomes.sinr / 10 ** (cell.config.snr_gap_db / 10)) == pytest.approx(outcomes.rate)


@pytest.mark.parametrize("fixed_power_w", [None, 0.1])
def test_a_cellular_power_is_fixed_and_may_pass_the_most_that_pairs_send(fixed_power_w):
    cell = sample(2, 14, cellular_power_w=40, fixed_power_w=fixed_power_w, tolerance_w=1e-12)
    outcome, (power, rates) = solve(cell, [0] * 14), plain_model.powers_and_rates(cell, [0] * 14)
    assert list(outcome.power_w[:2]) == [40, 40]
    assert (outcome.power_w, outcome.rate) == (pytest.approx(power, rel=1e-6), pytest.approx(rates, rel=1e-6))


@pytest.mark.parametrize(
    ("env_id", "view"), [*(("D2DPower-v0", x) for x in ALL_VIEWS), *(("D2DBattery-v0", x) for x in SLOT_VIEWS)], ids=str
)
def test_the_sum_rate_as_a_function_in_any_unit_plays_as_the_named_one(env_id, view):
    keywords = {"action_mode": view[0], "observation": view[1], **SMALL, **(HARD_SLOTS if "Battery" in env_id else {})}
    named, own, huge = (episode(gym.make(env_id, objective=x, **keywords))[1] for x in ("sum_rate", rate, in_millions))
    for steps in own, huge:
        for step, expected in zip(steps, named, strict=True):
            space = gym.make(env_id, **keywords).observation_space
            assert gym.spaces.flatten(space, step[0]) == pytest.approx(gym.spaces.flatten(space, expected[0]), abs=1e-5)
            assert step[1] == pytest.approx(expected[1], abs=1e-9)
    assert huge[-1][4]["objective"] == pytest.approx(1e6 * named[-1][4]["objective"])


def in_millions(ue):
    return 1e6 * ue.rate


@pytest.mark.parametrize("name", ["logarithm", "silent_term", "floors"])
@pytest.mark.parametrize("mode", ["sequential", "joint"])
def test_slots_pay_the_function_of_the_rate_that_is_left(name, mode):
    env = gym.make(
        "D2DDelayed-v0", objective=FUNCTIONS[name], action_mode=mode, **SMALL | HARD_SLOTS, tolerance_w=1e-12
    )
    env.reset(seed=2)
    core, rng = env.unwrapped, np.random.default_rng(0)
    charge, last = core.trace.charge, [-1] * 4
    for cell in core.trace.cells:
        choices = rng.integers(6, size=4)
        paid = sum(env.step(action)[1] for action in ([choices] if mode == "joint" else choices))
        terms, charge, last = plain_model.slot_terms(cell, choices, charge, last, 0.3)
        assert paid * core.reward_scale == pytest.approx(terms.sum(), abs=1e-6)
        assert core.pair_rewards * core.reward_scale == pytest.approx(terms[2:], abs=1e-6)
        assert core.outcome().term == pytest.approx(terms, abs=1e-6)


@pytest.mark.parametrize("objective", [LogRate(), own_objectives.weighted, "sum_rate"])
@pytest.mark.parametrize("mode", ["sequential", "joint"])
def test_over_the_episode_a_slot_pays_the_rise_in_the_function_of_the_mean_rates(objective, mode):
    settings = SMALL | HARD_SLOTS | {"tolerance_w": 1e-12, "objective_over": "episode", "observation": "csi"}
    env = gym.make("D2DDelayed-v0", objective=objective, action_mode=mode, **settings)
    function, info = rate if objective == "sum_rate" else objective, env.reset(seed=2)[1]

    def value(sums):
        ues = (d2d_gym.objectives.UE(x / 5, 0, 0, 0, i < 2, i - 2 * (i >= 2), 0, 0) for i, x in enumerate(sums))
        return sum(map(function, ues))

    core, rng, sums = env.unwrapped, np.random.default_rng(0), np.zeros(6)
    charge, last = core.trace.charge, [-1] * 4
    assert info["objective"] == pytest.approx(value(sums))
    for slot, cell in enumerate(core.trace.cells, 1):
        choices = rng.integers(6, size=4)
        steps = [env.step(action) for action in ([choices] if mode == "joint" else choices)]
        rates, charge, last = plain_model.slot_terms(cell.replace(objective="sum_rate"), choices, charge, last, 0.3)
        rise, sums = value(sums + rates) - value(sums), sums + rates
        assert sum(step[1] for step in steps) * core.reward_scale == pytest.approx(rise, abs=1e-6)
        assert steps[-1][4]["objective"] == pytest.approx(value(sums), abs=1e-6)
        assert steps[-1][0]["episode_rate"] == pytest.approx(sums[2:] / slot / 10, abs=1e-6)
    mbit_s = sums / 5 * 0.18
    assert steps[-1][4]["geometric_mean_mbit_s"] == pytest.approx(mbit_s.prod() ** (1 / 6))
    assert steps[-1][4]["rate_p5_mbit_s"] == pytest.approx(mbit_s.min())  # of fewer than 20


@pytest.mark.parametrize("view", SLOT_VIEWS, ids=str)
def test_over_the_episode_no_observation_shows_later_gains(view):
    config = Config(**SMALL, objective=LogRate())
    one, other = (Trace.sample(config, Dynamics(num_slots=4), seed) for seed in (0, 1))
    seen = []
    for last in one, other:
        trace = Trace.from_cells([*one.cells[:2], *last.cells[2:]], None, [*one.means[:2], *last.means[2:]])
        interface = {"action_mode": view[0], "observation": view[1], "report_delay": 1, "objective_over": "episode"}
        first, steps = episode(d2d_gym.D2DSlotsEnv(traces=trace, **interface))
        seen.append([first[0], *(step[0] for step in steps[: 3 * len(steps) // 4 - 1])])
    assert data_equivalence(*seen, exact=True)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"objective": "utility"}, "reads lifetime_h"),
        ({"objective": own_objectives.served}, "reads cellular_sinr, power_w, sinr"),
        ({"payload_bits": 100}, "needs payload_bits=None"),
        ({"objective_over": "drop"}, "objective_over"),
    ],
)
def test_what_cannot_be_over_the_episode_is_refused(settings, said):
    with pytest.raises(ValueError, match=said):
        gym.make("D2DBattery-v0", **{"objective_over": "episode"} | settings)


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda ue: math.log(ue.rate), r"<lambda> raised ValueError.*UE\(rate=0.0.*Add a floor"),
        (lambda ue: np.log(ue.rate), r"returned -inf.*Add a floor"),
        (lambda ue: ue.snr, r"no attribute 'snr', for UE\(.*\)\.$"),
        (lambda ue: None, "must return a finite number, but returned None"),
        (lambda ue: ue.rate + random.random(), "must be repeatable"),
        ("sum-rate", "Did you mean 'sum_rate'.*a function of one UE"),
        ("tests.own_objectives:nothing", "'module:name' of a function"),
    ],
)
def test_a_bad_function_is_refused_by_name(function, said):
    with pytest.raises(ValueError, match=said):
        gym.make("D2DPower-v0", objective=function)


def fails_in_a_crowd(ue):
    return ue.rate / (ue.sharers - 4) if ue.sharers == 4 else ue.rate


@pytest.mark.parametrize("make", [gym.make, lambda *x, **y: gym.make_vec(*x, num_envs=2, num_threads=2, **y)])
@pytest.mark.parametrize("settings", [{"id": "D2DPower-v0"}, {"id": "D2DDelayed-v0", "num_slots": 4}], ids=str)
def test_a_failure_leaves_the_episode_as_it_was(make, settings):
    keywords = SMALL | settings | {"objective": fails_in_a_crowd, "observation": "csi"}
    env_id = keywords.pop("id")
    env, twin = make(env_id, **keywords), make(env_id, **keywords)
    shape = env.action_space.shape
    for each in env, twin:
        each.reset(seed=0)
        for _ in range(3):
            each.step(np.zeros(shape, int))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"fails_in_a_crowd raised ZeroDivisionError.*sharers=4"):
            env.step(np.zeros(shape, int))
    assert data_equivalence(env.step(np.ones(shape, int)), twin.step(np.ones(shape, int)), exact=True)


def test_a_function_that_cannot_be_compiled_works_with_one_warning():
    def reliable(ue):
        return scipy.special.erf(ue.rate / 8)

    cell = sample(2, 4, objective=reliable, tolerance_w=1e-12)
    with pytest.warns(UserWarning, match="reliable runs in Python.*erf") as caught:
        outcomes = [solve(x, [0, 1, 1, -1]) for x in (cell, cell.replace(snr_gap_db=1))]
    assert len(caught) == 1
    assert outcomes[0].term == pytest.approx(plain_model.own_terms(cell, [0, 1, 1, -1]))


def test_a_dataclasss_fields_are_settings():
    config = gym.make("D2DQoS-v0", **{"objective.penalty": 3}).unwrapped.config
    assert config.objective == QoS(penalty=3)
    assert Config(objective="tests.own_objectives:PricedPower", **{"objective.price": 2}).objective == PricedPower(2)
    assert Config(**config.to_dict()) == pickle.loads(pickle.dumps(config)) == config
    with pytest.raises(TypeError, match="Did you mean 'penalty'"):
        config.replace(**{"objective.penalti": 1})
    with pytest.raises(ValueError, match=r"objective\.floor"):
        LogRate(floor=0)


def test_a_function_that_reads_a_changed_value_is_another_objective(monkeypatch):
    cell = sample(2, 4, objective=own_objectives.weighted)
    before = solve(cell, [0, 1, 0, 1]).term
    monkeypatch.setattr(own_objectives, "WEIGHTS", [2 * weight for weight in own_objectives.WEIGHTS])
    changed = cell.replace(objective=own_objectives.weighted)
    assert changed.config.to_dict() != cell.config.to_dict()
    assert solve(changed, [0, 1, 0, 1]).term == pytest.approx(before * [1, 1, 2, 2, 2, 2])


def test_a_file_imports_no_objective_and_says_so(tmp_path, monkeypatch):
    cell = sample(2, 4, objective=PricedPower())
    save_cells(tmp_path / "own.npz", cell)
    save_cells(tmp_path / "ours.npz", ours := cell.replace(objective=LogRate(2)))
    monkeypatch.setitem(sys.modules, "tests.own_objectives", None)  # which makes its import fail
    assert load_cells(tmp_path / "ours.npz") == [ours]
    with pytest.raises(ValueError, match=r"saved under the objective tests\.own_objectives:PricedPower"):
        gym.make("D2DAuction-v0", cells=tmp_path / "own.npz")
    monkeypatch.undo()
    env = gym.make("D2DAuction-v0", cells=tmp_path / "own.npz", objective=PricedPower())
    env.reset(seed=0)
    assert env.unwrapped.cell == cell


def test_probing_finds_what_a_function_is_like():
    found = {name: objective_of(Config(**SMALL, objective=function)) for name, function in FUNCTIONS.items()}
    assert [name for name, each in found.items() if each.rise] == []
    assert [name for name, each in found.items() if each.rate_weights is not None] == ["weights"]
    assert found["weights"].rate_weights == pytest.approx([1, 1, 1, 3, 0.5, 2])
    assert found["silent_term"].no_data[2:] == pytest.approx([2, 2.3, 2.6, 2.9])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_envs_give_each_pairs_reward_and_the_outcomes(mode):
    settings = SMALL | HARD_SLOTS | {"objective": paid_for_silence, "num_slots": 2}
    interface = {"action_mode": "joint", "observation": "local"}
    envs = gym.make_vec("D2DDelayed-v0", 2, autoreset_mode=mode, **interface, **settings)
    pairs, single = (
        D2DSlotsParallelEnv("D2DDelayed-v0", reward="own", **settings),
        gym.make("D2DDelayed-v0", **interface, **settings),
    )
    envs.reset(seed=6), pairs.reset(seed=7), single.reset(seed=7)
    assert not envs.pair_rewards.any()
    for actions in np.random.default_rng(0).integers(6, size=(2, 2, 4)):
        envs.step(actions), single.step(actions[1])
        own = pairs.step(dict(zip(pairs.agents, actions[1], strict=True)))[1]
        assert list(envs.pair_rewards[1]) == list(own.values()) == list(single.unwrapped.pair_rewards)
        for name in "rate", "sinr", "term", "objective":
            assert np.array_equal(getattr(envs.outcome(), name)[1], getattr(single.unwrapped.outcome(), name))


def test_the_one_shot_vector_env_keeps_the_outcomes_of_an_episode_that_it_reset():
    envs = gym.make_vec("D2DQoS-v0", 3, action_mode="joint", autoreset_mode="SameStep")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(50, size=(3, 20))
    envs.step(actions)
    expected = [solve(d2d_gym.Cell.sample(envs.config, seed), actions[seed]) for seed in range(3)]
    assert envs.outcome().term == pytest.approx(np.array([outcome.term for outcome in expected]))
    assert envs.outcome().objective == pytest.approx([outcome.objective for outcome in expected])


def test_qos_has_the_drops_of_urban_and_fair_holds_one_of_links():
    for ours, theirs in ("D2DQoS-v0", "D2DUrban-v0"), ("D2DFair-v0", "D2DLinks-v0"):
        one, other = gym.make(ours), gym.make(theirs)
        one.reset(seed=4), other.reset(seed=4)
        assert np.array_equal(one.unwrapped.cell.pair_to_pair, other.unwrapped.cell.pair_to_pair)
    assert np.array_equal(one.unwrapped.trace.cells[499].pair_to_pair, other.unwrapped.cell.pair_to_pair)
