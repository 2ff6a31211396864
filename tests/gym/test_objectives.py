"""The named objectives, with the floor for cellular UEs and with power caps."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import Config, Outcome, power_trace, solve, solve_batch
from d2d_gym.toolkit import with_pair_state
from tests import plain_model as plain
from tests.helpers import CAPS, KNOWN_SLOTS, OBJECTIVES, SMALL, VIEWS, known_cell, sample


@st.composite
def allocations(draw):
    channels, pairs = draw(st.integers(1, 3)), draw(st.integers(1, 6))
    cell = sample(channels, pairs, draw(st.integers(0, 2**32)), tolerance_w=1e-12, **draw(st.sampled_from(OBJECTIVES)))
    return cell, np.array(draw(st.lists(st.integers(0, cell.config.num_choices - 1), min_size=pairs, max_size=pairs)))


@pytest.mark.parametrize("case", KNOWN_SLOTS["cells"])
def test_known_answers(case):
    outcome = solve(known_cell(case), case["choices"])
    for name in ("power_w", "rate", "objective"):
        np.testing.assert_allclose(getattr(outcome, name), case[name], rtol=1e-5)


@given(allocations())
def test_solve_matches_the_plain_model(allocation):
    cell, choices = allocation
    outcome, (power, rate) = solve(cell, choices), plain.powers_and_rates(cell, choices)
    np.testing.assert_allclose(outcome.power_w, power, rtol=1e-5)
    np.testing.assert_allclose(outcome.term, plain.terms(cell.config, power, rate), rtol=1e-5)
    assert outcome.objective == pytest.approx(outcome.term.sum()) == outcome.channel_objective.sum()
    assert outcome.total_utility == pytest.approx((rate * plain.lifetime_h(cell.config, power)).sum(), rel=1e-5)
    assert outcome.channel_utility.sum() == pytest.approx(outcome.total_utility)
    assert solve_batch(cell, [choices]).objective.tolist() == [outcome.objective]
    ues = [0, *cell.config.num_channels + np.flatnonzero(outcome.channel == 0)]
    np.testing.assert_array_equal(power_trace(cell, choices, 0)[-1], outcome.power_w[ues])


@given(allocations(), st.integers(0, 99))
def test_a_newcomer_raises_no_term_whatever_is_at_stake(allocation, seed):
    cell, choices = allocation
    price, charge = np.random.default_rng(seed).uniform(0, 3, (2, len(choices)))
    for in_slot in (cell, with_pair_state(cell, price=price, charge=charge, last_channel=0, switch_cost=0.1)):
        before, after = solve(in_slot, [*choices[:-1], -1]).term[:-1], solve(in_slot, choices).term[:-1]
        assert (after <= before + 1e-9 * abs(before)).all()


def test_a_price_is_paid_on_the_drain():
    cell, choices = sample(2, 3, power_caps_w=CAPS, objective="sum_rate"), [0, 3, 8]
    free = solve(cell, choices)
    drain = (1 + free.power_w[2:4] / 0.05) ** 1.3
    assert solve(with_pair_state(cell, price=[1, 2, 3]), choices).objective == pytest.approx(
        free.objective - drain @ [1, 2]
    )


def test_an_outcome_takes_choices_apart():
    outcome = solve(sample(3, 4, power_caps_w=CAPS, min_cellular_rate=1e3), [2, 4, 13, -1])
    assert outcome.channel.tolist() == [2, 1, 1, -1]
    assert outcome.cap_w.tolist() == [np.inf, 0.01, 0, np.inf]
    assert outcome.silent.tolist() == [False, False, True, True]
    assert outcome.in_outage.all()
    assert [outcome.metrics()[name] for name in ("silent_share", "outage_share")] == [0.5, 1]


def test_an_outcome_made_by_hand_has_the_papers_objective():
    assert Outcome(*list(vars(solve(sample(2, 2), [0, 1])).values())[:7], 5.0).objective == 5.0


@pytest.mark.parametrize("settings", OBJECTIVES)
@pytest.mark.parametrize(("action_mode", "observation"), VIEWS)
def test_rewards_and_info_follow_the_objective(settings, action_mode, observation):
    env = gym.make(SMALL, action_mode=action_mode, observation=observation, **settings).unwrapped
    env.action_space.seed(0)
    before, ended = env.reset(seed=1)[1]["objective"], False
    assert env.reward_scale == pytest.approx(10 * plain.unit(env.config))
    while not ended:
        seen, reward, ended, _, info = env.step(env.action_space.sample())
        outcome = env.outcome()
        assert seen in env.observation_space
        assert (info["objective"], info["total_utility"]) == (outcome.objective, outcome.total_utility)
        assert reward * env.reward_scale == pytest.approx(outcome.objective - before)
        before = outcome.objective
    assert info == outcome.metrics()


@pytest.mark.parametrize("settings", OBJECTIVES)
def test_bids_follow_the_objective(settings):
    full, flat = (gym.make(SMALL, observation=name, **settings).unwrapped for name in ("full", "channels"))
    count = full.config.num_choices
    for env in (full, flat):
        env.reset(seed=2)
    for choice in (count - 1, 3, count // 2):
        seen, row = full.step(choice)[0], flat.step(choice)[0].reshape(4, count)
        now, bids = full.outcome(), np.zeros((count, 6))
        waiting = np.flatnonzero(now.assignment < 0)
        for pair in waiting:
            tries = np.where(np.arange(6) == pair, np.arange(count)[:, None], now.assignment)
            bids[:, pair] = (solve_batch(full.cell, tries).channel_objective - now.channel_objective).sum(1)
        np.testing.assert_allclose(seen["bids"], bids / full.reward_scale, atol=1e-5)
        np.testing.assert_allclose(seen["utility"], now.term / full.reward_scale, atol=1e-5)
        np.testing.assert_array_equal(seen["assignment"], now.assignment == np.arange(count)[:, None])
        np.testing.assert_allclose(row[0], bids[:, waiting[0]] / full.reward_scale, atol=1e-5)
        demand = np.bincount(bids[:, waiting[1:]].argmax(0), minlength=count) / len(waiting[1:])
        np.testing.assert_allclose(row[3], demand, atol=1e-5)


def test_own_cells_take_an_ids_objective_but_not_its_way_of_drawing():
    config = gym.make("D2DUrban-v0", cells=[sample(3, 2)]).unwrapped.config
    assert (config.num_pairs, config.fading, config.objective) == (2, "flat", "sum_rate")
    with pytest.raises(ValueError, match="shadowing_db must stay"):
        gym.make("D2DUrban-v0", cells=[sample(3, 2)], shadowing_db=3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": "sumrate"}, "Did you mean 'sum_rate'"),
        ({"power_caps_w": (0.01, -1)}, r"power_caps_w\[1\] must be .* at least 0"),
        ({"power_caps_w": (0.01, 0.01)}, "none repeated"),
        ({"power_caps_w": (0, -0.0)}, "none repeated"),
        ({"power_caps_w": 0.01}, "must be a list"),
        ({"power_caps_w": "0.01"}, "must be a list"),
        ({"power_caps_w": np.arange(64.0)}, "at most 63"),
        ({"power_caps_w": CAPS, "num_channels": 4096, "num_pairs": 4096}, "power_caps_w"),
        ({"min_cellular_rate": -1}, "min_cellular_rate"),
        ({"outage_penalty": np.nan}, "outage_penalty"),
        ({"enb_path_loss_exponent": 11}, "enb_path_loss_exponent"),
        ({"enb_reference_loss_db": "3"}, "enb_reference_loss_db"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Config(**settings)


def test_choices_and_cells_must_fit_the_levels():
    with pytest.raises(ValueError, match=r"assignment\[1\] must be from -1 to 9"):
        solve(sample(2, 2, power_caps_w=CAPS), [9, 10])
    with pytest.raises(ValueError, match=r"cell\.replace\(power_caps_w"):
        gym.make("D2DPower-v0").reset(options={"cell": sample(10, 20)})
