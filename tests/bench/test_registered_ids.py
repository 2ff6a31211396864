"""Evaluation on users' own ids and scenarios."""

import csv
import runpy
import warnings

import gymnasium as gym
import numpy as np
import pytest

import d2d_gym
from d2d_baselines import Policy, auction
from d2d_bench import EVALUATION_SEEDS, Entry, PolicyFailedWarning, evaluate, load_report
from d2d_bench.cli import main
from d2d_gym import Cell, solve
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import config_of
from tests.helpers import BATTERY, DELAYED, ROOT, SMALL, exhaustive

SEEDS = EVALUATION_SEEDS[:3]
TINY = {"num_channels": 2, "num_pairs": 3}
rician = runpy.run_path(str(ROOT / "examples" / "rician.py"))["rician"]
pytestmark = pytest.mark.usefixtures("no_plots")


class Halved(gym.Wrapper):
    """Halves the reward, hides the observation, and reports numbers of several types."""

    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        more = {"first": np.int64(self.unwrapped.cell.cellular_to_enb.argmax()), "flag": True, "text": "no number"}
        rare = {"rare": np.array(2.0)} if self.np_random_seed == SEEDS[1] else {}
        return 0 * seen, reward / 2, terminated, truncated, info | more | rare


def lean(observation):
    return int(observation[2] + observation[3] > 0)


def test_cartpole(tmp_path):
    report = evaluate({"left": lambda _: 0, "lean": lean, "random": "random"}, "CartPole-v1", 3, out=tmp_path)
    expected = [run_episode(gym.make("CartPole-v1"), lean, seed=seed).total_reward for seed in SEEDS]
    assert report.per_cell("lean")[0].tolist() == expected
    assert (report.baseline, report.reference, report["lean"].wins) == ("left", None, 3)
    assert str(load_report(tmp_path)) == str(report)
    assert not {"auction", "channels", "nan", "optimum"} & set(str(report).split())
    other = evaluate({"lean": lean}, "CartPole-v1", 3, settings={"max_episode_steps": 5}, baseline="random")
    assert (other["lean"].objective.value, other.baseline) == (5, "random")
    with pytest.warns(PolicyFailedWarning, match="wraps one of d2d-gym's"):
        evaluate(["random", "auction"], "CartPole-v1", 1)
    with pytest.raises(ValueError, match="name at least one policy"):
        evaluate([], "CartPole-v1")


def test_references_play_through_wrappers_and_every_number_is_a_metric(register, tmp_path):
    report, plain = evaluate("myopic", register(Halved), 3, out=tmp_path), evaluate("myopic", SMALL, 3)
    assert set(report.rows) == {"auction", "greedy", "myopic"}
    for name, row in report.rows.items():
        assert row.estimates["info_objective"] == pytest.approx(plain[name].objective)
        assert row.difference.value * 2 * gym.make(SMALL).unwrapped.reward_scale == pytest.approx(
            plain[name].difference[0]
        )
        assert (row.metrics["flag"], row.metrics["rare"], "text" in row.metrics) == (1, 2, False)
    assert "myopic has a finite rare in only 1 episode" in str(report)
    assert [row["rare"] for row in csv.DictReader((tmp_path / "cells.csv").open())][:3] == ["", "2.0", ""]


def test_local_rules_and_agents_see_their_rows_beneath_the_wrappers(register):
    settings = TINY | {"num_slots": 4, "action_mode": "joint", "observation": "local"}
    env_id = register(lambda env: gym.wrappers.TransformObservation(env, np.negative, None), BATTERY, **settings)
    env = gym.make(BATTERY, **settings)
    expected = [run_episode(env, Policy("local_rule", env), seed=seed).total_reward for seed in SEEDS]
    report = evaluate(agent := f"{BATTERY}/local", env_id, 3)
    assert report.per_cell("local_rule")[0].tolist() == expected
    plain = evaluate(agent, BATTERY, 3, settings=TINY | {"num_slots": 4}, bound=False, references=False)
    assert report.per_cell(agent, "info_objective") == pytest.approx(plain.per_cell(agent, "objective"))
    assert "local_rule" not in evaluate([], env_id, 1, settings={"observation": "local_history"}).rows


def test_changed_actions_leave_the_references_out(register):
    env_id = register(lambda env: gym.wrappers.TransformAction(env, lambda action: 7 - action, None))
    assert list(evaluate({"mine": lambda _: 0}, env_id, 1).rows) == ["mine"]


def test_an_ids_own_wrappers_apply_once_to_a_model(register):
    from stable_baselines3 import PPO  # workers import this module for `Halved`, and need no torch

    env_id = register(lambda env: gym.wrappers.TransformObservation(env, np.negative, None))
    env = gym.make(env_id)
    model = PPO("MlpPolicy", training := gym.wrappers.TransformReward(gym.make(env_id), np.sign), seed=0)
    expected = [run_episode(env, lambda x: model.predict(x, deterministic=True)[0], seed=s)[0] for s in SEEDS]
    report = evaluate({"live": model, "given": Entry(model, wrappers=training)}, env_id, 3)
    assert report.per_cell("live")[0].tolist() == report.per_cell("given")[0].tolist() == expected


def test_any_row_can_be_the_baseline():
    report = evaluate({"mine": ["myopic", "random"]}, SMALL, 5, baseline="mine", references=False)
    assert set(report.rows) == {"optimum", "mine"}
    assert report["mine"].difference == (0, 0, 0)
    assert report["optimum"].difference.low < report["optimum"].difference.value / 2  # the two seeds differ widely
    with pytest.raises(ValueError, match="Did you mean 'myopic'"):
        evaluate([], SMALL, baseline="myopc")


def test_a_scenario_and_a_wrapper_reach_the_workers(register):
    settings = TINY | {"scenario": rician}
    report, env = evaluate([], SMALL, 3, settings=settings), gym.make(SMALL, **settings)
    cells = [Cell.sample(env.unwrapped.config, seed) for seed in SEEDS]
    expected = [solve(cell, auction(cell)).objective for cell in cells]
    assert report.per_cell("optimum")[0] == pytest.approx(list(map(exhaustive, cells)))
    assert report.per_cell("auction")[0].tolist() == expected
    wrapped = evaluate([], register(Halved), 3, settings=settings, jobs=2)
    assert wrapped.per_cell("auction", "info_objective")[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["path_loss", "scenario"])
def test_gains_that_differ_on_one_seed_are_refused(name, register):
    own = np.random.default_rng(0)
    functions = {"path_loss": lambda d: own.random() / d**2, "scenario": lambda config, rng: rician(config, own)}
    for env_id in (SMALL, register(Halved), *([BATTERY] if name == "path_loss" else [])):
        with pytest.raises(ValueError, match=f"{name} gave two different results.*`rng`"):
            evaluate([], env_id, 1, settings={name: functions[name]})


def test_an_env_that_ignores_the_seed_gets_a_warning(register):
    own = np.random.default_rng(0)
    unseeded = register(lambda env: gym.wrappers.TransformReward(env, lambda reward: reward * own.random()))
    with pytest.warns(RuntimeWarning, match="auction gave two different returns"):
        evaluate([], unseeded, 2, references=False)
    with warnings.catch_warnings(action="error"):
        evaluate([], register(Halved), 2, references=False)


@pytest.mark.parametrize(("script", "row"), [("rician", "local\\_search"), ("deadlines", "on demand")])
def test_the_examples_end_in_a_paired_table(script, row, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, "2"])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    gym.registry.pop("Deadlines-v0", None)
    printed = capsys.readouterr().out
    assert all(word.replace("\\", "") in printed for word in (row, "minus auction", "greedy"))


def test_a_registered_id_has_its_own_optima_its_interface_and_the_agent_of_its_base(folder):
    d2d_gym.register("Mine-v0", SMALL, **TINY, action_mode="joint", observation="csi")
    report = evaluate({"mine": lambda seen: [0] * len(seen["pair_to_pair"]), "agent": "agent"}, "Mine-v0", 2)
    best = [exhaustive(Cell.sample(config_of("Mine-v0"), seed)) for seed in EVALUATION_SEEDS[:2]]
    assert report.per_cell("optimum")[0] == pytest.approx(best)
    assert set(report.rows) == {"optimum", "agent", "auction", "greedy", "mine"}
    assert main(["render", "--env", "Mine-v0", "--set", "objective=own_terms:term"]) == 0
    assert (folder / "cell.png").stat().st_size


def test_default_agents_that_cannot_play_are_left_out_and_named_ones_fail(folder, capsys):
    d2d_gym.register("Mine-v0", DELAYED, **TINY, num_slots=2, power_caps_w=(0.0,))
    options = ["--env", "Mine-v0", "--episodes", "1", "--no-references", "--no-bound", "--brief"]
    assert main(["evaluate", *options]) == 0
    printed = capsys.readouterr()
    assert "Mine-v0/ppo is left out" in printed.err
    assert " agent " in printed.out
    assert main(["evaluate", "Mine-v0/ppo", *options]) == 1
