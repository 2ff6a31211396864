"""A user's function scores as plain Python would, whether or not it is compiled."""

import functools
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import Config, solve
from d2d_gym.compiler import jit
from d2d_gym.objectives import LogRate
from d2d_gym.scoring import checked_against_python, first_steps_of, objective_of, runs_in_python
from tests import plain_model
from tests.helpers import sample

THRESHOLDS = np.array([0.0, 5, 10, 20])
EFFICIENCIES = np.array([0.0, 1, 3, 6])
PRIORITIES = [0, 1, 2, 3]
CROWD = [0] * 14


def with_tables(ue):
    weights = [1.0, 2.0]
    return weights[ue.index % 2] * np.interp(ue.rate, THRESHOLDS, EFFICIENCIES) + np.sum(ue.rate >= THRESHOLDS)


def above(floor, settings, ue, *, weights):
    return settings["scale"] * weights[ue.index] * ue.rate if ue.sinr >= floor else 0.0


@pytest.mark.parametrize("function", [with_tables, functools.partial(above, 4.0, {"scale": 2}, weights=[1, 2, 3.5, 4])])
def test_tables_lists_and_partials_compile_with_no_notice(function, monkeypatch, capsys):
    solve(sample(2, 4, objective=LogRate()), [0, 1, 1, -1])  # so that the simulator itself is compiled
    monkeypatch.setattr(jit._NOTICE, "told", False)
    monkeypatch.setattr(jit._NOTICE, "forced", True)
    cell = sample(2, 4, objective=function, tolerance_w=1e-12)
    assert solve(cell, [0, 1, 1, -1]).term == pytest.approx(plain_model.own_terms(cell, [0, 1, 1, -1]))
    assert not runs_in_python(cell.config)
    assert capsys.readouterr().err == ""


def test_an_integer_division_by_zero_raises():
    with pytest.raises(ValueError, match=r"raised ZeroDivisionError.*sharers=14"):
        solve(sample(2, 14, objective=lambda ue: ue.rate * (100 // (14 - ue.sharers))), CROWD)


def test_every_silent_term_is_checked():
    def blocking_costs(ue):
        return -(2 ** -PRIORITIES[ue.index]) if ue.power_w == 0 and ue.index == 3 else ue.rate

    with pytest.warns(UserWarning, match=r"compiled form gives -?0.0 where Python gives -0.125"):
        outcome = solve(sample(2, 4, objective=blocking_costs), [-1] * 4)
    assert list(outcome.term[2:]) == [0, 0, 0, -0.125]


def wrong_at(power_w):
    """Return a function whose compiled form is wrong for a crowd at one power, which probing never tries."""
    return lambda ue: ue.rate + (2**-ue.sharers * 2.0**14 if ue.power_w == power_w and ue.sharers == 14 else 0)


def crowded(power_w):
    """Return settings under which the choice 2 puts all pairs on one channel at that power."""
    return {"num_channels": 2, "num_pairs": 14, "objective": wrong_at(power_w), "power_caps_w": (power_w,)}


def test_a_checked_score_is_pythons_and_so_are_all_later_ones():
    cell = sample(2, 14, objective=wrong_at(1e-6), power_caps_w=(1e-6,))
    address, unchecked = objective_of(cell.config).address, solve(cell, [2] * 14)
    assert not runs_in_python(cell.config)
    with pytest.warns(UserWarning, match="compiled form gives.*sharers=14"), checked_against_python(cell.config):
        checked = solve(cell, [2] * 14)
    assert checked.objective == solve(cell, [2] * 14).objective == pytest.approx(unchecked.rate.sum() + 14)
    assert runs_in_python(cell.config)
    assert objective_of(cell.config).address == address


def test_a_check_raises_where_only_python_does():
    cell = sample(2, 14, objective=lambda ue: max(-5.0, math.log(14 - ue.sharers)))
    with pytest.raises(ValueError, match="raised ValueError"), checked_against_python(cell.config):
        solve(cell, CROWD)
    with pytest.raises(ValueError, match="raised ValueError"), warnings.catch_warnings(action="ignore"):
        solve(cell, CROWD)


def test_an_env_checks_its_first_episodes():
    env = gym.make("D2DPower-v0", action_mode="joint", **crowded(2e-6))
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="compiled form gives"):
        info = env.step(np.full(14, 2))[4]
    assert info["objective"] == pytest.approx(env.unwrapped.outcome().rate.sum() + 14)


def test_a_large_vector_env_is_checked_at_the_end_of_its_episode_too():
    envs = gym.make_vec("D2DPower-v0", 256, num_threads=2, observation="csi", **crowded(3e-6))
    envs.reset(seed=0)
    for _ in range(12):
        envs.step(np.full(256, 2))
    assert not runs_in_python(envs.config)
    with pytest.warns(UserWarning, match="compiled form gives"):
        infos = [envs.step(np.full(256, 2))[4] for _ in range(2)]
    assert infos[-1]["objective"] == pytest.approx(envs.outcome().rate.sum(axis=1) + 14)


def test_the_check_ends_and_changes_no_episode():
    envs = gym.make_vec("D2DPower-v0", 64, objective=lambda ue: np.log2(1.5 + ue.sinr) ** 1.1, action_mode="joint")

    def rewards():
        envs.reset(seed=0)
        return list(envs.step(np.arange(64 * 20).reshape(64, 20) % 50)[1])

    assert rewards() == rewards() == rewards()
    assert first_steps_of(envs.config, 2).ues_left <= 0
    assert not runs_in_python(envs.config)


def test_our_own_objectives_are_not_checked():
    assert [first_steps_of(Config(objective=each), 2).ues_left for each in ("sum_rate", LogRate())] == [0, 0]


def with_a_product(ue):
    return math.prod([ue.rate])


def with_a_generator(ue):
    return sum(x for x in (ue.rate, 1.0))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (with_a_product, "Numba cannot compile its use of `prod`"),
        (with_a_generator, r"Numba cannot compile line \d+, `return sum\(x for"),
        (functools.cache(with_a_product), "such as a cache"),
    ],
)
def test_the_reason_for_running_in_python_is_in_the_users_words(function, reason):
    with pytest.warns(UserWarning, match=reason):
        objective_of(Config(objective=function))


def dips(ue):
    """Fall by a step at 10 dB, which the rate makes up for within 0.2 dB."""
    return ue.rate - (0.05 if ue.sinr > 10 and ue.index == 17 else 0.0)


def dips_in_python(ue):
    return math.fsum([ue.rate, -0.05 if ue.sinr > 10 else 0.0])


@pytest.mark.filterwarnings("ignore:The objective")
@pytest.mark.parametrize("function", [dips, dips_in_python])
def test_probing_finds_a_rise_of_a_fifth_of_a_decibel(function):
    config = Config(objective=function)
    assert "can rise when its SINR falls" in objective_of(config).rise
    assert runs_in_python(config) == (function is dips_in_python)


def test_fields_count_as_read_however_the_function_gets_them():
    def unpacking(ue):
        rate, _, power_w, *_ = ue
        return rate - power_w

    with warnings.catch_warnings(action="ignore"):
        assert objective_of(Config(objective=unpacking)).fields == {"rate", "power_w"}
        with pytest.raises(ValueError, match="reads power_w"):
            gym.make("D2DFair-v0", objective=unpacking)
