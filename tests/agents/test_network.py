"""The network, the shipped agents and their files."""

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
import torch

import d2d_agents
import d2d_bench
from d2d_agents import Agent, Network, storage
from d2d_agents.agent import beliefs
from d2d_baselines import auction, myopic
from d2d_gym import ENV_IDS, solve
from tests.helpers import CHANNEL_MODELS, SMALL, relabel, sample


@pytest.fixture(scope="module")
def agent():
    return d2d_agents.load("D2DAuctionDense-v0")


def observe(cell, sales):
    env = gym.make("D2DAuction-v0", config=cell.config, action_mode="auction")
    observation, _ = env.reset(options={"cell": cell})
    for channel, pair in sales:
        observation = env.step(channel * cell.config.num_pairs + pair)[0]
    return {name: field[None] for name, field in observation.items()}


def test_the_network_is_equivariant(agent):
    cell, generator = sample(5, 9), np.random.default_rng(0)
    k, d = generator.permutation(5), generator.permutation(9)
    relabelled = relabel(cell, k, d)
    sales = [(1, 4), (3, 0)]
    original = beliefs(agent.network, observe(cell, [(k[channel], d[pair]) for channel, pair in sales]))[0]
    np.testing.assert_allclose(beliefs(agent.network, observe(relabelled, sales))[0], original[k][:, d], atol=1e-3)


def test_a_batch_may_mix_early_and_late_states(agent):
    early, late = observe(sample(5, 9), []), observe(sample(5, 9, 1), [(0, 1), (2, 7), (2, 3)])
    together = beliefs(agent.network, {name: np.concatenate([early[name], late[name]]) for name in early})
    np.testing.assert_allclose(together[1], beliefs(agent.network, late)[0], atol=1e-3)


@pytest.mark.parametrize("env_id", ENV_IDS[:4])
def test_shipped_weights_beat_the_auction(env_id):
    row = d2d_bench.evaluate({"agent": d2d_agents.load(env_id)}, env_id, 4 if "Large" in env_id else 40)["agent"]
    assert row.difference.low > 0
    assert row.gap_closed.value > 0.5


@pytest.mark.parametrize("path", sorted(storage.SHIPPED.iterdir()), ids=lambda path: path.name)
def test_shipped_weights_are_small_and_say_how_they_were_made(path):
    info = d2d_agents.load(path).info
    assert path.stat().st_size < 2e6
    assert info["command"].startswith(f"d2d-gym train --env {path.stem} ")
    assert info["seconds"] < 45 * 60


@pytest.mark.parametrize("model", CHANNEL_MODELS)
def test_the_agent_works_on_other_channels(agent, model):
    cells = [sample(6, 12, seed, **model) for seed in range(30)]
    assert agent.roll_out(cells)[1].sum() > sum(solve(cell, auction(cell)).total_utility for cell in cells)


@pytest.mark.parametrize("size", [(1, 1), (1, 3), (3, 1)])
def test_odd_sizes(agent, size):
    assert agent.assign(sample(*size)).tolist() == auction(sample(*size)).tolist()


def test_sampling_is_seeded_and_never_worse():
    untrained, gains = Agent(Network()), []
    for cell in (sample(4, 8, seed) for seed in range(6)):
        sampled = untrained.assign(cell, samples=8)
        assert sampled.tolist() == untrained.assign(cell, samples=8).tolist()
        gains.append(solve(cell, sampled).total_utility - solve(cell, untrained.assign(cell)).total_utility)
    assert min(gains) >= 0
    assert max(gains) > 0


def play(agent, **keywords):
    env = gym.make(SMALL, **keywords)
    observation, _ = env.reset(seed=0)
    for _ in range(6):
        observation = env.step(agent.predict(observation)[0])[0]
    return env.unwrapped.assignment.tolist()


def test_predict_in_the_env(agent):
    assert play(agent, **agent.env_settings) == agent.assign(sample(8, 6)).tolist()
    assert play(Agent(Network()), observation="full") == myopic(sample(8, 6)).tolist()


@pytest.mark.parametrize("observation", ["channels", "csi"])
def test_another_observation_is_explained(agent, observation):
    with pytest.raises(ValueError, match="observation='full'"):
        play(agent, observation=observation)


def test_weight_files(agent, tmp_path):
    d2d_agents.save(path := tmp_path / "agent.safetensors", agent)
    assert d2d_agents.load(path).assign(sample(5, 9)).tolist() == agent.assign(sample(5, 9)).tolist()
    whole = path.read_bytes()
    faults = [(whole[:-9], "cut off"), (b"", "cut off"), (whole[:-9] + b"123456789", "checksum")]
    for content, message in [*faults, (safetensors.torch.save({"w": torch.ones(1)}), "not a d2d-gym agent")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            d2d_agents.load(path)
    for header, message in (
        ({"version": 3}, "version 3"),
        ({"version": 2, "kind": "oracle"}, "kind of agent .* cannot be 'oracle'"),
        ({"version": 1, "width": 8, "depth": 1}, "do not fit"),
    ):
        storage.write_tensors(path, {"format": storage.FORMAT, **header}, agent.network.state_dict())
        with pytest.raises(ValueError, match=message):
            d2d_agents.load(path)
    with pytest.raises(ValueError, match="Did you mean 'D2DAuction-v0'"):
        d2d_agents.load("D2DAuction-v1")
