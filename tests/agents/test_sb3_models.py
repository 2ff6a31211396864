"""Stable-Baselines3 on our envs, and its models in `evaluate`."""

import json
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import TQC, CrossQ, MaskablePPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from d2d_agents import D2DPairsVecEnv, D2DVecEnv, EquivariantPolicy, ValidationCallback
from d2d_agents.toolkit import read_record
from d2d_bench import Entry, evaluate, plot_learning_curves
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from tests.helpers import BATTERY, SMALL

GAUSSIAN = "D2DGaussian-v0"
QUICK = {"n_steps": 12, "batch_size": 24, "n_epochs": 1, "seed": 0}


def assignments(policy, **keywords):
    return evaluate({"mine": policy}, SMALL, 4, **keywords).runs["mine"][0].per_cell["assignment"]


@pytest.mark.parametrize("algorithm", [PPO, DQN, A2C])
def test_stock_algorithms_learn_and_load_from_their_files(algorithm, tmp_path):
    model = algorithm("MlpPolicy", gym.make("D2DAuction-v0")).learn(200)
    model.save(tmp_path / "model")
    report = evaluate({"live": model, "file": tmp_path / "model.zip"}, episodes=2)
    assert report["live"].total_utility == report["file"].total_utility


@pytest.mark.parametrize("algorithm", [SAC, TD3, DDPG, TQC, CrossQ])
def test_a_saved_model_of_continuous_actions_scores_as_the_live_one(algorithm, tmp_path):
    keywords = {"action_mode": "continuous", "observation": "csi", "num_pairs": 3}
    envs, policy, wrappers = D2DVecEnv(GAUSSIAN, 2, **keywords), "MultiInputPolicy", None
    if algorithm is CrossQ:  # it has no policy for a Dict
        wrappers = [gym.wrappers.FlattenObservation]
        envs, policy = wrappers[0](gym.make(GAUSSIAN, **keywords)), "MlpPolicy"
    options = {"buffer_size": 8, "learning_starts": 2, "batch_size": 2, "policy_kwargs": {"net_arch": [8]}}
    model = algorithm(policy, envs, seed=0, **options).learn(4)
    model.save(tmp_path / "model")
    rows = {"live": Entry(model, wrappers=wrappers), "file": Entry(tmp_path / "model.zip", wrappers=wrappers)}
    report = evaluate(rows, GAUSSIAN, 2, settings={"num_pairs": 3}, bound=False)
    assert report["live"].objective == report["file"].objective


@pytest.mark.parametrize(
    ("env_id", "settings"), [(GAUSSIAN, {"num_pairs": 3}), (SMALL, {}), (BATTERY, {"num_slots": 2})]
)
def test_a_saved_sac_model_is_not_scored_without_its_statistics_in_silence(env_id, settings, tmp_path):
    def report(wrapper):
        envs = wrapper(D2DVecEnv(env_id, 8, action_mode="continuous", observation="csi", **settings))
        model = SAC(
            "MultiInputPolicy", envs, buffer_size=8, learning_starts=999, policy_kwargs={"net_arch": [8]}, seed=0
        )
        model.learn(400).save(tmp_path / "model")
        with warnings.catch_warnings(action="error"):
            return evaluate(
                {"mine": tmp_path / "model.zip"}, env_id, 1, settings=settings, bound=False, references=False
            )

    with pytest.raises((RuntimeWarning, ValueError), match="trained under VecNormalize"):
        report(VecNormalize)
    assert not report(lambda envs: envs).caveats
    assert not report(lambda envs: VecNormalize(envs, norm_obs=False)).caveats


def test_an_unknown_algorithm_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr(
            "data", json.dumps({"policy_class": {"__module__": "sbx.ppo", ":serialized:": "Y3NieApQCi4="}})
        )
    with pytest.raises(ValueError, match=r"unknown algorithm, with a policy from sbx\.ppo"):
        assignments(tmp_path / "model.zip")


def validated(env, predict):
    """Return the mean objective of the first two validation seeds."""
    return np.mean([run_episode(env, predict, seed=seed).info["objective"] for seed in seeds.VALIDATION[:2]])


def test_the_callback_keeps_a_curve_that_can_be_drawn(tmp_path):
    model = MaskablePPO("MultiInputPolicy", D2DVecEnv(SMALL, 4, action_mode="auction"), **QUICK)
    callback = ValidationCallback(SMALL, tmp_path, every=48, episodes=2)
    model.learn(48, callback).learn(96, callback, reset_num_timesteps=False)
    record, env = read_record(tmp_path / "run.json"), gym.make(SMALL, action_mode="auction").unwrapped
    assert (record["plan"]["recipe"], list(record["references"])) == ("MaskablePPO", ["auction", "optimum"])
    assert [point["steps"] for point in record["curve"]] == [0, 48, 96, 144]
    last = validated(env, lambda seen: model.predict(seen, deterministic=True, action_masks=env.action_masks())[0])
    assert record["curve"][-1]["objective"] == pytest.approx(last)
    assert assignments(tmp_path)
    plot_learning_curves([tmp_path], tmp_path / "curve")
    assert "MaskablePPO" in (tmp_path / "curve.csv").read_text()
    with pytest.raises(ValueError, match="holds a run already"):
        model.learn(48, callback)


def test_the_callback_plays_through_wrappers(tmp_path):
    env = gym.wrappers.FrameStackObservation(gym.make(SMALL), 2)
    wrappers = [lambda inner: gym.wrappers.FrameStackObservation(inner, 2)]
    model = PPO("MlpPolicy", env, **QUICK | {"batch_size": 12})
    model.learn(12, ValidationCallback(SMALL, tmp_path, episodes=2, wrappers=wrappers))
    last = validated(env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert read_record(tmp_path / "run.json")["curve"][-1]["objective"] == pytest.approx(last)


def test_one_policy_for_all_pairs_is_validated_and_evaluated_on_its_rows(tmp_path):
    short = {"num_slots": 3, "num_pairs": 2}
    envs = VecNormalize(D2DPairsVecEnv(BATTERY, 2, **short))
    model = PPO("MlpPolicy", envs, **QUICK).learn(48, ValidationCallback(BATTERY, tmp_path, episodes=2, **short))
    env = gym.make(BATTERY, action_mode="joint", observation="local_history", **short)

    def predict(rows):
        return model.predict(envs.normalize_obs(rows), deterministic=True)[0]

    assert read_record(tmp_path / "run.json")["curve"][-1]["objective"] == pytest.approx(validated(env, predict))
    report = evaluate({"mine": model}, BATTERY, 1, settings=short, bound=False)
    assert report["mine"].objective.value == run_episode(env, predict, seed=seeds.EVALUATION[0]).info["objective"]


def test_make_vec_env_renders():
    envs = make_vec_env("D2DAuction-v0")
    envs.reset()
    assert envs.render().ndim == 3


def test_vec_normalize_and_eval_callback(tmp_path):
    envs, held_out = (VecNormalize(D2DVecEnv(SMALL, 4), training=training) for training in (True, False))
    callback = EvalCallback(held_out, eval_freq=12, verbose=0)
    model = PPO("MlpPolicy", envs, **QUICK).learn(96, callback)
    assert 0 < callback.best_mean_reward < 20
    model.save(tmp_path / "model.zip")
    envs.save(tmp_path / "statistics.pkl")
    live = assignments(model)
    assert live == assignments(Entry(tmp_path / "model.zip", vec_normalize=tmp_path / "statistics.pkl"))
    assert live != assignments(model.policy)
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        assignments(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="is neither"):
        assignments(Entry(model, vec_normalize=tmp_path / "model.zip"))


def test_maskable_ppo_gets_its_masks(tmp_path):
    model = MaskablePPO("MultiInputPolicy", D2DVecEnv(SMALL, 4, action_mode="auction"), **QUICK).learn(48)
    model.save(tmp_path / "model.zip")

    def masked(observation, action_masks):
        return model.predict(observation, deterministic=True, action_masks=action_masks)[0]

    expected = assignments(Entry(masked, action_mode="auction"))
    assert assignments(tmp_path / "model.zip", jobs=2) == assignments(model) == expected
    assert expected != assignments(Entry(lambda seen: masked(seen, None), action_mode="auction"))


@pytest.mark.parametrize("mode", ["sequential", "auction"])
def test_our_network_is_an_sb3_policy(mode, tmp_path):
    envs = D2DVecEnv(SMALL, 4, action_mode=mode, observation="full")
    model = PPO(EquivariantPolicy, envs, policy_kwargs={"depth": 2}, **QUICK).learn(48)
    model.save(tmp_path / "model.zip")
    assert model.policy.network.layers[0].score.weight.any()
    assert assignments(tmp_path / "model.zip") == assignments(model)
    with pytest.raises(ValueError, match="observation='full'"):
        PPO(EquivariantPolicy, D2DVecEnv(SMALL, 2))


def test_a_model_that_does_not_fit_is_explained(tmp_path):
    with pytest.raises(ValueError, match=r"action space is Discrete\(30\), but 'sequential' has Discrete\(8\)"):
        assignments(PPO("MlpPolicy", gym.make("D2DAuction-v0")))
    (tmp_path / "model.zip").write_text("no model")
    with pytest.raises(ValueError, match="not a Stable-Baselines3 model"):
        assignments(tmp_path / "model.zip")
