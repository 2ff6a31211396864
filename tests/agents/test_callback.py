"""`ValidationCallback` scores what is being trained."""

import dataclasses
import multiprocessing
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, RescaleAction, TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import d2d_gym
from d2d_agents import D2DVecEnv, ValidationCallback
from d2d_agents.toolkit import read_record
from d2d_bench import Entry, evaluate, plot_learning_curves
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import IDS
from tests.helpers import BATTERY, SMALL, sample

GAUSSIAN = "D2DGaussian-v0"
CONTINUOUS = {"action_mode": "continuous", "observation": "csi", "num_pairs": 3}
START_METHOD = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"  # forking is far quicker
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def trained(env, env_id, out, **keywords):
    """Return a briefly trained model, and the last point of its curve."""
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    model = PPO(policy, env, n_steps=12, batch_size=12, n_epochs=1, learning_rate=0.01, seed=0)
    model.learn(24, ValidationCallback(env_id, out, episodes=3, **keywords))
    return model, read_record(out / "run.json")["curve"][-1]["objective"]


def by_hand(model, env, score=lambda episode: episode.info["objective"]):
    def act(seen):
        return model.predict(seen, deterministic=True)[0]

    return pytest.approx(np.mean([score(run_episode(env, act, seed=seed)) for seed in seeds.VALIDATION[:3]]))


@pytest.mark.parametrize("make", [gym.make, lambda env_id, **settings: D2DVecEnv(env_id, 2, **settings)])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [(GAUSSIAN, {"noise_density_dbm_hz": 10, "num_pairs": 4}), (BATTERY, {"num_slots": 2, "switch_cost": 0.5})],
)
def test_the_settings_are_those_of_the_training(make, env_id, settings, tmp_path):
    model, last = trained(make(env_id, **settings), env_id, tmp_path)
    assert last == by_hand(model, gym.make(env_id, **settings))
    assert read_record(tmp_path / "run.json")["plan"]["settings"] == settings


def test_the_callbacks_own_settings_go_on_top(tmp_path):
    model, last = trained(gym.make(SMALL, extra_loss_db=40, voltage_v=3), SMALL, tmp_path, extra_loss_db=50)
    assert last == by_hand(model, gym.make(SMALL, extra_loss_db=50, voltage_v=3))


def test_a_learner_on_its_own_drops_is_validated_on_them(tmp_path):
    cells = [sample(2, 3, seed) for seed in seeds.VALIDATION[:3]]
    model, last = trained(D2DVecEnv("D2DAuction-v0", 2, cells=cells), "D2DAuction-v0", tmp_path)
    assert last == by_hand(model, gym.make(SMALL, num_channels=2, num_pairs=3))


def test_the_id_is_that_of_the_training(tmp_path):
    with pytest.warns(RuntimeWarning, match="trains on D2DLinks-v0, so that is validated"):
        model, last = trained(D2DVecEnv("D2DLinks-v0", 2, num_pairs=4), GAUSSIAN, tmp_path)
    assert last == by_hand(model, gym.make("D2DLinks-v0", num_pairs=4))


@pytest.mark.parametrize("given", [[], [NormalizeObservation]])
def test_the_statistics_of_the_training_are_frozen(given, tmp_path):
    model, last = trained(env := NormalizeObservation(gym.make(SMALL)), SMALL, tmp_path, wrappers=given)
    assert env.update_running_mean
    assert env.obs_rms.count == pytest.approx(1 + 24 + 24 / 6, abs=0.01)  # the training's steps and resets alone
    env.update_running_mean = False
    assert last == by_hand(model, env)


def rescaled():
    return RescaleAction(gym.make(GAUSSIAN, **CONTINUOUS), np.float32(0), np.float32(1))


def test_actions_go_through_the_wrappers_in_this_process_and_in_others(tmp_path):
    model, last = trained(rescaled(), GAUSSIAN, tmp_path / "here")
    assert last == by_hand(model, rescaled())
    envs = SubprocVecEnv([rescaled], START_METHOD)
    model, last = trained(envs, GAUSSIAN, tmp_path / "there")
    envs.close()
    assert last == by_hand(model, rescaled())


def test_wrappers_that_cannot_be_copied_get_a_warning(tmp_path):
    (env := gym.Wrapper(gym.make(SMALL))).lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match="cannot be copied.*Give them as `wrappers`"):
        trained(env, SMALL, tmp_path)


def test_a_users_id_is_scored_by_its_return(tmp_path, monkeypatch):
    def make(factor=1.0):
        return NormalizeObservation(TransformReward(gym.make(SMALL), lambda reward: factor * reward))

    monkeypatch.setitem(gym.registry, "Mine-v0", gym.envs.registration.EnvSpec("Mine-v0", make))
    env = gym.make("Mine-v0", factor=3.0)
    model, last = trained(NormalizeReward(env), "Mine-v0", tmp_path / "mine")
    env.set_wrapper_attr("update_running_mean", False)
    assert last == by_hand(model, env, lambda episode: episode.total_reward)
    assert list(read_record(tmp_path / "mine" / "run.json")["references"]) == ["auction"]
    model, last = trained(env, SMALL, tmp_path / "ours")
    assert last == by_hand(model, env)


@dataclasses.dataclass(frozen=True)
class Weighted:
    weights: np.ndarray

    def __call__(self, ue):
        return self.weights[ue.index] * ue.rate


def test_an_objective_may_hold_an_array(tmp_path):
    d2d_gym.register("Weighted-v0", SMALL, objective=Weighted(np.linspace(1, 2, 8)))
    try:
        model, last = trained(gym.make("Weighted-v0"), "Weighted-v0", tmp_path / "registered")
        assert last == by_hand(model, gym.make("Weighted-v0"))
        other = gym.make("Weighted-v0", objective=Weighted(np.linspace(2, 1, 8)))
        model, last = trained(other, "Weighted-v0", tmp_path / "changed")
        assert last == by_hand(model, other)
    finally:
        del IDS["Weighted-v0"], gym.registry["Weighted-v0"]


def test_long_arrays_that_differ_in_the_middle_are_other_settings(tmp_path, monkeypatch):
    def make(factors):
        return TransformReward(gym.make(SMALL), lambda reward: factors[1000] * reward)

    usual, changed = np.ones(2000), np.ones(2000)
    changed[1000] = 3
    spec = gym.envs.registration.EnvSpec("Mine-v0", make, kwargs={"factors": usual})
    monkeypatch.setitem(gym.registry, "Mine-v0", spec)
    model, last = trained(env := gym.make("Mine-v0", factors=changed), "Mine-v0", tmp_path)
    assert last == by_hand(model, env, lambda episode: episode.total_reward)
    callback = ValidationCallback("Mine-v0", tmp_path, episodes=3, factors=2 * changed)
    with pytest.raises(ValueError, match="holds a run with settings="):
        model.learn(12, callback, reset_num_timesteps=False)


def test_an_id_that_has_nothing_of_ours(tmp_path):
    env = gym.make("CartPole-v1", max_episode_steps=9)
    model, last = trained(env, "CartPole-v1", tmp_path)
    assert last == by_hand(model, env, lambda episode: episode.total_reward)
    plot_learning_curves(tmp_path, tmp_path / "curve")
    assert "validation return,PPO" in (tmp_path / "curve.csv").read_text()
    assert list(read_record(tmp_path / "run.json")["references"]) == ["random"]


def test_the_best_model_has_the_statistics_of_its_moment_beside_it(tmp_path):
    trained(VecNormalize(D2DVecEnv(SMALL, 2)), SMALL, tmp_path, every=12)
    cells = [sample(8, 6, seed) for seed in seeds.VALIDATION[:3]]
    with warnings.catch_warnings(action="error"):
        report = evaluate({"best": tmp_path, "raw": Entry(tmp_path, vec_normalize=False)}, cells=cells, bound=False)
    best = read_record(tmp_path / "run.json")["best"]["objective"]
    assert report["best"].objective.value == pytest.approx(best) != report["raw"].objective.value
