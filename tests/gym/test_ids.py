"""How an id's settings meet a user's."""

import warnings

import gymnasium as gym
import pytest

import d2d_gym
from d2d_gym import Config, D2DChannelAuctionEnv
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from d2d_gym.objectives import QoS
from d2d_gym.toolkit import IDS
from tests.helpers import DELAYED, SMALL

LINKS = "D2DLinks-v0"


def config_of(env_id, **keywords):
    return gym.make(env_id, **keywords).unwrapped.config


def test_a_config_that_the_id_overrides_gets_a_warning_whose_cure_works():
    mine = config_of(LINKS).replace(num_pairs=100, snr_gap_db=0, cellular_ues=False, **{"scenario.side_m": 200})
    fields = r"num_pairs is 50, not 100; snr_gap_db is 6.0, not 0.0; scenario is .*500.*, not .*200.*vars\(config\)"
    with pytest.warns(UserWarning, match=fields):
        assert config_of(LINKS, config=mine).num_pairs == 50
    assert config_of(LINKS, **vars(mine)) == mine


@pytest.mark.parametrize(
    ("make", "env_id"),
    [(gym.make, DELAYED), (gym.make_vec, SMALL), (D2DParallelEnv, SMALL), (D2DSlotsParallelEnv, DELAYED)],
)
def test_every_kind_of_env_warns(make, env_id):
    with pytest.warns(UserWarning, match=r"its own: num_pairs is \d+, not 3\. "):
        make(env_id, config=config_of(env_id).replace(num_pairs=3))


def test_a_config_that_agrees_and_the_users_own_keywords_get_no_warning():
    with warnings.catch_warnings(action="error"):
        assert config_of(LINKS, config=config_of(LINKS).replace(voltage_v=3), num_pairs=7).voltage_v == 3
        assert D2DChannelAuctionEnv(config=Config(), num_pairs=6).config.num_pairs == 6


@pytest.fixture
def mine():
    yield "Mine-v0"
    gym.registry.pop("Mine-v0", None), IDS.pop("Mine-v0", None)


@pytest.mark.parametrize(("base", "pairs_env"), [(DELAYED, D2DSlotsParallelEnv), (LINKS, D2DParallelEnv)])
def test_a_registered_id_is_its_base_with_other_settings(mine, base, pairs_env):
    d2d_gym.register(mine, base, num_pairs=7, action_mode="joint")
    expected, envs = config_of(base, num_pairs=7), gym.make_vec(mine, 2)
    assert config_of(mine) == envs.config == pairs_env(mine).config == expected
    assert (type(envs), envs.action_space.shape) == (type(gym.make_vec(base)), (2, 7))
    assert config_of(mine, num_pairs=3).num_pairs == 3
    assert mine not in d2d_gym.ENV_IDS + d2d_gym.SLOT_ENV_IDS


@pytest.mark.parametrize(
    ("names", "settings", "said"),
    [
        ((DELAYED, SMALL), {}, "must be a new name"),
        (("Mine-v0", "CartPole-v1"), {}, "CartPole-v1"),
        (("Mine-v0", SMALL), {"num_slots": 0}, "num_slots"),
        (("Mine-v0", SMALL), {"probes": 3, "action_mode": "auction"}, "action_mode"),
        (("Mine-v0", DELAYED), {"num_pairs": 0}, "num_pairs"),
    ],
)
def test_a_bad_registration_changes_nothing(names, settings, said):
    before = dict(IDS), dict(gym.registry)
    with pytest.raises((ValueError, TypeError), match=said):
        d2d_gym.register(*names, **settings)
    assert (IDS, gym.registry) == before


def test_the_fields_of_an_ids_objective_leave_with_that_objective(mine):
    d2d_gym.register(mine, "D2DQoS-v0", **{"objective.penalty": 3})
    assert config_of(mine).objective == QoS(penalty=3)
    assert config_of(mine, **{"objective.pair_weight": 2}).objective == QoS(pair_weight=2, penalty=3)
    for other in "sum_rate", QoS(penalty=5):
        assert config_of(mine, objective=other).objective == other
