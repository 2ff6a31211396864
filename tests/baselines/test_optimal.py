import itertools
import math

import numpy as np
import pytest

from d2d_baselines import _optimal, auction, optimal
from d2d_baselines.exact.budget import Budget
from d2d_baselines.exact.pricing import Pricer
from d2d_gym import Cell, solve, solve_batch
from d2d_gym.envs.registration import config_of
from tests.helpers import VARIATIONS, exhaustive, sample


@pytest.fixture
def unaided(monkeypatch):
    """Without local search, which would hand the solver the optimum of nearly every small cell."""
    monkeypatch.setattr(_optimal, "_FIRST_KICKS", 0)


def assert_optimal(cell):
    best = optimal(cell)
    assert best.proven
    assert best.total_utility == solve(cell, best.assignment).total_utility == best.upper_bound
    assert best.total_utility == pytest.approx(exhaustive(cell), rel=1e-8)


@pytest.mark.parametrize("settings", VARIATIONS)
@pytest.mark.parametrize("size", [(5, 4), (3, 7), (2, 10)])
def test_it_equals_exhaustive_search(settings, size, request):
    for seed in range(16):
        if seed == 4:
            request.getfixturevalue("unaided")
        assert_optimal(sample(*size, seed, **settings))


@pytest.mark.usefixtures("unaided")
def test_cells_where_the_lp_bound_is_not_met(monkeypatch):
    fractional, close_gap = [], _optimal._Search.close_gap
    monkeypatch.setattr(
        _optimal._Search, "close_gap", lambda self, duals: (fractional.append(self._cell), close_gap(self, duals))
    )
    for seed in range(400):
        optimal(sample(3, 8, seed, max_d2d_distance_m=100))
    assert len(fractional) >= 10
    for cell in fractional[:]:
        assert_optimal(cell)


@pytest.mark.parametrize("seed", range(6))
def test_pricing_finds_every_package_and_bounds_what_it_leaves(seed):
    cell = sample(1, 9, seed)
    prices = np.random.default_rng(seed).uniform(-200, 1200, 9)
    members = np.array(list(itertools.product([False, True], repeat=9))[1:])
    profits = solve_batch(cell, members - 1).total_utility - members @ prices
    floor, pricer = np.sort(profits)[-300:-298].mean(), Pricer(cell, Budget(None, None))
    found = pricer.search(0, prices, floor, work=math.inf, share=1, collect=1000)
    assert {column.package for column in found.columns} == {
        tuple(np.flatnonzero(row)) for row in members[profits > floor]
    }
    assert pricer.search(0, prices, floor, work=math.inf, share=1).bound == pytest.approx(profits.max())
    cut_short = pricer.search(0, prices, floor, work=1, share=1)
    assert not cut_short.complete
    assert cut_short.bound >= profits.max()


@pytest.mark.parametrize("limits", [{"time_limit_s": 0}, *({"work_limit": work} for work in (0, 2e3, 5e3, 1e4, 2e4))])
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
