"""`optimal` against exhaustive search, and its bounds when a limit stops the proof."""

import itertools
import math
import os

import numpy as np
import pytest

from d2d_baselines import Optimum, _optimal, auction, optimal
from d2d_baselines.exact import solver
from d2d_baselines.exact.incumbent import Budget
from d2d_baselines.exact.partition import best_partition
from d2d_baselines.exact.pricing import Pricer
from d2d_baselines.exact.solver import Solver
from d2d_gym import Cell, solve, solve_batch
from d2d_gym.envs.ids import config_of
from tests.baselines.problems import problems
from tests.helpers import CAPS, KNOWN_SLOTS, VARIATIONS, all_assignments, exhaustive, known_cell, run_python, sample


@pytest.fixture
def unaided(monkeypatch):
    """Without local search, which would hand the solver the optimum of nearly every small cell."""
    monkeypatch.setattr(_optimal, "_FIRST_KICKS", 0)
    monkeypatch.setattr(_optimal, "_EARLY_KICKS", 0)


def assert_optimal(cell):
    best = optimal(cell)
    assert best.proven
    assert best.objective == solve(cell, best.assignment).objective == best.upper_bound
    assert best.total_utility == solve(cell, best.assignment).total_utility
    assert best.assignment.min() >= 0
    assert best.objective == pytest.approx(exhaustive(cell), rel=1e-8)


@pytest.mark.parametrize("settings", VARIATIONS)
@pytest.mark.parametrize("size", [(5, 4), (3, 7), (2, 10)])
def test_it_equals_exhaustive_search(settings, size, request):
    for seed in range(16):
        if seed == 4:
            request.getfixturevalue("unaided")
        assert_optimal(sample(*size, seed, **settings))


@pytest.mark.usefixtures("unaided")
@pytest.mark.parametrize(
    ("size", "settings"),
    [((3, 8), {}), ((2, 6), {"objective": "sum_rate", "min_cellular_rate": 2, "power_caps_w": (0.001, 0)})],
)
def test_cells_where_the_lp_bound_is_not_met(monkeypatch, size, settings):
    fractional, close_gap = [], Solver.close_gap
    monkeypatch.setattr(
        Solver, "close_gap", lambda self, duals: (fractional.append(self._cell), close_gap(self, duals))
    )
    for seed in range(1000):
        optimal(sample(*size, seed, max_d2d_distance_m=100, **settings))
        if len(fractional) == 10:
            break
    assert len(fractional) == 10
    for cell in fractional[:]:
        assert_optimal(cell)


@pytest.mark.parametrize(("size", "most_levels"), [((2, 4), 5), ((2, 5), 3), ((3, 6), 1)])
@pytest.mark.usefixtures("unaided")
def test_it_equals_exhaustive_search_for_every_objective_floor_cap_and_pair_state(size, most_levels):
    for cell in problems(*size, seed=most_levels, most_levels=most_levels):
        assert_optimal(cell)


@pytest.mark.parametrize("case", KNOWN_SLOTS["cells"])
def test_known_optima(case):
    best = optimal(known_cell(case))
    assert best.proven
    assert best.objective == pytest.approx(case["optimal_objective"], rel=1e-5)


def test_a_price_on_drain_comes_off_the_objective():
    cell, price = sample(2, 4, objective="sum_rate", power_caps_w=CAPS), np.array([0, 1, 2, 9])
    outcomes = solve_batch(cell, all_assignments(cell))
    drain = np.where(outcomes.silent, 0, (1 + outcomes.power_w[:, 2:] / 0.05) ** 1.3)
    best = optimal(cell, drain_price=price)
    assert best.objective == best.upper_bound == pytest.approx((outcomes.objective - drain @ price).max())
    assert best.total_utility == solve(cell, best.assignment).total_utility


def test_an_optimum_made_without_an_objective_has_the_total_utility():
    assert Optimum(np.zeros(1, int), 2.0, 3.0, False, False).objective == 2.0


@pytest.mark.parametrize(("pairs", "caps"), [(9, ()), (6, (0.002, 0, 0.0005))])
@pytest.mark.parametrize("seed", range(6))
def test_pricing_finds_every_package_and_bounds_what_it_leaves(pairs, caps, seed):
    cell = sample(1, pairs, seed, power_caps_w=caps)
    prices = np.random.default_rng(seed).uniform(-200, 1200, pairs)
    sending = [level for level, cap in enumerate((1, *caps)) if cap]
    rows = np.array(list(itertools.product([-1, *sending], repeat=pairs)))
    profits = solve_batch(cell, rows).objective - (rows >= 0) @ prices
    best = {tuple(np.flatnonzero(rows[i] >= 0)): profits[i] for i in np.argsort(profits)}
    pricer = Pricer(cell, Budget(None, None))
    for kept in (5, 2**pairs * 3 // 5):
        floor = np.mean(sorted(best.values())[-kept - 1 : -kept + 1])
        found = pricer.between(0, prices, floor, profits.max() + 1e-6, most=1000).columns
        assert {column.pairs: column.value - prices[list(column.pairs)].sum() for column in found} == pytest.approx(
            {package: profit for package, profit in best.items() if package and profit > floor}
        )
    assert pricer.best(0, prices, profits[0], work=math.inf, share=1).bound == pytest.approx(profits.max())
    cut_short = pricer.best(0, prices, profits[0], work=0, share=1)
    assert not cut_short.complete
    assert cut_short.bound >= profits.max() - 1e-9
    hasty = pricer.best(0, prices, profits[0], work=math.inf, share=1, haste=1)
    assert hasty.bound >= profits.max()
    assert all(c.value - prices[list(c.pairs)].sum() <= best[c.pairs] + 1e-6 for c in hasty.columns)


@pytest.mark.parametrize("limits", [{"time_limit_s": 0}, *({"work_limit": work} for work in (0, 1e3, 2e3, 5e3, 1e4))])
def test_at_a_limit_the_optimum_lies_between_the_result_and_the_bound(limits):
    cell = sample(10, 20)
    early = optimal(cell, **limits)
    assert not early.proven
    assert (
        solve(cell, auction(cell)).total_utility
        <= early.total_utility
        <= optimal(cell).total_utility
        < early.upper_bound
    )


def test_every_bound_on_the_way_to_a_proof_holds(monkeypatch):
    monkeypatch.setattr(solver, "_FIRST_PER_ROW", 0.1)  # many widths, as on a large cell
    monkeypatch.setattr(solver, "_FIRST_NODES", 1)
    cells, stages = [sample(10, 20, seed) for seed in range(8)], []
    monkeypatch.setattr(solver, "best_partition", lambda *given: (stages.append(1), best_partition(*given))[1])
    staged = [[optimal(cell, work_limit=work) for work in (2.5e4, 3.5e4, None)] for cell in cells]
    monkeypatch.undo()
    assert len(stages) > 40
    for cell, results in zip(cells, staged, strict=True):
        best = optimal(cell).objective
        assert results[-1].proven
        assert {(type(r.proven), type(r.upper_bound)) for r in results} == {(bool, float)}  # as JSON needs them
        assert all(r.objective <= best * (1 + 1e-8) and best <= r.upper_bound * (1 + 1e-8) for r in results)


@pytest.mark.parametrize("env_id", ["D2DAuctionLarge-v0", "D2DAuctionAsPrinted-v0"])
def test_hard_cells_stop_at_the_limit(env_id):
    cell = Cell.sample(config_of(env_id), 0)
    best = optimal(cell, time_limit_s=0.2)
    assert not best.proven
    assert solve(cell, auction(cell)).total_utility <= best.total_utility < best.upper_bound
    first, second = (optimal(cell, work_limit=1e5) for _ in range(2))
    assert (first.total_utility, first.upper_bound) == (second.total_utility, second.upper_bound)


def test_a_loose_tolerance_proves_nothing():
    best = optimal(sample(3, 4, tolerance_w=1e-3))
    assert (best.proven, best.bound_is_approximate) == (False, True)


@pytest.mark.parametrize("limit", [-1, math.nan, "1"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit_s"):
        optimal(sample(2, 2), limit)


_FORK = """
import os, signal, highspy, d2d_baselines, d2d_gym

problem = highspy.Highs()
problem.silent()
problem.setOptionValue("threads", 4)  # the pool that HiGHS starts by itself on a larger machine
problem.maximize(problem.addVariable(0, 1))
cells = [d2d_gym.Cell.sample(d2d_gym.Config(num_channels=10, num_pairs=20), seed) for seed in range(3)]
expected = [d2d_baselines.optimal(cell).objective for cell in cells]
if not os.fork():
    signal.alarm(30)
    os._exit([d2d_baselines.optimal(cell).objective for cell in cells] != expected)
print(os.wait()[1], d2d_baselines.optimal(cells[0]).proven)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_works_in_a_forked_child():
    assert run_python("-c", _FORK).split() == ["0", "True"]
