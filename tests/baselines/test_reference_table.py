"""Every reference plays the features that it declares, and is refused in one form of message under any other."""

import gymnasium as gym
import pytest

import d2d_baselines
from d2d_baselines._references import OF_SLOTS
from d2d_baselines.toolkit import task_of
from d2d_gym import Config, Dynamics, Trace
from d2d_gym.slots.features import FEATURES, features_of
from tests.helpers import BATTERY, TRAFFIC

TURNED_ON = {
    "charge": {"charge_range": (0.3, 1.2)},
    "switch costs": {"switch_cost": 0.1},
    "late reports": {"report_delay": 1},
    "report errors": {"report_error_db": 3.0},
    "payloads": {"payload_bits": 1e4},
    "an objective over the episode": {"objective_over": "episode"},
    "packets": {"arrival_rate": 0.5},
}
# These weigh the pairs by their queues, or by their rates so far, and so have nothing to go by without.
NEEDS = {"max_weight": ("packets",), "backoff_rule": ("packets", "an objective over the episode")}
SMALL = {"num_channels": 2, "num_pairs": 3, "num_slots": 3, "fixed_power_w": 0.02, "charge_range": None}


def test_each_feature_is_turned_on_by_its_own_settings_alone():
    assert features_of(Dynamics()) == ()
    assert [features_of(Dynamics(**settings)) for settings in TURNED_ON.values()] == [(x,) for x in FEATURES]


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.name)
def test_a_reference_plays_a_feature_if_and_only_if_it_declares_it(feature):
    task = task_of(BATTERY, SMALL | TURNED_ON[feature.name])
    cases = [task.case(0)]
    for reference in OF_SLOTS:
        if feature not in reference.supports:
            assert reference.name not in task.references
            with pytest.raises(ValueError, match=rf"{reference.name} does not support {feature.name} \("):
                task.objectives(reference.name, cases)
        elif feature.name in NEEDS.get(reference.name, TURNED_ON):
            assert abs(task.objectives(reference.name, cases)[0]) < 1e9


def test_a_policy_in_an_env_and_the_bound_refuse_in_the_same_words():
    env = gym.make(TRAFFIC, action_mode="joint", observation="local_history")
    with pytest.raises(ValueError, match=r"history_rule does not support packets \(arrival_rate\)"):
        d2d_baselines.Policy("history_rule", env)
    dynamics = Dynamics(num_slots=2, arrival_rate=0.5)
    with pytest.raises(ValueError, match=r"does not support packets \(arrival_rate\)"):
        d2d_baselines.hindsight_bound(Trace.sample(Config(objective="sum_rate"), dynamics, 0), dynamics)
