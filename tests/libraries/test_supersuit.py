"""SuperSuit's copies of a PettingZoo env play episodes of their own."""

import numpy as np
import pytest
import supersuit
from stable_baselines3 import PPO

from d2d_bench import EVALUATION_SEEDS, Entry, evaluate
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from tests.helpers import BATTERY, SMALL

COPIES, STEPS = 3, 2


@pytest.fixture(params=["rounds", "slots"])
def env(request):
    return (
        D2DParallelEnv(SMALL, rounds=STEPS)
        if request.param == "rounds"
        else D2DSlotsParallelEnv(BATTERY, num_slots=STEPS)
    )


def copies_of(env, **keywords):
    return supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), COPIES, **keywords)


def first_observations(envs, seed=None):
    """Return how each copy's first three episodes begin."""
    seen = [envs.reset(seed=seed)[0].copy()]
    for _ in range(2 * STEPS):
        observation, _, ended, _, _ = envs.step(np.zeros(envs.num_envs, np.int64))
        if ended.all():
            seen.append(observation.copy())
    envs.close()
    return np.reshape(seen, (3 * COPIES, -1))


@pytest.mark.parametrize("num_cpus", [0, 2])
@pytest.mark.parametrize("seeded", [False, True])
def test_copies_play_episodes_of_their_own(env, seeded, num_cpus):
    if seeded:
        env.reset(seed=0)
    assert len(np.unique(first_observations(copies_of(env, num_cpus=num_cpus)), axis=0)) == 3 * COPIES


def test_a_seed_repeats_all_copies(env):
    first, second = (first_observations(copies_of(env), seed=5) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert len(np.unique(first, axis=0)) == 3 * COPIES


def test_sb3_trains_one_policy_for_all_pairs(env):
    envs = copies_of(supersuit.frame_stack_v1(env, 2), base_class="stable_baselines3")
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=4 * envs.num_envs, n_epochs=1).learn(1)
    assert model.rollout_buffer.rewards.max() > 0


def test_such_a_model_goes_into_evaluate(env):
    model = PPO("MlpPolicy", copies_of(env, base_class="stable_baselines3"), n_steps=4, batch_size=4)
    slotted = isinstance(env, D2DSlotsParallelEnv)

    def by_hand(row):
        return model.predict(row, deterministic=True)[0]

    env_id, settings = (BATTERY, {"num_slots": STEPS}) if slotted else (SMALL, {})
    report = evaluate({"model": model, "by_hand": by_hand}, env_id, 2, settings=settings, bound=False)
    assert report["model"].objective == report["by_hand"].objective


@pytest.mark.parametrize("wrapper", [supersuit.agent_indicator_v0, supersuit.frame_stack_v1])
def test_a_model_is_scored_under_supersuits_wrappers(env, wrapper):
    wrapped, expected = wrapper(env), []
    model = PPO("MlpPolicy", copies_of(wrapped, base_class="stable_baselines3"), n_steps=4, batch_size=4)
    for seed in EVALUATION_SEEDS[:2]:
        rows, _ = wrapped.reset(seed=seed)
        while wrapped.agents:
            actions = {agent: model.predict(row, deterministic=True)[0] for agent, row in rows.items()}
            rows, *_, infos = wrapped.step(actions)
        expected.append(infos["pair_0"]["objective"])
    slotted = isinstance(env, D2DSlotsParallelEnv)
    env_id, settings, rounds = (BATTERY, {"num_slots": STEPS}, None) if slotted else (SMALL, {}, STEPS)
    entries = {"function": Entry(model, wrappers=wrapper, rounds=rounds), "env": Entry(model, wrappers=wrapped)}
    report = evaluate(entries, env_id, 2, settings=settings, bound=False, references=False)
    for name in entries:
        assert report.per_cell(name, "objective")[0] == pytest.approx(expected)


def test_what_the_manual_says_of_seeds_and_the_last_info(env):
    first, second = (copies_of(env, base_class="stable_baselines3") for _ in range(2))
    with pytest.raises(AttributeError, match="seed"):
        PPO("MlpPolicy", first, seed=0)
    for envs in first, second:
        envs.venv.reset(seed=0)
    np.testing.assert_array_equal(first.reset(), second.reset())
    for _ in range(STEPS):
        _, _, ended, infos = first.step(np.zeros(first.num_envs, np.int64))
    assert ended.all()
    assert infos[0]["d2d_data_bits"] == 0  # as after a reset
