"""What the env's actions and observations mean, and what it refuses."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence

from d2d_gym import Cell, D2DChannelAuctionEnv, Trace, save_cells, solve, solve_batch
from tests import plain_model as plain
from tests.helpers import BATTERY, CHANNEL_MODELS, SMALL, VIEWS, blocks, run_python, sample


def started(seed=0, **keywords):
    env = gym.make(SMALL, **keywords)
    env.reset(seed=seed)
    return env


def bids_of(cell, assignment):
    now = solve(cell, assignment).total_utility
    bids = np.zeros((cell.config.num_channels, cell.config.num_pairs))
    for k, d in np.ndindex(bids.shape):
        if assignment[d] < 0:
            bids[k, d] = solve(cell, np.where(np.arange(len(assignment)) == d, k, assignment)).total_utility - now
    return bids


@pytest.mark.parametrize("model", [{}, *CHANNEL_MODELS])
def test_full_observation(model):
    env = started(observation="full", **model)
    observation = [env.step(channel)[0] for channel in (2, 2, 5)][-1]
    cell, scale = env.unwrapped.cell, env.unwrapped.reward_scale
    now, then = env.unwrapped.outcome(), solve(cell, [2, 2, 5, -1, 2, -1])
    assert scale == pytest.approx(10 * plain.lifetime_h(cell.config, 0))
    expected = {name: np.log10(block * 0.05 / plain.noise_w(cell.config)) / 4 for name, block in blocks(cell).items()}
    expected |= {
        "assignment": now.assignment == np.arange(8)[:, None],
        "next_pair": np.arange(6) == 3,
        "bids": bids_of(cell, now.assignment) / scale,
        "utility": now.utility / scale,
        "power": now.power_w / 0.05,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(observation[name], value, atol=1e-6, err_msg=name)
    parts = [observation[name][2, 4] for name in ("bid_pair_utility", "bid_cellular_utility", "bid_pair_power")]
    assert parts == pytest.approx([then.utility[12] / scale, then.utility[2] / scale, then.power_w[12] / 0.05])


@pytest.mark.parametrize("seed", range(5))
def test_channels_observation(seed):
    env = started(seed, num_pairs=20)
    for pair in range(1, 19):
        observation = env.step(pair * seed % 8)[0]
        assignment = env.unwrapped.assignment
        bids = bids_of(env.unwrapped.cell, assignment) / env.unwrapped.reward_scale
        demand = np.bincount(bids[:, pair + 1 :].argmax(0), minlength=8) / (19 - pair)
        load = np.bincount(assignment[:pair], minlength=8) / 4
        expected = [bids[:, pair], np.minimum(10 * (bids[:, pair].max() - bids[:, pair]), 10), load, demand]
        np.testing.assert_allclose(observation.reshape(4, 8), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_placement_changes_no_bit(seed):
    generator = np.random.default_rng(seed)
    assignment, totals = generator.integers(3, size=12), set()
    for _ in range(4):
        env = started(seed, action_mode="auction", num_pairs=12, tolerance_w=1e-3)
        totals.add([env.step(assignment[d] * 12 + d)[4] for d in generator.permutation(12)][-1]["total_utility"])
    assert totals == {solve(env.unwrapped.cell, assignment).total_utility}


def test_an_action_for_a_placed_pair_places_the_lowest_waiting_one():
    env = started(action_mode="auction").unwrapped
    for action in (3 * 6 + 1, 4 * 6 + 1, 5 * 6 + 1):
        observation = env.step(action)[0]
    assert env.assignment.tolist() == [4, 3, 5, -1, -1, -1]
    assert env.action_masks().tolist() == [False, False, False, True, True, True] * 8
    assert not observation["next_pair"].any()


def test_other_modes_mask_nothing():
    assert started().unwrapped.action_masks().tolist() == [True] * 8
    assert started(action_mode="joint").unwrapped.action_masks().tolist() == [True] * 48


@pytest.mark.parametrize(
    ("mode", "action"),
    [
        *(("sequential", action) for action in (8, -1, 1.5, 2.0, [1], np.array([1]), None, "1", True, 2**70)),
        ("auction", 48),
        *(("joint", action) for action in (1, [0] * 5, [0] * 5 + [8], [0] * 5 + [-1], [0.5] * 6, [[0] * 6])),
    ],
)
def test_a_bad_action_changes_nothing(mode, action):
    env, twin = started(action_mode=mode), started(action_mode=mode)
    with pytest.raises((TypeError, ValueError), match="action"):
        env.step(action)
    good = env.action_space.sample()
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


def test_numpy_integers_are_actions():
    env = started()
    for action in (np.int8(1), np.uint64(2), np.array(3)):
        env.step(action)
    assert env.unwrapped.assignment[:3].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"cell": sample(3, 2)}}, "8 channels and 6 pairs; got 3 and 2"),
        ({"options": {"cell": sample(8, 6, fading="per_channel")}}, "fading='per_channel'"),
        ({"options": {"cel": None}}, "Did you mean 'cell'"),
        ({"options": {"cell": 3}}, "must be a d2d_gym.Cell"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_reset_changes_nothing(keywords, message):
    env, twin = gym.make(SMALL, observation="full"), started(observation="full")
    for _ in range(2):  # as the first reset, and in mid-episode
        with pytest.raises((TypeError, ValueError), match=message):
            env.reset(**{"seed": 9} | keywords)
        if env.unwrapped.assignment.max() < 0:
            env.reset(seed=0)
        assert data_equivalence(env.step(1), twin.step(1), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"obsevation": "full"}, "Did you mean 'observation'"),
        ({"action_mode": "auctions"}, "Did you mean 'auction'"),
        ({"action_mode": "joint", "observation": "channels"}, "needs a next pair"),
        ({"num_pairs": 10**6}, "from 1 to 4096"),
        ({"cells": []}, "at least one"),
        ({"cells": [sample(8, 6), sample(8, 6, extra_loss_db=0)]}, "cell 1 has extra_loss_db"),
        ({"cells": [sample(3, 2)]}, "num_channels must stay 3"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(SMALL, **keywords)


def test_steps_outside_an_episode_need_a_reset():
    env = D2DChannelAuctionEnv(num_pairs=1)
    with pytest.raises(ResetNeeded):
        env.step(0)
    env.reset()
    assert env.step(0)[2]
    with pytest.raises(ResetNeeded):
        env.step(0)


def test_a_given_cell_brings_its_own_config():
    env, cell = started(), sample(8, 6, peukert_exponent=1.1, fading="per_channel")
    env.reset(options={"cell": cell})
    assert env.unwrapped.reward_scale == pytest.approx(10 * plain.lifetime_h(cell.config, 0))
    assert [env.step(1)[4] for _ in range(6)][-1]["total_utility"] == solve(cell, [1] * 6).total_utility
    env.reset()
    assert env.unwrapped.cell == Cell.sample(env.unwrapped.config, 0, episode=1)


def test_a_flat_cell_runs_in_a_per_channel_env():
    env, cell = started(fading="per_channel", action_mode="joint"), sample(8, 6)
    assert env.reset(options={"cell": cell})[0] in env.observation_space
    assert env.step([7] * 6)[4]["total_utility"] == solve(cell, [7] * 6).total_utility


def test_episodes_come_from_a_set_of_cells(tmp_path):
    cells = [sample(3, 2, seed) for seed in range(4)]
    save_cells(tmp_path / "cells.npz", cells)
    orders = []
    for source in (cells, tmp_path / "cells.npz"):
        env = gym.make("D2DAuction-v0", cells=source).unwrapped
        orders.append([(env.reset(seed=None if episode else 0), cells.index(env.cell))[1] for episode in range(40)])
    assert orders[0] == orders[1]
    assert set(orders[0]) == {0, 1, 2, 3}


@pytest.mark.parametrize(("mode", "observation"), VIEWS)
@pytest.mark.parametrize(("channels", "pairs"), [(1, 1), (1, 5), (5, 1), (3, 70), (70, 3)])
def test_odd_sizes(mode, observation, channels, pairs):
    env = started(num_channels=channels, num_pairs=pairs, action_mode=mode, observation=observation)
    ended = False
    while not ended:
        seen, _, ended, _, info = env.step(env.action_space.sample())
        assert seen in env.observation_space
    assert info["total_utility"] == env.unwrapped.outcome().total_utility


def test_an_env_survives_read_only_buffers():
    env, buffers = started(), []
    packed = pickle.dumps(env, protocol=5, buffer_callback=buffers.append)
    twin = pickle.loads(packed, buffers=[bytes(buffer.raw()) for buffer in buffers])
    assert data_equivalence(twin.step(1), env.step(1), exact=True)


def test_two_thousand_channels_and_pairs():
    env = started(num_channels=2000, num_pairs=2000)
    info = [env.step(channel)[4] for channel in range(2000)][-1]
    assert info["total_utility"] == solve(env.unwrapped.cell, np.arange(2000)).total_utility


def test_the_id_works_without_an_import_and_loads_nothing_heavy():
    code = "import sys, gymnasium as g; e = g.make('d2d_gym:D2DAuction-v0'); e.reset(); e.step(0); print(*sys.modules)"
    assert not {"torch", "matplotlib", "stable_baselines3"} & set(run_python("-c", code).split())


@pytest.mark.parametrize("env_id", ["D2DAuction-v0", "D2DPower-v0"])
@pytest.mark.parametrize("rules", [{}, {"power_caps_w": (0.01,)}], ids=str)
def test_stated_sizes_must_be_those_of_own_cells_whatever_else_is_set(env_id, rules):
    assert gym.make(env_id, cells=[sample(2, 3)], **rules).unwrapped.config.num_channels == 2
    with pytest.raises(ValueError, match="num_channels must stay 2"):
        gym.make(env_id, cells=[sample(2, 3)], num_channels=10, num_pairs=20, **rules)


def test_a_copy_shares_the_data_set():
    trace = Trace.from_cells([sample(2, 3)] * 2, charge=[1, 1, 1])
    env, slotted = gym.make("D2DPower-v0", cells=[sample(2, 3)]), gym.make(BATTERY, traces=[trace])
    for each in (env, slotted):
        each.reset(seed=0)
    assert copy.deepcopy(env).unwrapped.cell is env.unwrapped.cell
    assert copy.deepcopy(slotted).unwrapped.trace is slotted.unwrapped.trace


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
