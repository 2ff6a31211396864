"""Pairs with no cellular UEs, the SNR gap and continuous power, against the plain model."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import Cell, D2DChannelAuctionEnv, solve, solve_batch
from d2d_gym.toolkit import with_pair_state
from tests import plain_model as plain
from tests.helpers import BATTERY, OBJECTIVES, SMALL, blocks, sample


@given(st.integers(0, 2**32), st.sampled_from(OBJECTIVES), st.booleans(), st.sampled_from([0, 6]), st.booleans())
def test_outcomes_match_the_plain_model(seed, objective, cellular_ues, snr_gap_db, capped):
    cell = sample(2, 4, seed, tolerance_w=1e-12, cellular_ues=cellular_ues, snr_gap_db=snr_gap_db, **objective)
    generator = np.random.default_rng(seed)
    choices = generator.integers(-1, cell.config.num_choices, size=4)
    cap_w = generator.choice([0, 0.001, 0.013, np.inf], 4) if capped else None
    outcome, (power_w, rate) = solve(cell, choices, cap_w), plain.powers_and_rates(cell, choices, cap_w)
    np.testing.assert_allclose([outcome.power_w, outcome.rate], [power_w, rate], rtol=1e-5, atol=1e-12)
    assert outcome.objective == pytest.approx(plain.objective(cell, choices, cap_w), rel=1e-5)


def test_the_pairs_gains_alone_have_no_cellular_ue():
    cell = Cell.from_gains(pair_to_pair=[[3e-13, 1e-13], [2e-13, 6e-13]])
    outcome = solve(cell, [0, 0])
    assert (cell.config.num_channels, cell.config.cellular_ues, outcome.power_w[0], outcome.rate[0]) == (1, False, 0, 0)
    assert not [name for name in outcome.metrics() if "cellular" in name or "outage" in name]
    assert outcome.metrics()["d2d_rate"] == pytest.approx(outcome.metrics()["sum_rate"] / 2)
    with pytest.raises(ValueError, match="cellular_ues must be False"):
        cell.replace(cellular_ues=True)


@pytest.mark.parametrize("cellular_ues", [True, False])
@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_bids_for_a_crowded_channel_at_fixed_powers_are_those_of_solve(cellular_ues, fading):
    cell = sample(2, 30, fixed_power_w=0.1, power_caps_w=(0.01, 0), cellular_ues=cellular_ues, fading=fading)
    env = D2DChannelAuctionEnv(action_mode="auction", config=cell.config.replace(snr_gap_db=3))
    env.reset(seed=0)
    for pair in range(1, 30, 2):
        seen = env.step((1, 3)[pair % 4 == 1] * 30 + pair)[0]
    for pair in (0, 14, 28):
        tries = np.where(np.arange(30) == pair, np.arange(6)[:, None], env.assignment)
        bids = (solve_batch(env.cell, tries).objective - env.outcome().objective) / env.reward_scale
        np.testing.assert_allclose(seen["bids"][:, pair], bids, atol=1e-6)


def test_a_continuous_action_is_scores_and_an_amplitude():
    env = gym.make(SMALL, num_channels=2, num_pairs=3, action_mode="continuous", fixed_power_w=0.1).unwrapped
    env.reset(seed=0)
    info = env.step([0.2, 0.1, 1, -1, -0.5, 0, 0.3, 0.9, -1])[4]
    assert (env.assignment.tolist(), env.outcome().power_w[2:].tolist()) == ([0, 1, 1], [0.1, 0.025, 0])
    assert info == solve(env.cell, [0, 1, 1], [0.1, 0.025, 0]).metrics()
    assert gym.make("D2DGaussian-v0", action_mode="continuous").action_space == gym.spaces.Box(-1, 1, (10,))


@pytest.mark.parametrize("env_id", [SMALL, BATTERY])
def test_a_continuous_action_is_clipped_and_nan_changes_nothing(env_id):
    env, twin = (gym.make(env_id, action_mode="continuous") for _ in range(2))
    envs = gym.make_vec(env_id, 2, action_mode="continuous")
    for each in (env, twin, envs):
        each.reset(seed=0)
    action = np.random.default_rng(0).normal(0, 1, env.action_space.shape)
    action[-1] = np.inf
    broken = np.where(np.arange(len(action)) == 3, np.nan, action)
    with pytest.raises(ValueError, match=r"action\[3\] must be a number"):
        env.step(broken)
    with pytest.raises(ValueError, match=r"actions\[1, 3\] must be a number"):
        envs.step([action, broken])
    step = env.step(action)
    assert data_equivalence(step, twin.step(action.clip(-1, 1)), exact=True)
    assert envs.step([action, action])[1][0] == step[1]
    assert action[-1] == np.inf


@pytest.mark.parametrize(("cap_w", "message"), [([1, -1], "at least 0"), ([1, np.nan], "at least 0"), ([1], "shape")])
def test_bad_caps_are_named(cap_w, message):
    with pytest.raises(ValueError, match=f"cap_w.*{message}"):
        solve(sample(2, 2), [0, 1], cap_w)


def test_a_pair_state_is_part_of_a_drops_value():
    cell = sample(2, 2)
    drained, same, other = (with_pair_state(cell, charge=[0, charge]) for charge in (1, 1, 2))
    assert len({cell, drained, same, other}) == 3
    assert (cell.pair_state, drained.pair_state.charge.tolist()) == (None, [0, 1])


def test_nan_is_refused_in_a_block_that_the_config_leaves_out():
    cell = sample(2, 2, cellular_ues=False)
    with pytest.raises(ValueError, match=r"pair_to_enb\[1\] must be finite"):
        Cell.from_gains(**blocks(cell) | {"pair_to_enb": [1, np.nan]}, config=cell.config)
