"""`D2DVecEnv` against Stable-Baselines3's own vector of single envs."""

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

from d2d_agents import D2DPairsVecEnv, D2DVecEnv
from d2d_gym import Cell, Dynamics, Trace
from d2d_gym.multiagent import D2DSlotsParallelEnv
from d2d_gym.toolkit import slot_settings_of
from tests.helpers import BATTERY, DELAYED, PROBES, SLOT_VIEWS, SMALL, TRAFFIC, V2X, VIEWS

SHORT = {"num_slots": 2, "num_pairs": 3}


def both(env_id, **keywords):
    theirs, ours = make_vec_env(env_id, 3, seed=4, env_kwargs=keywords), D2DVecEnv(env_id, 3, **keywords)
    ours.seed(4)
    ours.action_space.seed(0)
    return ours, theirs


def assert_same_play(ours, theirs, attributes=("cell", "assignment")):
    """Play 14 steps, and return the lengths of the episodes that ended."""
    np.testing.assert_equal(ours.reset(), theirs.reset())
    lengths = []
    for _ in range(14):
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        found, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(found[:3], expected[:3])
        np.testing.assert_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))
        for info, wanted in zip(found[3], expected[3], strict=True):
            if "episode" in wanted:
                lengths.append(wanted["episode"]["l"])
                assert info.pop("episode") | {"t": 0} == pytest.approx(wanted.pop("episode") | {"t": 0}, abs=1e-5)
            np.testing.assert_equal({"TimeLimit.truncated": False} | info, wanted)
    for name in attributes:
        np.testing.assert_equal(ours.get_attr(name, [2, 0]), theirs.get_attr(name, [2, 0]))
    return lengths


@pytest.mark.parametrize(("mode", "observation"), VIEWS)
def test_one_cell(mode, observation):
    assert assert_same_play(*both(SMALL, action_mode=mode, observation=observation))


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
@pytest.mark.parametrize(("mode", "observation"), SLOT_VIEWS)
def test_slots(env_id, mode, observation):
    envs = both(env_id, action_mode=mode, observation=observation, **SHORT)
    assert assert_same_play(*envs, ("cell", "assignment", "charge"))


@pytest.mark.parametrize(("env_id", "settings"), [(SMALL, {}), (BATTERY, SHORT)])
def test_constant_info(env_id, settings):
    assert assert_same_play(*both(env_id, constant_info=True, **settings))


def test_an_option_for_one_env_lasts_one_episode():
    ours, theirs = both(SMALL)
    cell = Cell.sample(ours.get_attr("config")[0], 99)
    for envs in ours, theirs:
        envs.set_options([{}, {"cell": cell}, {}])
    ours.reset()
    assert ours.get_attr("cell", 1) == [cell]
    ours.seed(4)
    ours.set_options([{}, {"cell": cell}, {}])
    assert_same_play(ours, theirs)
    assert ours.get_attr("cell", 1) != [cell]


@pytest.mark.parametrize("env_id", [SMALL, BATTERY])
def test_has_attr_before_the_first_reset(env_id):
    envs, names = D2DVecEnv(env_id, 2), ("cell", "assignment", "action_masks", "config", "charge", "view", "nothing")
    assert [envs.has_attr(name) for name in names] == [True] * 4 + [env_id == BATTERY] * 2 + [False]


def test_each_pair_is_an_env_with_the_teams_reward():
    pairs = D2DPairsVecEnv(BATTERY, 2, **SHORT)
    joint = D2DVecEnv(BATTERY, 2, action_mode="joint", observation="local_history", **SHORT)
    for envs in pairs, joint:
        envs.seed(3)
    np.testing.assert_equal(pairs.reset()[4], joint.reset()[1, 1])
    for last in (False, True):
        (rows, rewards, ended, infos), wanted = pairs.step(np.arange(6)), joint.step(np.arange(6).reshape(2, 3))
        np.testing.assert_equal(rows[4], wanted[0][1, 1])
        assert (rewards.tolist(), ended.tolist()) == ([wanted[1][0]] * 3 + [wanted[1][1]] * 3, [last] * 6)
    np.testing.assert_equal(infos[5]["terminal_observation"], wanted[3][1]["terminal_observation"][2])
    assert pairs.get_attr("cell", [2, 3]) == joint.get_attr("cell")


def test_episodes_of_unequal_length():
    ours, theirs = both(BATTERY, action_mode="joint", **SHORT)
    trace = Trace.sample(slot_settings_of(BATTERY, **SHORT)[0], Dynamics(num_slots=5), 1)
    for envs in ours, theirs:
        envs.set_options([{"trace": trace}, {}, {}])
    assert set(assert_same_play(ours, theirs)) == {2, 5}


def test_pairs_give_one_result_for_each_env():
    pairs = D2DPairsVecEnv(BATTERY, 2, render_mode="ansi", **SHORT)
    assert (pairs.seed(5), len(pairs.reset_infos)) == ([5, 5, 5, 6, 6, 6], 6)
    pairs.reset()
    assert pairs.reset_infos == [{"objective": 0, "total_utility": 0}] * 6
    assert np.shape(pairs.env_method("action_masks")) == pairs.action_masks().shape == (6, 20)
    assert np.shape(pairs.env_method("action_masks", indices=[5])) == (1, 20)
    first, second = pairs.venv.get_images()
    assert pairs.env_method("render") == pairs.get_images() == [first] * 3 + [second] * 3 != [first] * 6
    assert pairs.get_attr("action_space") == [pairs.action_space] * 6
    assert pairs.env_is_wrapped(Monitor) == [True] * 6


def test_pairs_take_options_for_each_pair_or_each_episode():
    pairs = D2DPairsVecEnv(BATTERY, 2, **SHORT)
    given = {"trace": Trace.sample(*slot_settings_of(BATTERY, **SHORT), 1)}
    for options in [{}] * 3 + [given] * 3, [{}, given]:
        pairs.set_options(options)
        pairs.reset()
        assert [cell == given["trace"].cells[0] for cell in pairs.get_attr("cell")] == [False] * 3 + [True] * 3
    with pytest.raises(ValueError, match="the same for the 3 pairs"):
        pairs.set_options([{}] * 5 + [given])


@pytest.mark.parametrize("action_mode", ["joint", "continuous"])
@pytest.mark.parametrize("reward", ["own", "team"])
def test_pairs_are_paid_as_in_pettingzoo(reward, action_mode):
    keywords = {"reward": reward, "action_mode": action_mode, "observation": "local", "num_slots": 3}
    pairs, zoo = D2DPairsVecEnv(V2X, 2, **keywords), D2DSlotsParallelEnv(V2X, **keywords)
    assert pairs.action_space == zoo.action_space("pair_0")
    pairs.seed(3)
    pairs.action_space.seed(0)
    pairs.reset()
    for seed in 4, None:
        zoo.reset(seed)
        earned = np.zeros(4)
        while zoo.agents:
            actions = np.array([pairs.action_space.sample() for _ in range(8)])
            wanted = list(zoo.step(dict(zip(zoo.agents, actions[4:], strict=True)))[1].values())
            _, rewards, _, infos = pairs.step(actions)
            assert rewards[4:] == pytest.approx(wanted, rel=1e-6)
            earned += wanted
        assert [info["episode"]["r"] for info in infos[4:]] == pytest.approx(earned, abs=1e-5)


@pytest.mark.parametrize(("env_id", "settings"), [(PROBES, {}), (TRAFFIC, {"num_slots": 3, "arrival_rate": 1.0})])
def test_pairs_probe_where_their_id_does(env_id, settings):
    pairs, zoo = D2DPairsVecEnv(env_id, 1, reward="own", **settings), D2DSlotsParallelEnv(env_id, **settings)
    pairs.seed(3)
    pairs.action_space.seed(0)
    rows, wanted, paid = pairs.reset(), zoo.reset(3)[0], []
    while zoo.agents:
        np.testing.assert_equal(rows, np.array(list(wanted.values())))
        actions = np.array([pairs.action_space.sample() for _ in zoo.agents])
        wanted, rewards, *_ = zoo.step(dict(zip(zoo.agents, actions, strict=True)))
        rows, found, _, _ = pairs.step(actions)
        assert found == pytest.approx(list(rewards.values()), rel=1e-6)
        paid.append(bool(found.any()))
    assert paid == [False, False, False, True] * zoo.dynamics.num_slots


@pytest.mark.parametrize("mistake", [{"reward": "mine"}, {"action_mode": "sequential"}, {"observation": "csi"}])
def test_bad_keywords_of_pairs_are_named(mistake):
    with pytest.raises(ValueError, match=f"{next(iter(mistake))} cannot be .* Allowed"):
        D2DPairsVecEnv(BATTERY, **mistake)
