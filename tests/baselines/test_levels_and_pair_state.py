"""The heuristics under objectives, caps and pair state."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import d2d_baselines as baselines
from d2d_baselines.fixed_power.coupling import is_plain_sum_of_rates
from d2d_baselines.toolkit import improve
from d2d_gym import solve, solve_batch
from d2d_gym.toolkit import with_pair_state
from tests.baselines.problems import problems
from tests.helpers import CAPS, OBJECTIVES, SMALL, all_assignments, sample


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


def test_the_auctions_bids_and_gains_add_up_to_the_objective():
    for cell in problems(3, 6):
        trace = baselines.auction_trace(cell)
        gained = sum(sale.bid for sale in trace.sales) + sum(move.gain for move in trace.moves)
        assert solve(cell, [-1] * 6).objective + gained == pytest.approx(solve(cell, trace.assignment).objective)


@pytest.mark.parametrize("name", ["auction", "fixed_power_auction", "greedy", "best_response"])
def test_these_cap_nobody(name):
    for seed in range(3):
        capped, plain = (baselines.BASELINES[name](sample(4, 9, seed, power_caps_w=caps)) for caps in (CAPS, ()))
        assert capped.tolist() == plain.tolist()


def test_random_and_myopic_use_every_level():
    assert np.bincount(baselines.random(sample(2, 1000, power_caps_w=CAPS)), minlength=10).min() > 70
    cell = sample(2, 9, power_caps_w=CAPS)
    choices = baselines.myopic(cell)
    assert choices.max() >= 2
    for pair in range(9):
        rows = [[*choices[:pair], choice, *[-1] * (8 - pair)] for choice in range(10)]
        assert solve_batch(cell, rows).objective.argmax() == choices[pair]


@pytest.mark.parametrize("settings", OBJECTIVES)
def test_matching_takes_each_pairs_best_level(settings):
    cell = sample(3, 3, max_d2d_distance_m=200, **settings)
    apart = [row for row in all_assignments(cell) if len(set(row % 3)) == 3]
    assert solve(cell, baselines.matching(cell)).objective == pytest.approx(solve_batch(cell, apart).objective.max())


@pytest.mark.parametrize("mode", ["sequential", "auction", "joint"])
def test_a_policy_plays_choices(mode):
    env = gym.make(SMALL, action_mode=mode, power_caps_w=CAPS, objective="sum_rate")
    policy, (observation, info), ended = baselines.Policy("random", env), env.reset(seed=0), False
    cell = env.unwrapped.cell
    while not ended:
        observation, _, ended, _, info = env.step(policy(observation))
    assert baselines.random(cell).max() >= 8
    assert info["objective"] == pytest.approx(solve(cell, baselines.random(cell)).objective)
