"""One contract for every registered id, in every action mode and observation."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import d2d_gym
from d2d_gym.slots.features import FEATURES, features_of
from tests.helpers import ALL_VIEWS, PROBES, SLOT_VIEWS, TRAFFIC

IDS = [name for name, spec in gym.registry.items() if str(spec.entry_point).startswith("d2d_gym") and "D2D" in name]


SLOTS = d2d_gym.SLOT_ENV_IDS
AT_ONCE = ("joint", "continuous")
EVERY_VIEW = [(name, *view) for name in IDS for view in (SLOT_VIEWS if name in SLOTS else ALL_VIEWS)]
# The costly checks take the ids and the views of each kind in turn, and the test below holds what that must cover.
COVERING = [
    (ids[turn % len(ids)], *views[turn % len(views)])
    for ids, views in ((d2d_gym.ENV_IDS, ALL_VIEWS), (SLOTS, SLOT_VIEWS))
    for turn in range(max(len(ids), len(views)))
]
COVERING += [(PROBES, "joint", "local_signals"), (TRAFFIC, "continuous", "local_signals")]


def spec_of(env_id, action_mode, observation):
    spec = {"id": env_id, "action_mode": action_mode, "observation": observation}
    if env_id in SLOTS and env_id != PROBES:
        spec["num_slots"] = 3
    if observation == "local_signals" and env_id != PROBES:
        spec |= {"probes": 1, "neighbours": 2, "report_error_db": 1.0}
    return spec


@pytest.fixture(params=EVERY_VIEW, ids="-".join)
def spec(request):
    return spec_of(*request.param)


@pytest.fixture(params=COVERING, ids="-".join)
def covering_spec(request):
    return spec_of(*request.param)


def finish(env, seed=0):
    env.action_space.seed(seed)
    steps = [env.step(env.action_space.sample())]
    while not steps[-1][2]:
        steps.append(env.step(env.action_space.sample()))
    return steps


def test_all_ids_are_covered():
    assert [*d2d_gym.ENV_IDS, *SLOTS] == IDS


def test_the_costly_checks_cover_every_id_view_and_feature():
    assert {spec[0] for spec in COVERING} == set(IDS)
    assert {(name in SLOTS, *view) for name, *view in COVERING} >= {
        (name in SLOTS, *view) for name, *view in EVERY_VIEW
    }
    dynamics = [gym.make(**spec_of(*spec)).unwrapped.dynamics for spec in COVERING if spec[0] in SLOTS]
    assert {feature for each in dynamics for feature in features_of(each)} == set(FEATURES)


def test_gymnasium_checker(covering_spec):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(**covering_spec).unwrapped, skip_render_check=True)


@pytest.mark.filterwarnings("ignore:Your observation .* has an unconventional shape")
def test_sb3_checker(covering_spec):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(gym.make(**covering_spec))


@pytest.mark.parametrize("env_id", [IDS[0], SLOTS[0]])
def test_default_envs_pass_the_whole_checker_without_a_warning(env_id):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id).unwrapped)


def test_an_episode(spec):
    env, twin = gym.make(**spec), gym.make(**spec)
    first, info = env.reset(seed=3)
    kept = copy.deepcopy(first)
    cell, steps = env.unwrapped.cell, finish(env)
    config = env.unwrapped.config
    if spec["id"] == "D2DFair-v0":  # its drops also carry the sums of the rates so far
        cell = d2d_gym.Cell._of(config, cell._links, cell._positions)
    if "report_error_db" in spec:  # the env's drop is then the noisy report
        cell = env.unwrapped.trace.cells[0]
    if spec["id"] in SLOTS:
        assert cell == d2d_gym.Trace.sample(config, env.unwrapped.dynamics, 3).cells[0]
    if spec["id"] not in SLOTS or config.scenario is None or spec["id"] == "D2DFair-v0":
        assert cell == d2d_gym.Cell.sample(config, 3)
    assert data_equivalence((twin.reset(seed=3), finish(twin)), ((kept, info), steps), exact=True)
    assert data_equivalence(first, kept, exact=True)
    assert all(observation in env.observation_space for observation in (first, *(step[0] for step in steps)))
    steps_per_slot = 1 if spec["action_mode"] in AT_ONCE else cell.config.num_pairs
    if spec["observation"] == "local_signals":
        steps_per_slot += env.unwrapped.dynamics.probes
    assert len(steps) == spec.get("num_slots", 1) * steps_per_slot
    assert not any(step[3] for step in steps)
    gained = sum(step[1] for step in steps) * env.unwrapped.reward_scale
    assert gained == pytest.approx(steps[-1][4]["objective"] - info["objective"], rel=1e-9)
    if spec["id"] in SLOTS:
        assert info["objective"] == pytest.approx(50 * np.log(1e-3) if spec["id"] == "D2DFair-v0" else 0)
        return
    outcome = d2d_gym.solve(cell, env.unwrapped.assignment, cap_w=env.unwrapped.cap_w)
    assert outcome.assignment.min() >= 0
    assert steps[-1][4] == outcome.metrics()
    assert info["objective"] == d2d_gym.solve(cell, np.full(cell.config.num_pairs, -1)).objective


def test_copies_in_mid_episode_go_on_alike(spec):
    env = gym.make(**spec)
    env.reset(seed=1)
    if spec["action_mode"] not in AT_ONCE:
        env.step(1)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = finish(env), env.reset()
    for other in copies:
        assert data_equivalence((finish(other), other.reset()), expected, exact=True)


def vector_trajectory(spec, mode):
    envs = gym.make_vec(**spec, num_envs=2, vectorization_mode=mode)
    envs.action_space.seed(0)
    trajectory = [envs.reset(seed=5)[0], *(envs.step(envs.action_space.sample())[:4] for _ in range(8))]
    envs.close()
    return trajectory


def test_the_native_vector_env_agrees_with_the_sync_one(spec):
    assert data_equivalence(vector_trajectory(spec, "sync"), vector_trajectory(spec, "vector_entry_point"), exact=True)


def test_the_async_vector_env_agrees_with_the_sync_one(covering_spec):
    assert data_equivalence(*(vector_trajectory(covering_spec, mode) for mode in ("sync", "async")), exact=True)


@pytest.mark.parametrize("env_id", IDS)
def test_rendering(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(0 * env.action_space.sample())
    assert (before.dtype, before.shape) == (np.uint8, (560, 960, 3))
    assert (env.render() != before).any()


@pytest.mark.parametrize("env_id", IDS)
def test_a_spec_survives_json(env_id):
    env = gym.make(env_id, config=d2d_gym.Config(**vars(gym.make(env_id).unwrapped.config) | {"voltage_v": 3}))
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.config == env.unwrapped.config
    assert data_equivalence(again.reset(seed=0), env.reset(seed=0), exact=True)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("env_id", [IDS[0], SLOTS[0]])
def test_an_unknown_keyword_is_refused_in_pythons_own_words(make, env_id):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(env_id, frameskip=1)


@pytest.mark.parametrize("spec", [{"id": IDS[1]}, {"id": SLOTS[0], "num_slots": 2}], ids=str)
def test_constant_info_has_the_last_keys_at_every_step(spec):
    env, plain = gym.make(**spec, constant_info=True), gym.make(**spec)
    infos, expected = ([each.reset(seed=0)[1], *(step[4] for step in finish(each))] for each in (env, plain))
    assert all(info.keys() == expected[-1].keys() for info in infos)
    assert infos[-1] == expected[-1]
    assert [info["objective"] for info in infos] == [info["objective"] for info in expected]
    env.reset(seed=0)
    if spec["id"] not in SLOTS:
        assert env.step(0)[4] == env.unwrapped.outcome().metrics()
