"""A 95% interval holds the truth about 95% of the time, however few the episodes or the seeds."""

import numpy as np
import pytest
from scipy import stats

from d2d_bench.reports.tables import interval, plus_minus
from d2d_bench.support.estimates import Estimate, mean_of, quantile_of, ratio_of

TRIALS = 1500  # a standard error of 0.6 points


def coverage(estimate, truth):
    generator = np.random.default_rng(0)
    _, low, high = np.array([estimate(generator) for _ in range(TRIALS)]).T
    return 1 - np.mean((truth < low) | (high < truth)), np.isnan(low).mean()


@pytest.mark.parametrize("episodes", [2, 3, 8])
def test_a_mean_has_students_interval(episodes):
    values = np.random.default_rng(1).normal(size=episodes)
    assert mean_of(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize(
    ("seeds", "episodes", "seed_spread"), [(1, 3, 0), (1, 4, 0), (3, 3, 1), (3, 200, 1), (3, 200, 0.1), (5, 8, 0)]
)
def test_means_are_covered(seeds, episodes, seed_spread):
    def estimate(rng):
        return mean_of(
            rng.normal(0, seed_spread, (seeds, 1)) + rng.normal(size=episodes) + rng.normal(0, 0.3, (seeds, episodes))
        )

    covered, missing = coverage(estimate, 0)
    assert (0.93 <= covered < 0.999, missing) == (True, 0)


@pytest.mark.parametrize(("seeds", "episodes"), [(1, 3), (1, 8), (3, 50)])
def test_ratios_are_covered(seeds, episodes):
    def estimate(rng):
        gap = rng.normal(10, 1, episodes)
        return ratio_of(1 + 0.5 * gap + rng.normal(size=episodes) + rng.normal(0, seeds - 1, (seeds, 1)), gap)

    covered, missing = coverage(estimate, 0.6)
    assert 0.93 <= covered <= 0.97
    assert missing < 0.01


def test_a_quantile_is_covered_though_a_drops_rates_go_together():
    def estimate(rng):
        return quantile_of(rng.normal(0, 0.6, (1, 100, 1)) + rng.normal(0, 0.8, (1, 100, 10)), 0.05)

    covered, missing = coverage(estimate, stats.norm.ppf(0.05))
    assert (0.93 <= covered <= 0.98, missing) == (True, 0)


def test_there_is_no_interval_where_there_can_be_none():
    for estimate in (mean_of([4.0]), mean_of([[3.0], [5.0]]), ratio_of([4, 5, 3], [3, -2, 2])):
        assert estimate.value == 4
        assert np.isnan(estimate[1:]).all()
    assert np.isnan(ratio_of([1, 2], [0, 0])).all()


def test_a_margin_is_never_rounded_down():
    assert plus_minus(Estimate(0.5, 0.4999, 0.5121), ".1f", 100, "%") == "50.0% ±1.3"
    assert plus_minus(Estimate(12345.6, 12345.5, 12345.7), ".4g") == "12346 ±1"


def test_rounding_errors_make_no_interval():
    estimate = mean_of([0.3, 0.1 + 0.2, 0.3, 0.3 + 1e-15])
    assert estimate.low < estimate.high
    assert plus_minus(estimate, ".2f") == interval(estimate, ".2f") == "0.30"
