"""However a policy is played, it is told when an episode starts."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.policies import ActorCriticPolicy

from d2d_baselines import Policy
from d2d_baselines.toolkit import RowRule, player_of, task_of
from d2d_bench import Entry, evaluate
from d2d_gym.multiagent import play
from d2d_gym.support.episodes import reset_policy, run_episode
from tests.helpers import BATTERY, SMALL, sample

ONE_SHOT = {"num_channels": 2, "num_pairs": 3}
SLOTS = ONE_SHOT | {"num_slots": 4}


class Counter:
    """Always chooses channel 0, and counts its calls in each episode. A call before any `reset` fails."""

    def __init__(self):
        self.calls = []

    def reset(self):
        self.calls.append(0)

    def count(self, action):
        self.calls[-1] += 1
        return action

    def of_cell(self, cell):
        return self.count([0] * 3)

    def of_view(self, view):
        return self.count([0] * 3)

    def of_observation(self, observation):
        return self.count(0)

    def of_row(self, row):
        return self.count(0)

    def __call__(self, observations):
        return self.count(dict.fromkeys(observations, 0))


class Predictor(Counter):
    def predict(self, observation, state=None):
        return self.count(0), state


class Rule(Counter, RowRule):
    def choose(self, rows, config, dynamics=None):
        return self.count(np.zeros(3, int))


def played(policy, env_id, settings=None):
    return evaluate({"mine": policy}, env_id, 3, settings=settings, bound=False, references=False)


@pytest.mark.parametrize(
    ("env_id", "kind", "route", "calls"),
    [
        (SMALL, Counter, lambda x: x.of_cell, 1),
        (SMALL, Counter, lambda x: functools.partial(x.of_cell), 1),
        (SMALL, Counter, lambda x: x.of_observation, 3),
        (SMALL, Counter, lambda x: x.of_row, 30),
        (SMALL, Counter, lambda x: Entry(x, takes="observations", rounds=2), 2),
        (SMALL, Predictor, lambda x: x, 3),
        (BATTERY, Counter, lambda x: x.of_cell, 4),
        (BATTERY, Counter, lambda x: x.of_view, 4),
        (BATTERY, Counter, lambda x: x.of_row, 12),
        (BATTERY, Counter, lambda x: x, 4),
        (BATTERY, Counter, lambda x: Entry(x, wrappers=gym.Wrapper), 4),
        (BATTERY, Rule, lambda x: x, 4),
        (BATTERY, Rule, lambda x: Entry(x, action_mode="joint"), 4),
    ],
)
def test_every_route_resets_before_each_episode_and_the_warm_up(env_id, kind, route, calls):
    policy = kind()
    played(route(policy), env_id, SLOTS if env_id == BATTERY else ONE_SHOT)
    assert len(policy.calls) >= 4
    assert set(policy.calls) == {calls}


@pytest.mark.parametrize(("method", "calls"), [("of_view", 4), ("of_cell", 4), ("of_observation", 12)])
def test_a_wrappers_id_resets_too(method, calls, register):
    policy = Counter()
    played(getattr(policy, method), register(gym.Wrapper, BATTERY, **SLOTS))
    assert len(policy.calls) >= 4
    assert set(policy.calls) == {calls}


def test_the_loops_outside_evaluate_reset_too():
    policy = Counter()
    env = gym.make(BATTERY, **SLOTS)
    act = Policy(policy.of_view, env)
    for seed in (0, 0, 1):
        run_episode(env, act, seed=seed)
    play(sample(2, 3), policy, rounds=5)
    assert policy.calls == [4, 4, 4, 5]


def test_a_model_with_a_memory_plays_one_env_at_a_time():
    task = task_of(SMALL, ONE_SHOT)
    env = task.env()
    shapes = []

    class Forgetful(ActorCriticPolicy):
        def predict(self, observation):
            shapes.append(observation.shape[:-1])
            return np.zeros(observation.shape[:-1], int), None

    class Mindful(Forgetful):
        def reset(self):
            shapes.append("reset")

    for kind in (Forgetful, Mindful):
        model = kind(env.observation_space, env.action_space, lambda _: 0.0)
        player_of(model, task, Entry(model)).objectives(task, [task.case(0), task.case(1)])
    assert shapes == [(2,)] * 3 + ["reset", (), (), ()] * 2


def test_the_state_of_a_users_predict_is_that_of_one_episode():
    states = []

    class Recurrent:
        def predict(self, observation, state):
            states.append(state)
            return 0, (state or 0) + 1

    task = task_of(SMALL, ONE_SHOT)
    player_of(Recurrent(), task, Entry(None)).objectives(task, [task.case(0), task.case(1)])
    assert states == [None, 1, 2] * 2


def test_a_reset_that_needs_arguments_is_noted():
    class Batched:
        def reset(self, batch_size):
            raise AssertionError

        def __call__(self, observation):
            return 0

    (note,) = played(Batched(), SMALL).caveats
    assert ("memory may cross episodes" in note.text, note.rows) == (True, ["mine"])


def test_an_env_is_not_reset_for_a_method_of_its_own():
    env = gym.make(SMALL).unwrapped
    env.reset(seed=0)
    cell = env.cell
    reset_policy(env.action_masks)
    assert env.cell == cell
