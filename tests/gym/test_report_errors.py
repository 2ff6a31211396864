"""`report_error_db` and `report_step_db`: what they change, and that nothing sees beneath them."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import Cell, Trace
from d2d_gym.toolkit import BLOCKS, kernel_inputs, trust_in_report
from tests.helpers import BATTERY, DELAYED, SLOT_VIEWS, play_slot


def in_db(cell):
    return 10 * np.log10(kernel_inputs(cell)[0])


def test_each_report_has_its_own_normal_error_and_keeps_it():
    env = gym.make(DELAYED, action_mode="joint", observation="local", report_error_db=3, report_delay=1).unwrapped
    env.reset(seed=0)
    views = [env.view, *(env.step(np.arange(12) % 4) and env.view for _ in range(30))]
    assert views[0].cell == views[1].cell  # the first slot is reported twice
    errors = np.array([in_db(view.cell) - in_db(cell) for view, cell in zip(views[1:], env.trace.cells, strict=False)])
    assert (errors.mean(), errors.std()) == pytest.approx((0, 3), abs=0.06)
    assert np.mean(abs(errors) > 6) == pytest.approx(0.0455, abs=0.005)
    assert abs(np.corrcoef(errors[1:].ravel(), errors[:-1].ravel())[0, 1]) < 0.03
    assert [view.means for view in views[1:]] == env.trace.means[:30]


def test_measured_levels_have_the_error_and_outcomes_do_not():
    settings = {
        "action_mode": "joint",
        "observation": "local_signals",
        "probes": 1,
        "num_pairs": 30,
        "charge_range": None,
    }
    exact, noisy = (gym.make(BATTERY, **settings, report_error_db=db).unwrapped for db in (0, 2))
    exact.reset(seed=0), noisy.reset(seed=0)
    steps = [[env.step(np.arange(30) % 4) for env in (exact, noisy)] for _ in range(40)]
    assert all(one[1:] == other[1:] for one, other in steps)
    errors_db = 40 * np.array([other[0] - one[0] for one, other in steps])
    levels = [errors_db[..., exact.observation_fields[name]].ravel() for name in ("interference", "echo", "price")]
    assert np.std(levels, axis=1) == pytest.approx(2, abs=0.08)
    assert np.corrcoef(levels) == pytest.approx(np.eye(3), abs=0.05)


def test_levels_are_rounded_and_a_gain_of_0_stays_0():
    env = gym.make(
        "D2DFair-v0", action_mode="joint", observation="local", report_error_db=1, report_step_db=2
    ).unwrapped
    env.reset(seed=0)
    heard_db = 40 * env.step(np.zeros(50, int))[0][:, env.observation_fields["interference"]]
    for level_db in heard_db, 10 * np.log10(env.cell.pair_to_pair):
        np.testing.assert_allclose(level_db, 2 * np.rint(level_db / 2), atol=1e-4)
    assert not env.cell.pair_to_enb.any()


@pytest.mark.parametrize(("action_mode", "observation"), SLOT_VIEWS)
def test_nothing_sees_beneath_the_error(action_mode, observation):
    """Two traces with the same reports look the same until an outcome differs, also where they have no means."""
    settings = {"action_mode": action_mode, "observation": observation, "report_step_db": 10, "neighbours": 2}
    env = gym.make(DELAYED, **settings, num_slots=1, report_delay=0).unwrapped
    env.reset(seed=0)
    seen = []
    for factor in 1.0, 1.5:  # the pairs' gains move within their steps; the cellular UEs are heard as they truly are
        gains = {name: getattr(env.cell, name) * (factor if name.startswith("pair") else 1) for name in BLOCKS}
        trace = Trace.from_cells([Cell.from_gains(**gains, config=env.config)])
        other = gym.make(DELAYED, **settings, traces=trace, report_delay=0).unwrapped
        first = other.reset(seed=0)[0]
        shown = [first, kernel_inputs(other.view.cell)[0], kernel_inputs(other.view.means)[0]]
        steps = play_slot(other, np.arange(12) % 4)
        seen.append(([*shown, *(step[:2] for step in steps[:-1])], steps[-1][4]["objective"]))
    np.testing.assert_equal(seen[0][0], seen[1][0])
    assert seen[0][1] != seen[1][1]


def test_a_noisy_report_is_trusted_less_as_a_late_one_is():
    env = gym.make(DELAYED).unwrapped
    config, dynamics = env.config, env.dynamics
    assert trust_in_report(config, dynamics, 0) == 1
    assert trust_in_report(config, dynamics, 2) == pytest.approx(dynamics.correlation**4)
    fading_db = 10 * np.log10(np.random.default_rng(0).exponential(size=200_000))
    slope = np.polyfit(fading_db + 4 * np.random.default_rng(1).normal(size=200_000), fading_db, 1)[0]
    assert trust_in_report(config, dynamics.replace(report_error_db=4), 0) == pytest.approx(slope, abs=0.01)
    assert trust_in_report(config.replace(fading="none"), dynamics.replace(report_step_db=1), 0) == 0
