"""Stable-Baselines3 on our envs, and its models in `evaluate`."""

import gymnasium as gym
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from d2d_agents import D2DVecEnv, EquivariantPolicy
from d2d_bench import Entry, evaluate
from tests.helpers import SMALL

QUICK = {"n_steps": 12, "batch_size": 24, "n_epochs": 1, "seed": 0}


def assignments(policy, **keywords):
    return evaluate({"mine": policy}, SMALL, 4, **keywords).runs["mine"][0].per_cell["assignment"]


@pytest.mark.parametrize("algorithm", [PPO, DQN, A2C])
def test_stock_algorithms_learn_and_load_from_their_files(algorithm, tmp_path):
    model = algorithm("MlpPolicy", gym.make("D2DAuction-v0")).learn(200)
    model.save(tmp_path / "model")
    report = evaluate({"live": model, "file": tmp_path / "model.zip"}, episodes=2)
    assert report["live"].total_utility == report["file"].total_utility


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
