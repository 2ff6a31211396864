"""The native vector env against `SyncVectorEnv`."""

import copy
import functools
import multiprocessing
import sys
import threading
import weakref

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from d2d_gym import D2DSlotsVectorEnv, D2DVectorEnv, Trace, solve, solve_batch
from d2d_gym.support import threads
from d2d_gym.support.memory import Recycler
from tests.helpers import BATTERY, CHANNEL_MODELS, DELAYED, SLOT_VIEWS, SMALL, VIEWS, cubic_loss, run_python, sample


def trajectory(envs):
    """Several episodes, with some envs restarted early so that they end at different times."""
    envs.action_space.seed(0)
    seen = [envs.reset(seed=11)]
    for step in range(25):
        seen.append(envs.step(envs.action_space.sample()))
        mask = seen[-1][2] & (envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED)
        mask[step % 5] |= step in (2, 9)
        if mask.any():
            seen.append(envs.reset(options={"reset_mask": mask}))
    return seen


def assert_same_as_sync(mode, env_id=SMALL, **keywords):
    expected = trajectory(SyncVectorEnv([functools.partial(gym.make, env_id, **keywords)] * 5, autoreset_mode=mode))
    for count in (1, 2, 3):
        envs = gym.make_vec(env_id, 5, autoreset_mode=mode, num_threads=count, **keywords)
        assert isinstance(envs, D2DVectorEnv if env_id == SMALL else D2DSlotsVectorEnv)
        assert envs.metadata["autoreset_mode"] == mode
        for found, wanted in zip(trajectory(envs), expected, strict=True):
            assert data_equivalence(found, wanted, exact=True)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("action_mode", "observation"), VIEWS)
def test_same_trajectories_as_sync(mode, action_mode, observation):
    assert_same_as_sync(mode, action_mode=action_mode, observation=observation)


@pytest.mark.parametrize("model", [*CHANNEL_MODELS, {"cells": [sample(8, 6, seed) for seed in range(3)]}])
def test_same_trajectories_on_other_channels(model):
    assert_same_as_sync(AutoresetMode.NEXT_STEP, observation="full", **model)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("action_mode", "observation"), SLOT_VIEWS)
def test_same_trajectories_over_slots(mode, action_mode, observation):
    keywords = {"action_mode": action_mode, "observation": observation, "report_delay": 1}
    assert_same_as_sync(mode, BATTERY, num_pairs=3, num_slots=3, **keywords)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "source",
    [
        {"path_loss": cubic_loss, "num_slots": 3},
        {"traces": [Trace.from_cells([sample(2, 3, seed) for seed in range(count)], [1, 2, 3]) for count in (1, 4)]},
    ],
)
def test_same_trajectories_on_slots_that_python_feeds(mode, source):
    assert_same_as_sync(mode, DELAYED, action_mode="joint", **source)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_same_trajectories_with_constant_info(mode):
    assert_same_as_sync(mode, constant_info=True)


def test_copies_of_a_new_env_draw_cells_of_their_own():
    envs = gym.make_vec(SMALL, 2)
    totals = [copy.deepcopy(envs).reset()[1]["total_utility"] for _ in range(2)]
    assert len(np.unique(totals)) == 4


def test_a_busy_helper_thread_holds_up_nothing_and_keeps_one_task_at_most():
    release, envs = threading.Event(), gym.make_vec(SMALL, 64, num_threads=2)
    expected = gym.make_vec(SMALL, 64, num_threads=1).reset(seed=0)[0]
    while not (busy := threads._helper(1).offer(release.wait)):
        continue
    rows = [envs.reset(seed=0)[0] for _ in range(20)]
    np.testing.assert_array_equal(rows, [expected] * 20)
    solve_batch(sample(8, 6), np.zeros((100_000, 6), int))
    rows = list(map(weakref.ref, rows))
    assert sum(row() is not None for row in rows) <= 1
    release.set()
    busy.result()


def test_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (4 * 10**9,) * 2)
    with pytest.raises(ValueError, match=r"num_envs must be at most .* GB of memory; got 1,000,000"):
        gym.make_vec("D2DAuction-v0", 10**6)


def test_the_thread_count_follows_a_containers_quota(monkeypatch):
    monkeypatch.setattr("joblib.externals.loky.backend.context._cpu_count_cgroup", lambda _: 1)
    assert threads.available_cores() == 1


def test_observations_outlive_later_steps():
    envs = gym.make_vec(SMALL, 256, observation="full")
    kept = [envs.reset(seed=0)[0]["bids"][3]]
    copies = [kept[0].copy()]
    for _ in range(10):
        kept.append(envs.step(np.zeros(256, int))[0]["bids"][3])
        copies.append(kept[-1].copy())
    np.testing.assert_array_equal(kept, copies)


def test_memory_is_reused_only_after_its_last_view():
    recycler = Recycler(256, 256)
    view = recycler.empty()[0, :5].reshape(1, 5)
    address, other = view.ctypes.data, recycler.empty()
    assert not np.shares_memory(view, other)
    del view
    assert recycler.empty().ctypes.data == address


def test_given_cells():
    envs, cells = gym.make_vec(SMALL, 2, action_mode="joint"), [sample(8, 6, seed) for seed in (4, 5)]
    envs.reset(options={"cell": cells})
    assert envs.cells == cells
    totals = envs.step(np.ones((2, 6), int))[4]["total_utility"]
    assert totals.tolist() == [solve(cell, [1] * 6).total_utility for cell in cells]
    with pytest.raises(ValueError, match="config"):
        envs.reset(options={"cell": sample(8, 6, extra_loss_db=0)})


@pytest.mark.parametrize("actions", [[0, 8], [0, -1], [0], [0.5, 1], [[0], [1]], 0])
def test_bad_actions_move_no_env(actions):
    envs = gym.make_vec(SMALL, 2)
    envs.reset(seed=0)
    with pytest.raises((TypeError, ValueError), match="actions"):
        envs.step(actions)
    envs.step([1, 2])
    assert envs.assignments[:, :2].tolist() == [[1, -1], [2, -1]]


def test_other_mistakes():
    envs = gym.make_vec(SMALL, 2, action_mode="joint", autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded):
        envs.step(envs.action_space.sample())
    with pytest.raises(ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ValueError, match="list of 2"):
        envs.reset(seed=[1])
    envs.reset()
    envs.step(envs.action_space.sample())
    with pytest.raises(ResetNeeded, match="reset_mask"):
        envs.step(envs.action_space.sample())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no memory limit here, and refuses the allocation")
def test_a_batch_beyond_any_machines_memory_is_refused():
    with pytest.raises(ValueError, match="num_envs must be at most"):
        gym.make_vec(SMALL, 10**10)


@pytest.mark.parametrize("name", ["config", "dynamics", "num_pairs", "switch_cost", "action_mode"])
def test_a_setting_cannot_be_assigned(name):
    envs = gym.make_vec(BATTERY, 2)
    with pytest.raises(AttributeError, match=f"{name} cannot change"):
        setattr(envs, name, None)


FORK_AFTER_THREADS = """
import multiprocessing, sys, threading
import gymnasium as gym, numpy as np, d2d_gym

def threaded():
    return gym.make_vec("D2DAuctionSmall-v0", 64, num_threads=2).reset(seed=0)[1]["total_utility"][:2].tolist()

def make():
    return gym.make("d2d_gym:D2DAuctionSmall-v0")

if __name__ == "__main__":
    method = sys.argv[1]
    envs = gym.make_vec("D2DAuctionSmall-v0", 64, num_threads=2)
    expected = envs.reset(seed=0)[1]["total_utility"][:2].tolist()
    children = gym.vector.AsyncVectorEnv([make] * 2, context=method)
    assert children.reset(seed=0)[1]["total_utility"].tolist() == expected
    children.close()
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(threaded).get(60) == expected
    from stable_baselines3.common.vec_env import SubprocVecEnv
    children = SubprocVecEnv([make], start_method=method)
    children.seed(0)
    children.reset()
    assert children.reset_infos[0]["total_utility"] == expected[0]
    children.close()
    # This thread goes on once the main script has ended.
    threading.Thread(target=lambda: (threading.main_thread().join(), print(threaded() == expected))).start()
"""


@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_child_processes_work_after_our_threads(method, tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "script.py").write_text(FORK_AFTER_THREADS)
    assert run_python(tmp_path / "script.py", method).strip() == "True"


def test_it_runs_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    code = "import d2d_gym as g; print(g.compiler.jit.cache_folder(), g.Cell.sample(seed=0).cellular_to_enb[0])"
    printed = run_python("-c", code, NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert printed.split() == ["None", str(sample(30, 18).cellular_to_enb[0])]
