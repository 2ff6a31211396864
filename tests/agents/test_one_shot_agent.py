"""The network, the shipped agents and their files."""

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
import torch

import d2d_agents
from d2d_agents import Agent, Network, storage
from d2d_agents.one_shot.agent import beliefs, tensors
from d2d_agents.one_shot.features import RIVALS, extract
from d2d_agents.one_shot.network import generalised
from d2d_baselines import auction, fplinq, local_search, myopic
from d2d_baselines.toolkit import improve
from d2d_bench import evaluate
from d2d_bench.evaluation.suite import Suite
from d2d_gym import Cell, solve
from d2d_gym.toolkit import IDS, config_of
from tests.helpers import CHANNEL_MODELS, DATA, SMALL, relabel, sample

QOS = "D2DQoS-v0"
CAPS = {"power_caps_w": (0.01, 0.001, 0)}
BEYOND = CAPS | {"objective": "sum_rate", "min_cellular_rate": 1}


@pytest.fixture(scope="module")
def agent():
    return d2d_agents.load("D2DPower-v0")


def observe(cell, sales):
    env = gym.make("D2DAuction-v0", config=cell.config, action_mode="auction")
    observation, _ = env.reset(options={"cell": cell})
    for channel, pair in sales:
        observation = env.step(channel * cell.config.num_pairs + pair)[0]
    return {name: field[None] for name, field in observation.items()}


@pytest.mark.parametrize("settings", [{}, BEYOND])
def test_the_network_is_equivariant(agent, settings):
    cell, generator = sample(5, 9, **settings), np.random.default_rng(0)
    k, d = generator.permutation(5), generator.permutation(9)
    relabelled = relabel(cell, k, d)
    sales = [(1, 4), (3, 0)]
    original = beliefs(agent.network, observe(cell, [(k[channel], d[pair]) for channel, pair in sales]))[0]
    expected = original.reshape(-1, 5, 9)[:, k][:, :, d].reshape(-1, 9)
    np.testing.assert_allclose(beliefs(agent.network, observe(relabelled, sales))[0], expected, atol=1e-3)
    np.testing.assert_allclose(np.delete(np.exp(expected).sum(0), [0, 4]), 1, atol=1e-5)


@pytest.mark.parametrize("settings", [{}, BEYOND])
def test_a_batch_may_mix_early_and_late_states(agent, settings):
    early, late = observe(sample(5, 9, **settings), []), observe(sample(5, 9, 1, **settings), [(0, 1), (2, 7), (2, 3)])
    together = beliefs(agent.network, {name: np.concatenate([early[name], late[name]]) for name in early})
    np.testing.assert_allclose(together[1], beliefs(agent.network, late)[0], atol=1e-3)


@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_the_clashes_with_a_few_rivals_are_columns_of_all_clashes(agent, fading):
    observation = observe(sample(4, 9, fading=fading, **BEYOND), [(1, 2)])
    features = extract(tensors(observation, slice(None), agent.network), general=True)
    rivals = torch.tensor([[[0, 5, 7], [7, 1, 2], [3, 4, 0], [6, 2, 5]]])
    columns = features.clashes.take_along_dim(rivals[:, :, None], 3)
    np.testing.assert_allclose(features.contest.clashes(rivals), columns, atol=1e-5)


def test_hearing_only_the_likeliest_rivals_changes_few_choices(agent):
    observation = observe(sample(20, 3 * RIVALS), [])
    every, few = beliefs(agent.network, observation), beliefs(agent.network, observation, max_clashes=0)
    assert not np.array_equal(every, few)
    assert (every.argmax(1) == few.argmax(1)).mean() > 0.8


def test_a_generalised_network_starts_with_the_choices_of_its_source():
    source, observation = d2d_agents.load(DATA / "v1" / "agent.safetensors").network, observe(sample(10, 20), [])
    assert (beliefs(generalised(source), observation).argmax(1) == beliefs(source, observation).argmax(1)).mean() > 0.8


@pytest.mark.parametrize("env_id", [name for name in IDS if IDS[name].agents.get("") == "broad"])
def test_shipped_weights_beat_the_auction(env_id):
    suite = Suite.of(env_id, 2 if "Large" in env_id else 40 if env_id == SMALL else 16)
    cells = [suite.case(seed) for seed in suite.seeds]
    auctions = np.array([solve(cell, auction(cell)).objective for cell in cells])
    searches = np.array([solve(cell, local_search(cell, kicks=50)).objective for cell in cells])
    lead = d2d_agents.load(env_id).roll_out(cells)[1] - auctions
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(len(cells))
    assert lead.mean() > 0.5 * (searches - auctions).mean()


@pytest.mark.parametrize("path", sorted(storage.SHIPPED.iterdir()), ids=lambda path: path.name)
def test_shipped_weights_are_small_and_say_how_they_were_made(path):
    info = d2d_agents.load(path).info
    assert path.stat().st_size < 2e6
    assert info["command"].startswith(f"d2d-gym train --env {info['env_id']} ")
    assert info["seconds"] < 60 * 60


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


@pytest.mark.parametrize("settings", [{}, BEYOND])
def test_fast_is_the_networks_choice_and_then_local_search(agent, settings):
    cell = sample(5, 12, **settings)
    one_pass = beliefs(agent.network, observe(cell, []))[0].argmax(0)
    for passes, start in ((1, one_pass), (12, agent.assign(cell)), (99, agent.assign(cell))):
        assert agent.assign(cell, fast=True, passes=passes, kicks=3).tolist() == improve(cell, start, range(3)).tolist()


def test_fast_runs_the_network_as_often_as_it_is_told(agent):
    waiting = []
    with agent.network.register_forward_pre_hook(lambda _, inputs: waiting.append(inputs[0].pairs.shape[1])):
        agent.assign(sample(5, 11), fast=True, passes=3)
    assert waiting == [11, 7, 3]


def test_fast_beats_the_search_that_starts_from_the_auction_on_a_large_cell():
    cell, agent = sample(80, 160), d2d_agents.load("D2DAuctionLarge-v0")
    assert solve(cell, agent.assign(cell, fast=True)).objective > solve(cell, local_search(cell, kicks=20)).objective


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"fast": "no"}, "fast must be True or False"),
        ({"fast": True, "samples": 2}, "samples must be 1"),
        ({"fast": True, "passes": 0}, "passes must be"),
        ({"fast": True, "kicks": -1}, "kicks must be"),
        ({"kicks": 4}, "only with fast=True"),
    ],
)
def test_mistakes_in_assign(agent, mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        agent.assign(sample(2, 2), **mistake)


def test_a_cell_too_large_for_the_network_is_refused(agent):
    with pytest.raises(ValueError, match="num_choices × num_pairs of at most 1,048,576, got 1200 × 900"):
        agent.assign(sample(300, 900, **CAPS), fast=True)


def play(agent, **keywords):
    env = gym.make(SMALL, **keywords)
    observation, _ = env.reset(seed=0)
    for _ in range(6):
        observation = env.step(agent.predict(observation)[0])[0]
    return env.unwrapped.assignment.tolist()


def test_predict_in_the_env(agent):
    assert play(agent, **agent.env_settings) == agent.assign(sample(8, 6)).tolist()
    assert play(agent, **agent.env_settings, **BEYOND) == agent.assign(sample(8, 6, **BEYOND)).tolist()
    assert play(Agent(Network()), observation="full") == myopic(sample(8, 6)).tolist()


@pytest.mark.parametrize("observation", ["channels", "csi"])
def test_another_observation_is_explained(agent, observation):
    with pytest.raises(ValueError, match="observation='full'"):
        play(agent, observation=observation)


LINKS, GAUSSIAN = "D2DLinks-v0", "D2DGaussian-v0"


def links(count, env_id=LINKS, **settings):
    return [Cell.sample(config_of(env_id, **settings), seed) for seed in range(count)]


def share_of_fplinq(policy, cells):
    return np.mean([solve(cell, policy(cell)).objective / solve(cell, fplinq(cell)).objective for cell in cells])


@pytest.mark.parametrize(
    ("count", "settings", "least"),
    [
        (20, {}, 1.04),
        (10, {"scenario.link_m": (30, 70)}, 1.04),
        (1, {"num_pairs": 500, "scenario.side_m": 1581}, 1.0),
        (5, {"num_channels": 2, "fading": "per_channel"}, 1.0),
        (20, {"env_id": GAUSSIAN}, 1.0),
    ],
)
def test_the_shipped_agent_for_links_passes_fplinq(count, settings, least):
    agent = d2d_agents.load(settings.get("env_id", LINKS))
    assert share_of_fplinq(agent.assign, links(count, **settings)) > least


def test_the_network_for_links_is_equivariant_and_sees_no_unit_of_power():
    network, (cell,) = d2d_agents.load(LINKS).network, links(1, num_pairs=12, **{"scenario.side_m": 200})
    order, config = np.random.default_rng(0).permutation(12), cell.config.replace(scenario=None, fixed_power_w=0.1)
    other = Cell.from_gains(pair_to_pair=100 * cell.pair_to_pair[order][:, order], config=config)
    expected = beliefs(network, observe(cell, [(0, order[4]), (1, order[0])]))[0][:, order]
    np.testing.assert_allclose(beliefs(network, observe(other, [(0, 4), (1, 0)]))[0], expected, atol=1e-2)


def test_the_agent_for_links_halves_the_waiting_pairs_with_each_pass():
    agent, waiting = d2d_agents.load(LINKS), []
    with agent.network.register_forward_pre_hook(lambda _, inputs: waiting.append(inputs[0].waiting.sum().item())):
        assert agent.assign(*links(1)).min() == 0
    assert waiting == [50, 25, 13, 6, 3, 1]


def test_the_agent_for_links_plays_in_the_env_as_with_a_pass_for_each_pair():
    agent, cells = d2d_agents.load(LINKS), links(2, num_pairs=12, **{"scenario.side_m": 200})
    assert agent.roll_out(cells)[0].tolist() == [agent.assign(cell, passes=12).tolist() for cell in cells]


@pytest.mark.parametrize("change", [{"cellular_ues": True}, {"power_caps_w": (1, 0)}, {"fixed_power_w": None}])
def test_the_agent_for_links_refuses_other_rules(change):
    agent, (cell,) = d2d_agents.load(LINKS), links(1, num_pairs=3, **change)
    with pytest.raises(ValueError, match="needs cellular_ues=False, a fixed_power_w"):
        agent.assign(cell)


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
        ({"version": 4}, "version 4"),
        ({"version": 2, "kind": "oracle"}, "kind of agent .* cannot be 'oracle'"),
        ({"version": 1, "width": 8, "depth": 1}, "do not fit"),
    ):
        storage.write_tensors(path, {"format": storage.FORMAT, **header}, agent.network.state_dict())
        with pytest.raises(ValueError, match=message):
            d2d_agents.load(path)
    with pytest.raises(ValueError, match="Did you mean 'D2DAuction-v0'"):
        d2d_agents.load("D2DAuction-v1")


def test_weights_lists_the_shipped_agents_of_the_one_shot_ids():
    weights = d2d_agents.Agent.WEIGHTS
    assert (weights["D2DPower-v0"], weights["D2DLinks-v0"]) == ("broad", "links")
    assert weights["D2DAuction-v0/imitation"] == "D2DAuction-v0-imitation"
    assert "D2DBattery-v0" not in weights


def test_without_search_the_agent_of_qos_has_98_percent_of_the_optimum():
    report = evaluate({"agent": "agent", "untrained": Agent(Network(general=True))}, QOS, 10, references=False)
    trained, best, untrained = (report[row].objective.value for row in ("agent", "optimum", "untrained"))
    assert trained > 0.98 * best > untrained
