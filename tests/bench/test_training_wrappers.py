"""A model is scored on the observations of its training, or refused."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from d2d_bench import EVALUATION_SEEDS, Entry, evaluate
from tests.helpers import BATTERY, SMALL

QUICK = {"n_steps": 24, "batch_size": 24, "n_epochs": 1, "seed": 0}


def totals(policy):
    return evaluate({"mine": policy}, SMALL, 4, bound=False).per_cell("mine")[0].tolist()


def by_hand(model, envs):
    """Play in the training's own env, with its statistics frozen."""
    envs.training, found = False, []
    for seed in EVALUATION_SEEDS[:4]:
        envs.seed(seed)
        seen, ended = envs.reset(), [False]
        while not ended[0]:
            seen, _, ended, infos = envs.step(model.predict(seen, deterministic=True)[0])
        found.append(infos[0]["total_utility"])
    return pytest.approx(found, rel=1e-12)


def plain():
    return DummyVecEnv([lambda: gym.make(SMALL)])


def test_a_dqn_zip_needs_its_statistics_only_if_it_had_them(tmp_path):
    envs = VecNormalize(plain())
    model = DQN("MlpPolicy", envs, buffer_size=100, seed=0).learn(60)
    model.save(tmp_path / "normalised.zip")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        totals(tmp_path / "normalised.zip")
    assert totals(Entry(tmp_path / "normalised.zip", vec_normalize=envs)) == by_hand(model, envs)
    model = DQN("MlpPolicy", plain(), buffer_size=100, seed=0).learn(60)
    model.save(tmp_path / "raw.zip")
    assert totals(tmp_path / "raw.zip") == by_hand(model, plain())


@pytest.mark.parametrize("env_id", ["D2DPower-v0", BATTERY])
@pytest.mark.parametrize("steps", [60, 65, 70])
def test_a_normalised_dqn_is_noticed_among_constant_features(env_id, steps, tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: gym.make(env_id)]))
    DQN("MlpPolicy", envs, buffer_size=100, train_freq=1, seed=0).learn(steps).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        evaluate({"mine": tmp_path / "model.zip"}, env_id, 1)


def test_normalised_rewards_alone_change_nothing(tmp_path):
    envs = VecNormalize(plain(), norm_obs=False)
    model = PPO("MlpPolicy", envs, **QUICK).learn(24)
    model.save(tmp_path / "model.zip")
    envs.save(tmp_path / "statistics.pkl")
    saved = (Entry(tmp_path / "model.zip", vec_normalize=given) for given in (tmp_path / "statistics.pkl", False))
    assert [totals(policy) for policy in (model, *saved)] == [by_hand(model, plain())] * 3


def test_normalize_observation(tmp_path):
    env = Monitor(normaliser := NormalizeObservation(gym.make(SMALL)), str(tmp_path))
    model = PPO("MlpPolicy", env, **QUICK).learn(24)
    model.save(tmp_path / "model.zip")
    for policy in (model, tmp_path / "model.zip", Entry(model, wrappers=NormalizeObservation)):
        with pytest.raises(ValueError, match="NormalizeObservation"):
            totals(policy)
    learned = normaliser.obs_rms.mean.copy()
    found = totals(Entry(tmp_path / "model.zip", wrappers=env))
    np.testing.assert_array_equal(normaliser.obs_rms.mean, learned)
    normaliser.update_running_mean = False
    assert found == by_hand(model, model.env)
    assert found != totals(Entry(model, wrappers=[]))


@pytest.mark.parametrize(
    ("wrapper", "keywords"),
    [(lambda env: FrameStackObservation(env, 3), {}), (FlattenObservation, {"observation": "csi"})],
)
def test_reshaped_observations(wrapper, keywords, tmp_path):
    model = PPO("MlpPolicy", wrapper(gym.make(SMALL, **keywords)), **QUICK)
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="trained under wrappers, give them"):
        totals(tmp_path / "model.zip")
    assert totals(Entry(tmp_path / "model.zip", wrappers=wrapper)) == by_hand(model, model.env)


@pytest.mark.parametrize("stack_first", [True, False])
def test_vec_frame_stack(stack_first, tmp_path):
    envs = VecNormalize(VecFrameStack(plain(), 3)) if stack_first else VecFrameStack(VecNormalize(plain()), 3)
    model = PPO("MlpPolicy", envs, **QUICK).learn(24)
    model.save(tmp_path / "model.zip")
    statistics = model.get_vec_normalize_env()
    statistics.training = False
    saved = Entry(tmp_path / "model.zip", vec_normalize=statistics, frame_stack=3)
    assert totals(model) == totals(saved) == by_hand(model, envs)
