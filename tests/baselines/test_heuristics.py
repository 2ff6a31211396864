"""The one-shot heuristics: the auctions, greedy, myopic, random, matching and best response."""

import contextlib
import itertools

import gymnasium as gym
import numpy as np
import pytest

import d2d_baselines as baselines
from d2d_gym import Cell, solve, solve_batch
from tests import plain_model as plain
from tests.baselines.problems import problems
from tests.helpers import CAPS, KNOWN, OBJECTIVES, SMALL, VARIATIONS, all_assignments, blocks, known_cell, sample


def total(cell, assignment):
    return solve(cell, assignment).total_utility


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case["name"])
def test_known_answers(case):
    for name in {"auction", "greedy", "optimal"} & set(case["answers"]):
        assert baselines.BASELINES[name](known_cell(case)).tolist() == case["answers"][name]["assignment"]


@pytest.mark.parametrize("settings", VARIATIONS)
@pytest.mark.parametrize("early_stop", [False, True])
def test_the_auction_matches_the_plain_one(settings, early_stop):
    for seed in range(5):
        cell = sample(4, 8, seed, **settings)
        assert baselines.auction(cell, early_stop=early_stop).tolist() == plain.auction(cell, early_stop)


def test_the_trace_replays_to_the_result():
    moves = stopped_early = 0
    for seed in range(20):
        cell = sample(5, 15, seed)
        trace, assignment = baselines.auction_trace(cell), np.full(15, -1)
        steps = [(s.pair, -1, s.channel, s.bid) for s in trace.sales] + trace.moves
        for pair, old, new, gain in steps:
            before = total(cell, assignment)
            assert assignment[pair] == old
            assignment[pair] = new
            assert total(cell, assignment) - before == pytest.approx(gain, abs=1e-8)
        assert assignment.tolist() == trace.assignment.tolist() == baselines.auction(cell).tolist()
        moves += len(trace.moves)
        stopped_early += len(baselines.auction_trace(cell, early_stop=True).moves)
    assert moves > stopped_early


def test_ties_go_to_the_lowest_channel_and_then_the_lowest_pair():
    cell = Cell.from_gains(**{name: np.full_like(block, 1e-6) for name, block in blocks(sample(3, 2)).items()})
    assert baselines.auction_trace(cell).sales[0][:2] == (0, 0)
    assert baselines.greedy(cell).tolist() == [0, 1]
    assert baselines.myopic(cell)[0] == 0


def test_myopic_takes_the_highest_bid():
    cell = sample(4, 9)
    assignment = baselines.myopic(cell)
    for pair in range(9):
        totals = [total(cell, [*assignment[:pair], channel, *[-1] * (8 - pair)]) for channel in range(4)]
        assert np.argmax(totals) == assignment[pair]


def test_random_is_uniform_and_seeded():
    cell = sample(4, 2000)
    assert np.bincount(baselines.random(cell)).min() > 440
    assert baselines.random(cell).tolist() == baselines.random(cell).tolist()
    assert (
        baselines.random(cell, 1).tolist() == baselines.random(cell, 1).tolist() != baselines.random(cell, 2).tolist()
    )


@pytest.mark.parametrize("settings", VARIATIONS)
def test_matching_is_the_best_with_one_pair_a_channel(settings):
    cell = sample(5, 4, **settings)
    apart = [row for row in all_assignments(cell) if len(set(row)) == 4]
    assert total(cell, baselines.matching(cell)) == solve_batch(cell, apart).total_utility.max()


def test_matching_refuses_more_pairs_than_channels():
    with pytest.raises(ValueError, match="num_pairs ≤ num_channels"):
        baselines.matching(sample(2, 3))


def test_best_response_ends_where_no_pair_gains_by_moving():
    for cell in (sample(8, 6, seed) for seed in range(20)):
        assignment = baselines.best_response(cell)
        for pair in range(6):
            moves = [np.where(np.arange(6) == pair, channel, assignment) for channel in range(8)]
            assert solve_batch(cell, moves).utility[:, 8 + pair].argmax() == assignment[pair]


@pytest.mark.parametrize("name", sorted(set(baselines.BASELINES) - {"wmmse"}))
@pytest.mark.parametrize("mode", ["sequential", "auction", "joint"])
def test_a_baseline_gives_the_same_total_in_the_env(name, mode):
    env = gym.make(SMALL, action_mode=mode)
    with pytest.warns(match="fixed_power_w=0.05") if name == "fixed_power_auction" else contextlib.nullcontext():
        policy = baselines.Policy(name, env)
    for seed in range(2):
        (observation, info), ended = env.reset(seed=seed), False
        while not ended:
            observation, _, ended, _, info = env.step(policy(observation))
        assert info["total_utility"] == total(sample(8, 6, seed), baselines.BASELINES[name](sample(8, 6, seed)))


@pytest.mark.filterwarnings("error")
def test_the_fixed_power_auction_needs_no_warning_at_a_fixed_power():
    env = gym.make(SMALL, action_mode="joint", fixed_power_w=0.05)
    info = env.step(baselines.Policy("fixed_power_auction", env)(env.reset(seed=0)[0]))[-1]
    cell = sample(8, 6)
    assert info["objective"] == total(baselines.at_fixed_power(cell), baselines.fixed_power_auction(cell))


@pytest.mark.parametrize("name", sorted(set(baselines.BASELINES) - {"matching", "wmmse"}))
def test_odd_sizes_and_wrong_arguments(name):
    for channels, pairs in ((1, 1), (1, 4), (4, 1), (30, 70), (70, 3)):
        assignment = baselines.BASELINES[name](sample(channels, pairs))
        assert assignment.shape == (pairs,)
        assert set(assignment.tolist()) <= set(range(channels))
    with pytest.raises(TypeError, match="cell must be"):
        baselines.BASELINES[name](np.zeros(3))


def test_a_penalty_decides_who_chooses_first():
    cell, order = sample(4, 5), [3, 1, 4, 0, 2]
    assert [sale.pair for sale in baselines.auction_trace(cell, penalty=1e6 * np.argsort(order)).sales] == order
    for bad in ([1.0], [np.nan] * 5):
        with pytest.raises(ValueError, match="penalty"):
            baselines.auction(cell, penalty=bad)


def test_the_fair_auction_penalises_from_the_second_round_on():
    cell = sample(4, 10)
    free, fair = (baselines.fair_auction(cell, weight, rounds=6) for weight in (0, 1))
    assert free[0].total_utility == fair[0].total_utility
    assert [outcome.total_utility for outcome in free] != [outcome.total_utility for outcome in fair]
    assert all(one.total_utility != other.total_utility for one, other in itertools.pairwise(free))
    with pytest.raises(ValueError, match="positions"):
        baselines.fair_auction(Cell.from_gains(**blocks(cell)), 1)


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
