"""D2DFair-v0 against the public code of Cui, Shen and Yu, and the references over the episode."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_baselines import SLOT_BASELINES, Policy
from d2d_gym import Trace
from d2d_gym.objectives import LogRate
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import slot_settings_of
from tests.baselines.slot_play import play
from tests.helpers import BATTERY, assert_agrees

FAIR, KEYS = "D2DFair-v0", ("objective", "rate_p5_mbit_s", "sum_rate_mbit_s")
ROWS = {"action_mode": "joint", "observation": "local"}
THEIRS = {  # each with its standard error
    "weighted_fplinq": [(63.64, 0.48), (1.225, 0.027), (240.4, 3.4)],
    "random": [(38.90, 0.57), (0.410, 0.010), (184.0, 2.1)],
    "all_on": [(23.31, 0.84), (0.146, 0.005), (210.5, 3.4)],
}
SLOPES = (0.36, 1.9, 0.64)  # of each of the `KEYS` under `weighted_fplinq`, against the same under `all_on`


def played(name, episodes, **settings):
    config, dynamics = slot_settings_of(FAIR, **settings)
    infos = [play(name, Trace.sample(config, dynamics, seed), dynamics) for seed in seeds.VALIDATION[:episodes]]
    return {key: np.array([info[key] for info in infos]) for key in KEYS}


def in_a_vector_env(name, episodes):
    """Return the metrics of "random" or "all_on" on the first validation seeds."""
    envs = gym.make_vec(FAIR, episodes, **ROWS, num_slots=500 if name == "random" else 1)  # all on, slots are alike
    envs.action_space.seed(0)
    return run_episode(envs, lambda _: envs.action_space.sample() * (name == "random"), seed=seeds.VALIDATION[0]).info


@pytest.mark.parametrize(("name", "episodes"), [("random", 100), ("all_on", 1000)])
def test_the_simple_policies_agree_with_the_authors_code(name, episodes):
    found = in_a_vector_env(name, episodes)
    for key, theirs in zip(KEYS, THEIRS[name], strict=True):
        assert_agrees(found[key], *theirs)


def test_weighted_fplinq_agrees_with_the_authors_code():
    """A few episodes are enough, because `all_on` on the same drops tells how lucky those drops are."""
    found, all_on = played("weighted_fplinq", 6), in_a_vector_env("all_on", 2000)
    for key, slope, theirs in zip(KEYS, SLOPES, THEIRS["weighted_fplinq"], strict=True):
        found[key] -= slope * (all_on[key][:6] - all_on[key].mean())
        assert_agrees(found[key], *theirs)


def test_weighted_fplinq_follows_its_published_formulas_slot_by_slot():
    env = gym.make(FAIR, **ROWS, num_slots=40)
    policy, (rows, _) = Policy("weighted_fplinq", env), env.reset(seed=0)
    gains, noise = 10 * env.unwrapped.cell.pair_to_pair, env.unwrapped.config.noise_w
    own, cross = gains.diagonal(), gains - np.diag(gains.diagonal())
    average, total = np.ones(50), np.zeros(50)
    for _ in range(40):
        weights, x = 1 / average, np.ones(50)
        for _ in range(100):
            z = own * x / (x @ cross + noise)
            y = np.sqrt(weights * (1 + z) * own * x) / (x @ gains + noise)
            x = np.minimum(1, (y * np.sqrt(weights * (1 + z) * own) / (gains @ y**2)) ** 2)
        on = np.sqrt(x) > 0.5
        rate = 5e6 * np.log2(1 + own * on / (on @ cross + noise) / 10**0.6)
        average, total = 0.95 * average + 0.05 * rate, total + rate
        choices = policy(rows)
        assert choices.tolist() == (~on).astype(int).tolist()
        rows, _, _, _, info = env.step(choices)
    assert info["objective"] == pytest.approx(np.log(total / 40 / 1e6 + 1e-3).sum(), rel=1e-9)


def test_the_search_leads_weighted_fplinq_which_leads_the_local_rule():
    search, fplinq, rule, random = (
        played(name, 2, num_slots=150)["objective"]
        for name in ("local_search", "weighted_fplinq", "backoff_rule", "random")
    )
    assert (search - fplinq > 7).all()
    assert (fplinq > rule).all()
    assert (rule - random > 12).all()


@pytest.mark.parametrize("name", ["weighted_fplinq", "backoff_rule", "local_search"])
def test_nothing_is_carried_to_the_next_episode_and_no_later_slot_is_seen(name):
    env = gym.make(FAIR, **ROWS, num_pairs=8, num_slots=6, report_delay=1, **{"scenario.side_m": 100})
    policy, (cell, other) = Policy(name, env), (Trace.sample(env.unwrapped.config, seed=x).cells[0] for x in (0, 1))

    def choices(cells):
        actions = []
        run_episode(env, lambda x: actions.append(policy(x)) or actions[-1], options={"trace": Trace.from_cells(cells)})
        return np.array(actions).tolist()

    first, changed, again = choices([cell] * 6), choices([cell] * 2 + [other] * 4), choices([cell] * 6)
    assert first == again != changed
    assert first[:3] == changed[:3]


def test_every_reference_plays_an_objective_over_the_episode_with_charge_switches_and_late_reports():
    hard = {"num_channels": 2, "num_pairs": 6, "num_slots": 12, "switch_cost": 0.2, "report_delay": 1}
    config, dynamics = slot_settings_of(BATTERY, objective=LogRate(), objective_over="episode", **hard)
    traces = [Trace.sample(config, dynamics, seed) for seed in range(3)]
    means = {x: np.mean([play(x, trace, dynamics)["objective"] for trace in traces]) for x in SLOT_BASELINES}
    assert np.isfinite(list(means.values())).all()
    assert min(means["local_search"], means["predictive"], means["priced"]) > means["random"]
