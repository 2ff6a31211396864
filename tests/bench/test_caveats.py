"""No table flatters: what limits a number is said beside it, in every format."""

import copy
import csv
import json

import gymnasium as gym
import numpy as np
import pytest

from d2d_bench import EVALUATION_SEEDS, PolicyFailedWarning, evaluate, load_report, sweep
from d2d_bench.cli import main
from d2d_bench.evaluation import optima
from d2d_bench.evaluation.suite import Suite
from d2d_gym import D2DChannelAuctionEnv
from d2d_gym.support import seeds
from tests.helpers import BATTERY, SMALL

GAUSSIAN = "D2DGaussian-v0"
pytestmark = pytest.mark.usefixtures("no_plots")


def stepping(step):
    """Return a wrapper with this `step`."""
    return type("Mine", (gym.Wrapper,), {"step": step})


def noted(report, words):
    """Return the rows of the notes that have these words."""
    return [set(note.rows) for note in report.caveats if words in note.text]


def test_another_reward_is_noted_on_our_rows_in_every_format(register, tmp_path, monkeypatch):
    env_id = register(lambda env: gym.wrappers.TransformReward(env, np.square))
    report = evaluate({"mine": lambda cell: [0] * 6, "random": "random", "ours": "myopic"}, env_id, 2, out=tmp_path)
    words = "changes the reward"
    assert noted(report, words) == noted(load_report(tmp_path), words) == [{"auction", "greedy", "ours"}]
    for text in (str(report), (tmp_path / "table.md").read_text(), (tmp_path / "table.tex").read_text()):
        plain = text.replace("{", "").replace("}", "")
        assert all(part in plain for part in ("greedy [1]", f"[1] A wrapper {words}"))
        assert "mine [1]" not in plain
    rows = csv.DictReader((tmp_path / "cells.csv").read_text().splitlines())
    assert {row["policy"] for row in rows if words in row["note"]} == {"auction", "greedy", "ours"}
    assert words in " ".join(json.loads((tmp_path / "results.json").read_text())["notes"])
    reports = sweep([], env_id, "num_pairs", [2, 3], 2)
    assert words in str(reports)
    titles = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda x, *_, **__: titles.append(x.get_suptitle()))
    reports.save(tmp_path)
    assert [words in title for title in titles] == [True, True]


def test_wrappers_that_hide_nothing_get_no_note(register):
    for wrapper in (gym.Wrapper, gym.wrappers.FlattenObservation, lambda x: gym.wrappers.FrameStackObservation(x, 2)):
        report = evaluate([], register(wrapper, observation="csi"), 2)
        assert (set(report.rows), report.caveats) == ({"auction", "greedy"}, [])


def test_a_wrapper_may_read_our_env_directly(register):
    reads = stepping(lambda self, action: (*self.env.step(action)[:4], {"rate": self.env.outcome().rate.sum()}))
    assert evaluate([], register(lambda env: reads(env.unwrapped)), 1)["auction"].metrics["rate"] > 0


def test_actions_that_step_renumbers_leave_the_references_out(register):
    env_id = register(stepping(lambda self, action: self.env.step((action + 1) % 8)))
    with pytest.warns(PolicyFailedWarning, match="keeps its actions"):
        report = evaluate({"mine": lambda _: 0, "myopic": "myopic"}, env_id, 2)
    assert list(report.rows) == ["mine"]
    assert "references are left out, because actions do not reach" in str(report)


def test_an_action_that_is_seldom_changed_is_noted(register):
    env_id = register(stepping(lambda self, x: self.env.step(0 if self.np_random_seed == EVALUATION_SEEDS[1] else x)))
    assert noted(evaluate([], env_id, 2), "changed some actions") == [{"auction", "greedy"}]


def test_a_subclass_with_a_step_of_its_own_is_noted(register):
    class Own(D2DChannelAuctionEnv):
        def step(self, action):
            return super().step(0)

    assert noted(evaluate([], register(lambda _: Own(num_pairs=2)), 1), "step of its own") == [{"auction", "greedy"}]


def test_those_who_see_beneath_a_blur_are_named(register):
    settings = {"num_pairs": 2, "num_slots": 2, "action_mode": "joint", "observation": "local"}
    env_id = register(lambda env: gym.wrappers.TransformObservation(env, np.round, None), BATTERY, **settings)
    rows = {"mine": lambda _: [0, 0], "peeks": lambda view: [0, 0], "agent": f"{BATTERY}/local", "rule": "local_rule"}
    report = evaluate(rows, env_id, 1, references=False)
    assert noted(report, "true gains") == [{"auction", "peeks"}]
    assert noted(report, "see it unchanged") == [{"agent", "rule"}]


def test_normalize_reward_in_an_id_scales_no_row(register):
    plain = evaluate([], register(gym.Wrapper, GAUSSIAN), 3)
    scaled = evaluate([], register(lambda env: gym.Wrapper(gym.wrappers.NormalizeReward(env)), GAUSSIAN), 3)
    assert [row.objective for row in scaled.rows.values()] == [row.objective for row in plain.rows.values()]
    assert [note.text.split()[0] for note in scaled.caveats] == ["NormalizeReward"]


def test_a_baseline_above_the_ceiling_leaves_no_gap():
    report = evaluate([], GAUSSIAN, 10, settings={"power_caps_w": (0.25,)})
    assert report["continuous_wmmse"].objective.value > report["optimum"].objective.value
    assert np.isnan([row.gap_closed for row in report.rows.values()]).all()
    assert "no gap to close" in str(report)


def test_keys_of_info_keep_their_values_beside_our_columns(register, tmp_path):
    info = {
        "gain": 42.0,
        "info_gain": 9.0,
        "seed": 5.0,
        "policy": 3.0,
        "return": 4.0,
        "seconds": 2.0,
        "info_seconds": 1.0,
    }
    env_id = register(stepping(lambda self, action: (*self.env.step(action)[:4], dict(info))))
    report = evaluate([], env_id, 2, out=tmp_path)
    assert (report["auction"].metrics["gain"], report.estimate("auction", "gain").value) == (42, 0)
    assert report.estimate("auction", "info_info_gain").value == 42
    row = next(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()))
    assert (row["policy"], row["seed"]) == ("auction", str(EVALUATION_SEEDS[0]))
    assert sorted(float(value) for name, value in row.items() if name.startswith("info_")) == sorted(info.values())
    assert all(f"{value:.3f}"[:5] in str(report) for value in info.values())


def test_an_array_in_info_is_not_dropped_in_silence(register):
    info = {"queues": np.zeros(3), "delays": [1.0], "text": "no number", "mean": 1.0}
    report = evaluate([], register(stepping(lambda self, action: (*self.env.step(action)[:4], copy.deepcopy(info)))), 1)
    assert noted(report, "are left out: queues, delays.") == [set()]


def test_a_corrected_metric_is_not_taken_from_an_earlier_sweep(register, tmp_path, capsys):
    for value in (1.0, 2.0):
        env_id = register(stepping(lambda self, action, value=value: (*self.env.step(action)[:4], {"mine": value})))
        reports = sweep([], env_id, "num_pairs", [2], 2, references=False, out=tmp_path)
    assert reports[2]["auction"].metrics["mine"] == 2
    assert "starting afresh" in capsys.readouterr().err


def test_episodes_go_on_beyond_the_suite():
    assert Suite.of(BATTERY, 201).seeds == tuple(EVALUATION_SEEDS[:201])
    assert Suite.of(SMALL, 10**6).seeds[-1] < seeds.VALIDATION[0] < seeds.training(0)[0]
    report, first = evaluate([], SMALL, 1002, references=False), EVALUATION_SEEDS[0]
    assert report.seeds == list(range(first, first + 1002))
    assert noted(report, f"Seeds {first + 1000} to {first + 1001} lie beyond") == [{"optimum"}]
    assert (report.per_cell("optimum") >= report.per_cell("auction") * (1 - 1e-9)).all()


def test_the_policies_play_first_and_a_slow_ceiling_is_announced(monkeypatch, capsys):
    names, now = [], [0.0]

    def on_progress(name, done, total):
        names.append(name)
        now[0] += 600 if done == 1 else 20  # the first compiles

    monkeypatch.setattr(optima, "_clock", lambda: now[0])
    evaluate([], SMALL, 9, settings={"num_pairs": 2}, on_progress=on_progress)
    assert list(dict.fromkeys(names)) == ["auction", "greedy", "optimum"]
    (message,) = capsys.readouterr().err.splitlines()
    assert all(part in message for part in ("about 2 min more, for 6 of 9", "--no-bound"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("policy", ["greedy", lambda _: 0])
def test_an_episode_that_never_ends_gets_a_warning(policy, register, monkeypatch):
    def step(self, action):
        seen, reward, ended, _, info = self.env.step(action)
        return self.env.reset()[0] if ended else seen, reward, False, False, info

    monkeypatch.setattr("d2d_baselines.tasks.registered._LONG_STEPS", 20)
    keywords = {"env_id": register(stepping(step)), "episodes": 1, "baseline": "mine", "references": False}
    with pytest.raises(ValueError, match=r"has not ended after 26 steps.*max_episode_steps"):
        evaluate({"mine": policy}, **keywords)
    assert evaluate({"mine": policy}, **keywords, settings={"max_episode_steps": 40}).rows


def test_brief_prints_the_first_table_and_the_caveats(capsys):
    assert main(["evaluate", "myopic", "--env", SMALL, "--episodes", "2", "--brief"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("myopic", "optimum", "With under 30 drops"))
    assert not any(words in printed for words in ("Jain", "(ms)", "win/tie/loss", "Gap closed ="))
