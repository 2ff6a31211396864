import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test

import d2d_bench
from d2d_gym import solve
from d2d_gym.multiagent import D2DParallelEnv, play
from tests import plain_model as plain
from tests.helpers import SMALL, sample

CHOICES = [0, 0, 3, 3, 3, 7]
ACTIONS = {f"pair_{pair}": channel for pair, channel in enumerate(CHOICES)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", [{}, {"env_id": SMALL, "reward": "team", "fading": "per_channel"}])
def test_pettingzoo_contract(keywords):
    parallel_api_test(D2DParallelEnv(**keywords), num_cycles=30)
    parallel_seed_test(lambda: D2DParallelEnv(**keywords), num_cycles=30)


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
