"""`ChoicePolicy` learns from the reward alone, reads every id's default observation and plays other sizes."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from d2d_agents import ChoicePolicy, D2DPairsVecEnv, D2DVecEnv
from d2d_bench import EVALUATION_SEEDS, evaluate, sweep
from d2d_gym import ENV_IDS, SLOT_ENV_IDS
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from tests.helpers import BATTERY, SMALL

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def briefly_trained(env, **keywords):
    return PPO(ChoicePolicy, env, n_steps=8, batch_size=8, n_epochs=2, learning_rate=0.01, seed=0, **keywords).learn(8)


def played(model, env, seed=EVALUATION_SEEDS[0]):
    return run_episode(env, lambda seen: model.predict(seen, deterministic=True)[0], seed=seed).info["objective"]


def logits(policy, observation):
    return policy.get_distribution(torch.as_tensor(observation)[None]).distribution.logits[0].detach().numpy()


def test_it_starts_at_random_and_passes_the_highest_bid_from_the_reward_alone():
    size = {"num_channels": 10, "num_pairs": 6}
    options = {"gamma": 1.0, "gae_lambda": 1.0, "n_steps": 36, "batch_size": 768, "n_epochs": 3, "learning_rate": 0.01}
    model = PPO(ChoicePolicy, D2DVecEnv(SMALL, 64, **size), seed=0, **options)
    envs, validation = gym.make_vec(SMALL, 500, **size), list(seeds.VALIDATION[:500])
    assert np.ptp(logits(model.policy, envs.reset(seed=0)[0][0])) == 0
    model.learn(60_000)
    bids = envs.observation_fields["bid"]
    myopic = run_episode(envs, lambda seen: seen[:, bids].argmax(1), seed=validation).info["objective"]
    lead = played(model, envs, validation) - myopic
    assert lead.mean() > 3 * lead.std() / np.sqrt(len(lead))


@pytest.mark.parametrize("env_id", [*ENV_IDS, *SLOT_ENV_IDS])
def test_it_finds_the_fields_of_every_id(env_id):
    env = gym.make(env_id, action_mode="sequential", observation="channels")
    policy = ChoicePolicy(env.observation_space, env.action_space, lambda _: 0.01)
    assert policy.fields == env.unwrapped.observation_fields
    assert env.action_space.contains(policy.predict(env.reset(seed=0)[0])[0])


def test_channels_that_swap_their_fields_swap_their_scores():
    env = gym.make(BATTERY, num_slots=3)
    policy = briefly_trained(env).policy
    env.reset(seed=0)
    for choice in range(15):
        observation = env.step(choice)[0]
    swapped = observation.copy()
    for span in env.unwrapped.observation_fields.values():
        if span.stop - span.start > 1:
            swapped[span] = np.roll(observation[span].reshape(-1, 4), 1, axis=1).ravel()
    scores = logits(policy, observation).reshape(-1, 4)
    assert np.ptp(scores, axis=1).max() > 0.01
    assert logits(policy, swapped).reshape(-1, 4) == pytest.approx(np.roll(scores, 1, axis=1), abs=1e-4)


@pytest.mark.parametrize(("env_id", "settings"), [(SMALL, {}), (BATTERY, {"num_slots": 2})])
def test_a_saved_model_plays_other_sizes(env_id, settings, tmp_path):
    model = briefly_trained(gym.make(env_id, **settings), policy_kwargs={"width": 8})
    model.save(tmp_path / "model.zip")
    model.policy.save(tmp_path / "policy.pt")
    settings = settings | {"num_channels": 3, "num_pairs": 6}
    env = gym.make(env_id, **settings)
    by_hand = played(model, env)
    assert played(PPO.load(tmp_path / "model.zip"), env) == by_hand
    assert played(ChoicePolicy.load(tmp_path / "policy.pt"), env) == by_hand
    rows = {"model": model, "file": tmp_path / "model.zip"}
    report = evaluate(rows, env_id, 1, settings=settings, references=False, bound=False)
    assert [report[row].objective.value for row in rows] == pytest.approx([by_hand, by_hand])
    assert model.policy.action_space == model.action_space  # the model itself keeps its size


def test_it_plays_other_power_levels_in_slots():
    model = briefly_trained(gym.make(BATTERY, num_slots=2))
    settings = {"num_slots": 2, "power_caps_w": (0.0,)}
    env = gym.make(BATTERY, **settings)
    report = evaluate({"mine": model}, BATTERY, 1, settings=settings, references=False, bound=False)
    assert report["mine"].objective.value == pytest.approx(played(model.policy.for_env(env), env))


def test_a_sweep_may_change_the_channels():
    model = briefly_trained(gym.make(SMALL))
    result = sweep({"mine": model}, SMALL, "num_channels", [2, 5], 1, references=False, bound=False)
    by_hand = [played(model, gym.make(SMALL, num_channels=channels)) for channels in (2, 5)]
    assert [result[channels]["mine"].objective.value for channels in (2, 5)] == pytest.approx(by_hand)


def test_given_fields_let_it_read_other_observations():
    pairs = D2DPairsVecEnv(BATTERY, 1, num_slots=2)
    with pytest.raises(ValueError, match=r"no layouts.*policy_kwargs=\{'fields'"):
        briefly_trained(pairs)
    model = briefly_trained(pairs, policy_kwargs={"fields": pairs.get_attr("observation_fields")[0]})
    report = evaluate({"mine": model}, BATTERY, 1, settings={"num_slots": 2}, references=False, bound=False)
    env = gym.make(BATTERY, num_slots=2, action_mode="joint", observation="local_history")
    assert report["mine"].objective.value == pytest.approx(played(model, env))


def test_it_says_what_does_not_fit():
    with pytest.raises(ValueError, match="action_mode='sequential' and observation='channels'"):
        PPO(ChoicePolicy, gym.make(SMALL, observation="full"))
    with pytest.raises(ValueError, match="must end where the observation does, at 32, got 8"):
        PPO(ChoicePolicy, gym.make(SMALL), policy_kwargs={"fields": {"bid": slice(0, 8)}})
    with pytest.raises(ValueError, match="'all' must have one number, or one for each channel"):
        PPO(ChoicePolicy, gym.make(SMALL), policy_kwargs={"fields": {"all": slice(0, 32)}})
    model = PPO(ChoicePolicy, gym.make(SMALL))
    with pytest.raises(ValueError, match="reads the fields bid, shortfall, load, demand, but"):
        model.policy.for_env(gym.make(BATTERY))
    with pytest.raises(ValueError, match="does not fit"):
        evaluate({"mine": model}, BATTERY, 1, references=False, bound=False)
