"""D2DV2X-v0 against the public code of Liang, Ye and Li, and the order of its references."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_baselines.toolkit import named
from d2d_gym import Trace
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import slot_settings_of
from tests.baselines.slot_play import play
from tests.helpers import V2X

DROPS = 400
# From that code on 300 fresh drops: the mean and its standard error, of V2I Mbit/s and of the share delivered.
THEIRS = [
    ("silent", 2, (38.8, 0.6), (0.0, 0.0)),
    ("random", 2, (31.6, 0.5), (0.753, 0.013)),
    ("random", 6, (28.3, 0.4), (0.510, 0.016)),
]


@pytest.fixture(scope="module")
def traces():
    return [Trace.sample(*slot_settings_of(V2X), seed) for seed in seeds.VALIDATION[:DROPS]]


def played(traces, act, **settings):
    envs = gym.make_vec(V2X, len(traces), num_threads=1, action_mode="joint", observation="local_history", **settings)
    return run_episode(envs, act, seed=0, options={"trace": traces}).info


@pytest.mark.parametrize(("name", "size", "rate", "share"), THEIRS)
def test_random_choices_and_silence_agree_with_the_authors_code(traces, name, size, rate, share):
    generator, first = np.random.default_rng(0), 12 if name == "silent" else 0
    info = played(traces, lambda _: generator.integers(first, 16, (DROPS, 4)), payload_bits=size * 1060 * 8)
    for ours, (mean, error) in (info["cellular_rate_mbit_s"], rate), (info["delivered_share"], share):
        assert abs(ours.mean() - mean) <= 2.5 * np.hypot(error, ours.std() / np.sqrt(DROPS))


def test_the_silent_reference_sends_nothing(traces):
    assert play("silent", traces[0], slot_settings_of(V2X)[1])["silent_share"] == 1


def test_the_references_keep_their_leads(traces):
    config, dynamics = slot_settings_of(V2X)

    def of_rule(name):
        rule = named(name, slotted=True).make()
        return played(traces[:100], lambda rows: rule.choose(rows, config, dynamics))["objective"]

    selfish, history, paced_rule = map(of_rule, ("selfish_rule", "history_rule", "paced_rule"))
    assert min(history.mean(), paced_rule.mean()) > selfish.mean() + 100
    paced = [play("paced", trace, dynamics)["objective"] for trace in traces[:12]]
    assert np.mean(paced) > max(history[:12].mean(), paced_rule[:12].mean()) + 50
