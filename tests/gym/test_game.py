"""The power game against the known answers, the plain model and the paper's propositions."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

from d2d_gym import Cell, Config, ConvergenceError, D2DChannelAuctionEnv, power_trace, solve, solve_batch
from d2d_gym.cell import kernel_inputs
from d2d_gym.compiler.elementary import exp, log, log1p
from d2d_gym.compiler.jit import _compile
from d2d_gym.compiler.simd import WIDTH, load, store
from d2d_gym.kernels import lockstep
from d2d_gym.kernels import radio as radio_module
from d2d_gym.kernels.response import best_response, response_table
from tests import plain_model as plain
from tests.helpers import KNOWN, VARIATIONS, known_cell, relabel, sample

GAMES = [settings for settings in VARIATIONS if "fixed_power_w" not in settings]


@st.composite
def allocations(draw, variations=GAMES):
    channels, pairs = draw(st.integers(1, 4)), draw(st.integers(1, 7))
    cell = sample(channels, pairs, draw(st.integers(0, 2**32)), tolerance_w=1e-12, **draw(st.sampled_from(variations)))
    return cell, np.array(draw(st.lists(st.integers(0, channels - 1), min_size=pairs, max_size=pairs)))


def players(cell, assignment, channel):
    package = np.flatnonzero(assignment == channel)
    return [channel, *(cell.config.num_channels + package)], plain.gain_matrix(cell, channel, package)


def _elementwise(table, x, out):
    for at in range(0, len(x), WIDTH):
        store(out[0], at, best_response(table, load(x, at)))
        store(out[1], at, log(load(x, at)))
        store(out[2], at, log1p(load(x, at)))
        store(out[3], at, exp(log(load(x, at))))


_compiled = _compile(_elementwise, cached=False)


def elementwise(x, a=1.3):
    _compiled(response_table(a), x, out := np.empty((4, len(x))))
    return out


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case["name"])
def test_known_answers(case):
    cell = known_cell(case)
    for answer in case["answers"].values():
        assert solve(cell, answer["assignment"]).total_utility == pytest.approx(answer["total_utility"], rel=1e-5)
    outcome = solve(cell, case["answers"]["given"]["assignment"])
    for name, expected in case["outcome_of_given"].items():
        np.testing.assert_allclose(getattr(outcome, name), expected, rtol=1e-5)


def test_vector_log_and_exp_match_the_c_library():
    x = 10 ** np.concatenate([np.linspace(-290, 290, 4000), np.linspace(-2, 2, 4000)])
    _, logs, logs_of_one_plus, round_trip = elementwise(x)
    np.testing.assert_allclose(logs, np.log(x), rtol=1e-14)
    np.testing.assert_allclose(logs_of_one_plus, np.log1p(x), rtol=1e-14)
    np.testing.assert_allclose(round_trip, x, rtol=1e-12)


@pytest.mark.parametrize("a", [1 + 1e-8, 1.0001, 1.05, 1.3, 2.0, 10.0, 1e4])
def test_table_is_good_to_a_millionth_for_any_alpha(a):
    def root(x):
        def slope(log_y):
            y = math.exp(log_y)
            s = x * y
            return (1 + y) / y - a * (1 + s) * (math.log1p(s) / s)

        return math.exp(brentq(slope, -30, 1 - math.log(a - 1), xtol=1e-13))

    generator = np.random.default_rng(0)
    x = 10 ** np.concatenate([generator.uniform(-280, 280, 400), generator.uniform(-18, 8, 1600)])
    np.testing.assert_allclose(elementwise(1 / x, a)[0], list(map(root, x)), rtol=1e-6)


@given(st.floats(-9, 2), st.floats(1.02, 3), st.sampled_from([0.01, 0.2]))
def test_best_response_maximises_utility(log_gain, a, cap):
    config = Config(peukert_exponent=a, max_power_w=cap)
    gains = {"cellular_to_pair": [[0.0]], "pair_to_enb": [0.0], "pair_to_pair": [[1.0]]}
    outcome = solve(Cell.from_gains(cellular_to_enb=[10**log_gain], **gains, config=config), [0])
    alpha = 10**log_gain / plain.noise_w(config)
    best = minimize_scalar(lambda p: -plain.utility(config, p, alpha), bounds=(0, cap), options={"xatol": 1e-12})
    assert outcome.power_w[0] == pytest.approx(best.x, rel=1e-3)
    assert outcome.utility[0] >= -best.fun * (1 - 1e-10)


@given(allocations(VARIATIONS))
def test_solve_matches_the_plain_model(allocation):
    assert solve(*allocation).total_utility == pytest.approx(plain.total_utility(*allocation), rel=1e-6)


def test_a_crowded_channel_matches_the_plain_model():
    cell, assignment = sample(2, 70), np.arange(70) % 9 // 8
    assert solve(cell, assignment).total_utility == pytest.approx(plain.total_utility(cell, assignment), rel=1e-6)


@given(allocations())
def test_powers_rise_monotonically_from_zero(allocation):
    cell, assignment = allocation
    trace = power_trace(cell, assignment, assignment[0])
    assert not trace[0].any()
    assert np.diff(trace, axis=0).min() >= -1e-15
    np.testing.assert_array_equal(trace[-1], solve(*allocation).power_w[players(*allocation, assignment[0])[0]])


@given(allocations())
def test_nobody_gains_by_deviating(allocation):
    cell, assignment = allocation
    outcome, (ues, gains) = solve(*allocation), players(*allocation, assignment[0])
    for ue, alpha in zip(ues, plain.alphas(cell.config, gains, outcome.power_w[ues]), strict=True):
        tries = [*np.geomspace(1e-6, 1, 50), *outcome.power_w[ue] * np.array([0.999, 1.001])]
        best = max(plain.utility(cell.config, min(p, cell.config.max_power_w), alpha) for p in tries)
        assert best <= outcome.utility[ue] * (1 + 1e-9)


@given(allocations(), st.integers(0, 99))
def test_other_starting_points_reach_the_same_equilibrium(allocation, seed):
    cell, assignment = allocation
    ues, _ = players(*allocation, assignment[0])
    expected = solve(*allocation).power_w[ues]
    links, radio, games = kernel_inputs(cell)
    games.players[: len(ues), 0] = [ues[0], *np.flatnonzero(assignment == ues[0])]
    powers = np.random.default_rng(seed).uniform(0, cell.config.max_power_w, (500, len(ues)))
    rows = lockstep.trace(links, radio, games, len(ues), powers)
    np.testing.assert_allclose(powers[rows - 1], expected, rtol=1e-7)


@given(allocations(VARIATIONS))
def test_a_newcomer_raises_no_utility(allocation):
    cell, assignment = allocation
    before, after = solve(cell, [*assignment[:-1], -1]), solve(cell, assignment)
    assert (after.utility[:-1] <= before.utility[:-1] * (1 + 1e-9)).all()
    assert (before.power_w[-1], before.rate[-1], before.utility[-1]) == (0, 0, 0)
    assert before.lifetime_h[-1] == pytest.approx(plain.lifetime_h(cell.config, 0))


@given(allocations([{}, {"extra_loss_db": 0}]), st.integers(0, 99))
def test_relabelling_changes_nothing(allocation, seed):
    cell, assignment = allocation
    generator = np.random.default_rng(seed)
    k, d = generator.permutation(cell.config.num_channels), generator.permutation(cell.config.num_pairs)
    relabelled = relabel(cell, k, d)
    expected = solve(cell, assignment).utility[[*k, *len(k) + d]]
    np.testing.assert_allclose(solve(relabelled, np.argsort(k)[assignment[d]]).utility, expected, rtol=1e-9)


def test_only_a_low_cap_binds():
    cell, assignment = sample(3, 9, max_d2d_distance_m=350), np.arange(9) % 3
    assert 0.03 < solve(cell, assignment).power_w.max() < 0.05 / 0.3
    assert solve(cell.replace(max_power_w=0.03), assignment).power_w.max() == 0.03


def test_a_game_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(radio_module, "MAX_ROUNDS", 3)
    cell = sample(1, 6, tolerance_w=1.234e-15)  # a config of its own, which no other test finds in the cache
    with pytest.raises(ConvergenceError, match="tolerance_w"):
        solve(cell, [0] * 6)
    with pytest.raises(ConvergenceError):
        power_trace(cell, [0] * 6, 0)
    with pytest.raises(ConvergenceError):
        D2DChannelAuctionEnv(config=cell.config).reset(seed=0)


def test_solve_batch_equals_solve():
    cell = sample(5, 9)
    assignments = np.random.default_rng(0).integers(-1, 5, (300, 9))
    batch = solve_batch(cell, assignments)
    for row in (0, 149, 150, 299):
        single = solve(cell, assignments[row])
        np.testing.assert_array_equal(batch.power_w[row], single.power_w)
        assert {name: value[row] for name, value in batch.metrics().items()} == pytest.approx(single.metrics())


def test_metrics_follow_from_the_ues():
    outcome = solve(sample(3, 2), [0, 2])
    metrics = outcome.metrics()
    assert metrics["sum_rate"] == pytest.approx(outcome.rate.sum())
    assert metrics["total_power_w"] == pytest.approx(outcome.power_w.sum())
    assert metrics["d2d_data_bits"] == pytest.approx(outcome.utility[3:].mean() * 180e3 * 3600)
    assert metrics["cellular_lifetime_h"] == pytest.approx(outcome.lifetime_h[:3].mean())


@pytest.mark.parametrize("assignment", [[0], [0, 3], [0, -2], [0.0, 1.0], [[0, 1]], [0, None], [[0], 1], "ab"])
def test_bad_assignments_are_refused(assignment):
    with pytest.raises((TypeError, ValueError), match="assignment"):
        solve(sample(3, 2), assignment)
