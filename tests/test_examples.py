"""The examples. `make rllib` runs the one that needs an environment of its own."""

import re
import runpy

import gymnasium as gym
import numpy as np
import pytest

from d2d_baselines import auction, optimal
from d2d_bench import EVALUATION_SEEDS
from d2d_gym import Cell, Config, solve
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import IDS, continuous_action
from tests.helpers import ROOT, SMALL, V2X, assert_agrees


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run an example with some arguments, and return its variables."""

    def variables(script, *arguments, name=None):
        monkeypatch.setattr("sys.argv", [script, *map(str, arguments)])
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name=name)

    yield variables
    for env_id in "Deadlines-v0", "SeveralCells-v0":
        gym.registry.pop(env_id, None), IDS.pop(env_id, None)


def check_row(report, row, env, act):
    """Check a table's row against a plain loop on the same seeds."""
    scores = report.per_cell(row, "objective")[0]
    played = [run_episode(env, act, seed=seed).info["objective"] for seed in EVALUATION_SEEDS[: len(scores)]]
    assert scores == pytest.approx(played, rel=1e-5)


def test_the_table_shows_the_trained_ppo(run, capsys):
    names = run("sb3_ppo", 1, 3)
    model, report = names["model"], names["report"]
    assert model._n_updates
    check_row(report, "PPO", gym.make(SMALL), lambda seen: model.predict(seen, deterministic=True)[0])
    assert report["myopic"].objective.value > report["random"].objective.value
    assert "| PPO" in capsys.readouterr().out


def test_maskable_ppo_chooses_the_pair_too(run):
    names, env = run("maskable_ppo", 1, 3), gym.make(SMALL, action_mode="auction")
    model, masks = names["model"], env.unwrapped.action_masks
    assert model._n_updates
    check_row(names["report"], "MaskablePPO", env, lambda x: model.predict(x, None, None, True, masks())[0])


def test_the_saved_sac_stands_beside_the_three_strongest_links(run):
    names = run("gaussian_sac", 128, 1)
    model, report = names["SAC"].load("gaussian_sac.zip"), names["report"]
    assert model._n_updates
    env = gym.make("D2DGaussian-v0", action_mode="continuous", observation="csi")
    check_row(report, "SAC", env, lambda seen: model.predict(seen, deterministic=True)[0])
    gains = env.unwrapped.cell.pair_to_pair
    on = np.argsort(gains.diagonal())[-3:]
    heard = 1 + gains[np.ix_(on, on)].sum(axis=0)  # the power and the noise are both 1
    assert report["three strongest"].objective.value == pytest.approx(np.log2(heard / (heard - gains[on, on])).sum())


def test_every_vehicle_plays_the_one_model_on_normalised_rows(run):
    names, env = run("v2x_ppo", 1, 1), gym.make(V2X, action_mode="joint", observation="local_history")
    model, report = names["model"], names["report"]
    assert model._n_updates
    normalised = model.get_vec_normalize_env().normalize_obs
    check_row(report, "PPO", env, lambda rows: model.predict(normalised(rows), deterministic=True)[0])
    assert report["selfish_rule"].objective.value > report["random"].objective.value


def test_only_the_own_links_have_a_line_of_sight(run):
    rician, config = run("rician")["rician"], Config(num_channels=1, num_pairs=400, path_loss_exponent=0)
    fading = rician(config, np.random.default_rng(0)).pair_to_pair  # with no path loss
    own, others = fading.diagonal(), fading[~np.eye(400, dtype=bool)]
    assert (own.mean(), own.var()) == pytest.approx((1, 9 / 25), abs=0.08)  # (1 + 2K) / (1 + K)² at K = 4
    assert (others.mean(), others.var()) == pytest.approx((1, 1), abs=0.03)


def test_a_packet_earns_1_in_time_and_is_late_after_its_deadline(run):
    names = run("deadlines")

    def play(size, rule):
        env = names["Deadlines"](names["make"](num_slots=12, charge_range=None).env, size, deadline=4, arrival=1)
        reward, info = run_episode(env, lambda rows: np.array(list(map(rule, rows))), seed=0)
        return reward / len(env.left), env.late / len(env.left), info["on_time_share"]

    assert play(1e-9, names["on_demand"]) == (12, 0, 1)
    assert play(1e9, names["on_demand"]) == (0, 3, 0)
    assert play(1e-9, lambda _: names["ASLEEP"]) == (0, 3, 0)


def test_the_own_objective_counts_the_pairs_that_meet_the_floor(run, capsys):
    served, config = run("custom_objective", 1, name="__main__")["Served"](), gym.make("D2DPower-v0").unwrapped.config
    cell = Cell.sample(config, EVALUATION_SEEDS[0])
    table = capsys.readouterr().out
    for row, policy in ("optimum", lambda x: optimal(x).assignment), ("auction", auction):
        outcome = solve(cell, policy(cell.replace(objective=served)))  # only its SINRs are used
        meets = np.minimum(outcome.sinr[10:], outcome.sinr[outcome.channel]) >= 4
        assert re.search(rf"{row} +\| +{meets.sum() - (~meets & ~outcome.silent).sum()}\.00 ", table)


def test_several_cells_agree_with_the_code_of_nasir_and_guo(run):
    names, rng = run("several_cells"), np.random.default_rng(0)
    envs = gym.make_vec("SeveralCells-v0", 1000, action_mode="continuous", observation="local", num_slots=2)

    def per_link(plan):
        actions = lambda _: np.array([continuous_action(envs.config, *plan(view)) for view in envs.views])  # noqa: E731
        return run_episode(envs, actions, seed=0).info["objective"] / (2 * 20)

    def uniform(_):
        choices = rng.integers(5, size=20)  # a channel or silence
        return choices % 4, rng.uniform(0, names["FULL_W"], 20) * (choices < 4)

    assert_agrees(per_link(lambda view: (names["full_power"](view), None)), 3.533, 0.023)
    assert_agrees(per_link(uniform), 2.142, 0.019)


def test_in_several_cells_the_search_leads_wmmse_which_leads_full_power(run):
    report = run("several_cells", 1, name="__main__")["report"]
    assert report["search"].objective.value > report["WMMSE"].objective.value > report["full power"].objective.value


def test_vehicles_outrun_a_fixed_allocation(run, capsys):
    names = run("vehicles", 2)
    assert np.median(np.hypot(*np.diff(names["path_m"], axis=0).T)) == pytest.approx(14)
    assert names["report"]["predictive"].objective.value > names["report"]["hold"].objective.value
    assert "hold" in capsys.readouterr().out
