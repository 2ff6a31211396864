"""The PettingZoo envs keep PettingZoo's contract and play the episodes of the Gymnasium envs."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test

import d2d_bench
from d2d_gym import solve
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv, play
from tests import plain_model as plain
from tests.helpers import BATTERY, DELAYED, SMALL, V2X, sample

CHOICES = [0, 0, 3, 3, 3, 7]
ACTIONS = {f"pair_{pair}": channel for pair, channel in enumerate(CHOICES)}


MAKERS = [
    D2DParallelEnv,
    lambda: D2DParallelEnv(SMALL, reward="team", fading="per_channel"),
    lambda: D2DParallelEnv("D2DPower-v0"),
    lambda: D2DSlotsParallelEnv(num_slots=9),
    lambda: D2DSlotsParallelEnv(DELAYED, num_slots=9, reward="team"),
    lambda: D2DParallelEnv("D2DLinks-v0", rounds=3, num_pairs=5),
    lambda: D2DParallelEnv("D2DGaussian-v0", rounds=3, action_mode="continuous"),
    lambda: D2DSlotsParallelEnv(V2X, num_slots=9),
    lambda: D2DSlotsParallelEnv(V2X, num_slots=9, action_mode="continuous", observation="local"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", MAKERS)
def test_pettingzoo_contract(make):
    parallel_api_test(make(), num_cycles=30)
    parallel_seed_test(make, num_cycles=30)


@pytest.mark.parametrize("make", MAKERS)
def test_info_keeps_its_keys(make):
    env = make()
    keys = env.reset(seed=0)[1]["pair_0"].keys()
    for seed, space in enumerate(env.action_spaces.values()):
        space.seed(seed)
    while env.agents:
        seen, *_, infos = env.step({agent: env.action_space(agent).sample() for agent in env.agents})
        assert infos["pair_1"].keys() == keys
        assert seen["pair_1"] in env.observation_space("pair_1")
        assert env.state() in env.state_space


@pytest.mark.parametrize("make", MAKERS)
def test_copies_go_their_own_ways_unless_seeded(make):
    env = make()
    env.reset(seed=0)
    fresh, seeded = ([copy.deepcopy(env).reset(seed)[0]["pair_0"] for _ in range(2)] for seed in (None, 1))
    assert not np.array_equal(*fresh)
    assert np.array_equal(*seeded)


def test_pairs_play_the_gymnasium_envs_episode():
    own, team = (D2DSlotsParallelEnv(num_slots=4, reward=reward) for reward in ("own", "team"))
    local, csi = (gym.make(BATTERY, num_slots=4, action_mode="joint", observation=name) for name in ("local", "csi"))
    for env in (own, team, local, csi):
        env.reset(seed=6)
    actions = dict(zip(own.agents, range(12), strict=True))
    while own.agents:
        (seen, rewards, *_), (rows, reward, *_) = own.step(actions), local.step(np.arange(12))
        np.testing.assert_array_equal(list(seen.values()), rows)
        assert list(rewards.values()) == pytest.approx(local.unwrapped.outcome().term[4:] / 10)
        assert set(team.step(actions)[1].values()) == {reward}
        np.testing.assert_array_equal(
            own.state(), gym.spaces.flatten(csi.observation_space, csi.step(np.arange(12))[0])
        )


@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_an_agent_sees_what_it_would_measure(fading):
    env = D2DParallelEnv(SMALL, fading=fading)
    env.reset(seed=2)
    observations, rewards, *_ = env.step(ACTIONS)
    cell = sample(8, 6, 2, fading=fading)
    outcome = solve(cell, CHOICES)
    for channel, others in ((0, [0, 1]), (3, [3, 4]), (5, [])):
        powers = outcome.power_w[[channel, *(8 + pair for pair in [*others, 2])]]
        alpha = plain.alphas(cell.config, plain.gain_matrix(cell, channel, [*others, 2]), powers)[-1]
        assert observations["pair_2"][channel] == pytest.approx(np.log10(0.05 * alpha) / 4, abs=1e-6)
    assert observations["pair_2"][16:24].tolist() == [0, 0, 0, 1, 0, 0, 0, 0]
    assert list(rewards.values()) == pytest.approx(outcome.utility[8:] / env.reward_scale)
    assert env.state() in env.state_space


def test_team_reward_and_the_end():
    env = D2DParallelEnv(SMALL, rounds=2, reward="team")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="pair_1"):
        env.step(ACTIONS | {"pair_1": 8})
    with pytest.raises(ValueError, match="each agent"):
        env.step({"pair_0": 1})
    assert not any(env.step(ACTIONS)[2].values())
    _, rewards, ended, _, _ = env.step(ACTIONS)
    assert all(ended.values())
    assert set(rewards.values()) == {solve(env.cell, CHOICES).total_utility / env.reward_scale}
    with pytest.raises(ResetNeeded):
        env.step(ACTIONS)
    env.reset()
    assert env.cell == type(env.cell).sample(env.cell.config, 0, episode=1)


def test_the_final_allocation_is_scored_beside_best_response():
    report = d2d_bench.evaluate(
        {"mine": lambda cell: play(cell, lambda _: ACTIONS), "turns": "best_response"}, SMALL, 5
    )
    assert report.runs["mine"][0].per_cell["assignment"] == [CHOICES] * 5
    assert report["turns"].total_utility.value > report["mine"].total_utility.value
