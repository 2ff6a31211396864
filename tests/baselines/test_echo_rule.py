"""The rule of pairs that signal."""

import dataclasses
import math

import gymnasium as gym
import numpy as np
import pytest

import d2d_baselines
import d2d_gym
from d2d_baselines.slots.echo_rule import EchoRule, harm_of_choices
from d2d_baselines.slots.tuned_echo_rules import TunedEchoRule, echo_rule_for
from d2d_baselines.toolkit import task_of
from d2d_gym.support import seeds
from tests.helpers import BATTERY, PROBES

SIGNALS = {"action_mode": "joint", "observation": "local_signals"}


def mean_objective(name, env_id, episodes, **settings):
    task = task_of(env_id, settings)
    return task.objectives(name, [task.case(seed) for seed in seeds.VALIDATION[:episodes]]).mean()


def test_the_harm_takes_a_pairs_own_signal_out_of_the_echo_of_its_channel():
    echo, price = np.array([[0.5], [2.0], [0.1]]), np.array([[0.2], [0.4], [0.3]])
    power = np.array([[[0.4], [0.6], [0.8]]])
    for channel, own_share in (0, 0.5 * 0.4), (1, 0.95):  # 2.0 × 0.6 is more than a pair may take for its own
        last_choice = (np.arange(3) == channel).reshape(1, 3, 1)
        expected = [
            price[k, 0] / echo[k, 0] * math.log2(1 + echo[k, 0] * power[0, k, 0] / (1 - own_share * (k == channel)))
            for k in range(3)
        ]
        assert harm_of_choices(echo, price, power, last_choice).ravel() == pytest.approx(expected)


def test_echoes_and_more_probes_each_bring_the_pairs_nearer_to_the_auction():
    auction = mean_objective("auction", PROBES, 60)
    gains = [
        mean_objective(name, PROBES, 60, probes=probes) / auction - 1
        for name, probes in (("no_echo_rule", 3), ("echo_rule", 3), ("echo_rule", 12))
    ]
    assert gains == pytest.approx([-0.095, -0.036, -0.01], abs=0.015)


def test_on_battery_three_probes_beat_the_rule_without_signals():
    assert mean_objective("echo_rule", BATTERY, 10, probes=3) > 1.07 * mean_objective("history_rule", BATTERY, 10)


@pytest.mark.parametrize("env_id", d2d_gym.SLOT_ENV_IDS)
def test_a_pairs_choice_follows_from_its_own_row(env_id):
    env = gym.make(env_id, **SIGNALS, num_slots=3, probes=1, neighbours=1).unwrapped
    rule, (rows, _), ended = TunedEchoRule(), env.reset(seed=0), False
    while not ended:
        choices = rule.choose(rows, env.config, env.dynamics)
        assert choices.tolist() == [rule.choose(row[None], env.config, env.dynamics)[0] for row in rows]
        rows, _, ended, _, _ = env.step(choices)


def test_the_choices_do_not_depend_on_the_objectives_unit():
    assignments = []
    for unit in 1.0, 1024.0:
        env = gym.make(PROBES, objective=lambda ue, unit=unit: unit * ue.rate)
        policy, (rows, _) = d2d_baselines.Policy("echo_rule", env), env.reset(seed=0)
        for _ in range(4):
            rows = env.step(choices := policy(rows))[0]
        assignments.append(choices.tolist())
    assert assignments[0] == assignments[1]


def test_the_tuner_finds_that_prices_are_worth_heeding():
    env = gym.make(PROBES).unwrapped
    start = dataclasses.replace(echo_rule_for(env.config, env.dynamics), kappa=0.2, last_kappa=0.2)
    tuned = d2d_baselines.tune(start, {"last_kappa": 0.1}, env.config, env.dynamics, rounds=5, episodes=50, rate=3)
    assert isinstance(tuned, EchoRule)
    assert tuned.last_kappa > 0.3
