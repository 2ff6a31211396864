"""The local search ends in a local optimum, under every objective, cap and pair state."""

import itertools

import numpy as np
import pytest

import d2d_baselines as baselines
from d2d_baselines.fixed_power.coupling import is_plain_sum_of_rates
from d2d_baselines.toolkit import improve
from d2d_gym import solve, solve_batch
from d2d_gym.toolkit import with_pair_state
from tests.baselines.problems import problems
from tests.helpers import CAPS, VARIATIONS, sample


def total(cell, assignment):
    return solve(cell, assignment).total_utility


def neighbours(choices, config):
    """Every move, swap and exchange of packages, with the pairs that move alone at every level."""
    channels, pairs = config.num_channels, np.arange(config.num_pairs)
    level, channel = np.divmod(choices, channels)
    near = [np.where(pairs == d, choice, choices) for choice, d in np.ndindex(config.num_choices, len(pairs))]
    for (d, e), (a, b) in itertools.product(itertools.combinations(pairs, 2), np.ndindex(*[config.num_levels] * 2)):
        if channel[d] != channel[e]:
            near.append(choices.copy())
            near[-1][[d, e]] = a * channels + channel[e], b * channels + channel[d]
    for a, b in itertools.combinations(range(channels), 2):
        near.append(level * channels + np.where(channel == a, b, np.where(channel == b, a, channel)))
    return near


@pytest.mark.parametrize("kicks", [0, 5])
def test_the_search_ends_where_no_small_change_helps_from_any_start(kicks):
    for seed, cell in enumerate(itertools.filterfalse(is_plain_sum_of_rates, problems(3, 6))):
        start = baselines.random(cell, seed)
        best = improve(cell, start, range(kicks))
        objective = solve(cell, best).objective
        assert start.tolist() == baselines.random(cell, seed).tolist()
        assert objective >= solve(cell, start).objective
        assert solve_batch(cell, neighbours(best, cell.config)).objective.max() <= objective + 1e-9 * abs(objective)


def test_the_search_checks_its_start_and_keeps_no_result():
    cell = sample(2, 3, power_caps_w=CAPS)
    first = improve(cell, np.array([-1, 9, 0]), range(2))
    kept = first.tolist()
    improve(sample(2, 3, 1, power_caps_w=CAPS), np.zeros(3, int), range(2))
    assert first.tolist() == kept
    assert min(kept) >= 0
    with pytest.raises(ValueError, match="start"):
        improve(cell, np.array([0, 10, 0]), range(0))


def test_a_price_on_drain_silences_the_pairs_that_pay_it():
    cell, price = sample(3, 6, objective="sum_rate", power_caps_w=CAPS), np.array([99, 0, 99, 0, 0, 0])
    choices = baselines.local_search(cell, drain_price=price)
    assert choices.tolist() == baselines.local_search(with_pair_state(cell, price=price)).tolist()
    assert solve(cell, choices).silent[price > 0].all()
    assert not solve(cell, baselines.local_search(cell)).silent[price > 0].all()
    assert solve(cell, baselines.local_search(cell, drain_price=99)).silent.all()


@pytest.mark.parametrize("baseline", [baselines.local_search, baselines.optimal])
@pytest.mark.parametrize("price", [-1, np.nan, np.inf, "1", [1, 2], [[1, 2, 3]], [0, -1, 0]])
def test_a_bad_price_is_refused(baseline, price):
    with pytest.raises((TypeError, ValueError), match="drain_price"):
        baseline(sample(2, 3), drain_price=price)


@pytest.mark.parametrize("settings", VARIATIONS)
@pytest.mark.parametrize("kicks", [0, 7])
def test_local_search_ends_where_no_small_change_helps(settings, kicks):
    for seed in range(4):
        cell = sample(5, 11, seed, **settings)
        best, pairs = baselines.local_search(cell, kicks=kicks), np.arange(11)
        near = [np.where(pairs == d, k, best) for k, d in np.ndindex(5, 11)]
        near += [np.where(pairs == d, best[e], np.where(pairs == e, best[d], best)) for d, e in np.ndindex(11, 11)]
        near += [np.where(best == a, b, np.where(best == b, a, best)) for a, b in np.ndindex(5, 5)]
        assert solve_batch(cell, near).total_utility.max() <= total(cell, best) * (1 + 1e-11)
        assert total(cell, best) >= total(cell, baselines.auction(cell))
