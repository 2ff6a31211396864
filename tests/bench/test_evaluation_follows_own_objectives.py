"""Tables and sweeps whose objective is a function: a user's own, or that of D2DQoS-v0 or D2DFair-v0."""

import csv
import importlib
import math
import re
import sys

import gymnasium as gym
import numpy as np
import pytest

import d2d_gym
from d2d_baselines import fplinq
from d2d_baselines.toolkit import LocalRule
from d2d_bench import evaluate, load_report, sweep
from d2d_bench.cli import main
from d2d_bench.evaluation.suite import Suite
from d2d_gym import Cell, save_cells
from d2d_gym.objectives import LogRate, QoS
from d2d_gym.toolkit import config_of
from tests.helpers import BATTERY, DELAYED, SMALL, exhaustive, stored_optima

QOS, FAIR, LINKS = "D2DQoS-v0", "D2DFair-v0", "D2DLinks-v0"
TINY = {"num_channels": 2, "num_pairs": 3}
BRIEF = {"num_pairs": 4, "num_slots": 6}
pytestmark = pytest.mark.usefixtures("no_plots")


def times(factor):
    return lambda ue: factor * ue.rate


def sociable(ue):
    return ue.sharers + 0.01 * ue.rate


def noted(report, words):
    return [set(note.rows) for note in report.caveats if words in note.text]


def first_table(report):
    return str(report).split("\n\n")[1]


def test_a_function_gets_the_search_and_its_proven_optimum(tmp_path):
    settings = TINY | {"objective": times(2.0)}
    report = evaluate([], SMALL, 3, settings=settings, out=tmp_path)
    best = [exhaustive(Cell.sample(config_of(SMALL, **settings), seed)) for seed in report.seeds]
    assert report.per_cell("optimum", "objective")[0] == pytest.approx(best)
    assert set(report.rows) == {"optimum", "local_search", "auction", "greedy"}
    assert noted(report, "not made or tuned") == [{"greedy"}]
    assert re.match(r"\| policy +\| objective \| +minus auction \| share of optimum", first_table(report))
    assert str(load_report(tmp_path)) == str(report)


@pytest.mark.parametrize("env_id", [SMALL, "Mine-v0"])
def test_a_changed_function_meets_no_old_result(env_id, folder, panels, capsys):
    gym.register("Mine-v0", lambda **settings: gym.Wrapper(gym.make(SMALL, **settings)))

    def run(factor):
        sweep([], env_id, "num_pairs", [2], 2, settings={"objective": times(factor)}, references=False, out=folder)
        return capsys.readouterr().err

    assert not run(2.0)
    assert "reusing" in run(2.0)
    assert "reusing" not in (said := run(3.0))
    assert "the objective" in said


def test_workers_get_closures_and_ids_and_refuse_a_module_that_differs(folder):
    d2d_gym.register("Mine-v0", DELAYED, **TINY, num_slots=2, objective=times(2.0))
    alone, shared = (evaluate([], "d2d_gym:Mine-v0", 2, references=False, jobs=jobs) for jobs in (1, 2))
    assert list(shared.rows) == ["hindsight bound", "auction"]
    assert [row.objective for row in shared.rows.values()] == [row.objective for row in alone.rows.values()]
    module = importlib.import_module("own_terms")
    module.FACTOR = 3.0
    with pytest.raises(ValueError, match=r"use one job.*imported afresh"):
        evaluate([], SMALL, 2, settings={"objective": module.term}, jobs=2)


@pytest.mark.parametrize(("env_id", "slots"), [(SMALL, {}), (DELAYED, {"num_slots": 2})])
def test_what_cannot_be_proven_is_not_called_so_in_any_format(env_id, slots, tmp_path, monkeypatch):
    monkeypatch.setattr("d2d_baselines._optimal._LINKS_WORK", 100)
    report = evaluate([], env_id, 2, settings=TINY | slots | {"objective": sociable}, references=False, out=tmp_path)
    assert (report.ceiling, any(report.proven)) == (None if slots else "best known", False)
    assert load_report(tmp_path).upper_bounds == ([] if slots else [math.inf] * 2)
    for text in (str(report), *((tmp_path / name).read_text() for name in ("table.tex", "cells.csv", "results.json"))):
        assert "A proof needs terms that never rise" in text
        assert "bound lies" not in text


def test_a_function_that_fails_stops_a_sweep_before_anything_is_played():
    played, values = [], [times(2.0), lambda ue: math.log(ue.rate)]
    with pytest.raises(ValueError, match=r"^At objective=<lambda> #2: The objective .* Add a floor"):
        sweep([], SMALL, "objective", values, 1, settings=TINY, on_progress=lambda *step: played.append(step))
    assert not played


def test_rows_that_aim_at_something_else_are_named():
    rows = {"mine": fplinq, "wmmse": "wmmse"}
    report = evaluate(rows, LINKS, 1, settings={"num_pairs": 4, "objective": LogRate(5)}, bound=False)
    assert noted(report, "aim at the sum rate") == [{"mine", "wmmse", "fplinq", "fplinq_with_gap"}]
    assert not noted(evaluate(rows, LINKS, 1, settings={"num_pairs": 4, "objective": times(2.0)}), "sum rate")
    rows = {"rule": LocalRule(), "priced": "priced", "hold": "hold", "agent": f"{BATTERY}/local"}
    settings = TINY | {"num_slots": 2, "objective": times(2.0)}
    report = evaluate(rows, BATTERY, 1, settings=settings, references=False, bound=False)
    assert noted(report, "not made or tuned") + noted(report, "trained for another") == [{"rule", "priced"}, {"agent"}]


@pytest.mark.parametrize("objective", [LogRate(5), times(-1.0)])
def test_logarithms_and_negative_scores_get_no_percentages(objective):
    report = evaluate([], SMALL, 2, settings=TINY | {"objective": objective})
    assert "minus auction" in first_table(report)
    assert report.columns == ["difference", "gap_closed"]  # no shift or scale of the objective moves the latter
    assert "percentages of it mean nothing" in str(report)


def test_the_table_of_fair_has_the_objective_itself_and_the_links_rates(tmp_path):
    report = evaluate([], FAIR, 2, settings=BRIEF, out=tmp_path)
    for name in ("weighted_fplinq", "local_search", "backoff_rule", "random", "all_on"):
        mbit_s = 5 * np.array(report.runs[name][0].rates)
        assert report[name].objective.value == pytest.approx(np.log(mbit_s + 1e-3).sum(1).mean(), abs=1e-4)
        assert report[name].metrics["sum_rate_mbit_s"] == pytest.approx(mbit_s.sum(1).mean(), rel=1e-4)
    headings = "minus weighted_fplinq", "geometric mean (Mbit/s)", "5th pct. rate (Mbit/s)", "sum rate (Mbit/s)"
    assert all(heading in first_table(report) for heading in headings)
    assert "%" not in first_table(report)
    assert [(note.text[:27], note.rows) for note in report.caveats] == [("There is no hindsight bound", ())]
    assert "no hindsight bound" in next(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()))["note"]


def test_qos_has_its_shipped_optima_only_under_its_own_objective():
    report = evaluate([], QOS, 50, references=False)
    assert np.isnan(report["optimum"].seconds)
    assert [round(row.objective.value, 3) for row in report.rows.values()] == [353.370, 249.908]
    assert [row.metrics["admitted_share"] for row in report.rows.values()] == pytest.approx([0.975, 0.478])
    assert "pairs admitted" in first_table(report)
    for changed in {"objective.penalty": 2}, {"objective": type("QoS", (QoS,), {})()}:
        assert stored_optima(Suite.of(QOS, 1, changed)) is None


def test_a_sweep_of_a_field_of_the_objective(panels, tmp_path):
    reports = sweep([], QOS, "objective.max_pairs_per_channel", [1, None], 3, settings=TINY, out=tmp_path)
    assert reports[1]["optimum"].objective.value == pytest.approx(reports[1]["matching"].objective.value)
    assert reports[None]["optimum"].objective.value > reports[1]["optimum"].objective.value
    assert panels["sweep"][0][:2] == ("max pairs per channel", "objective")


def test_commands_take_a_function_and_its_fields(folder, capsys):
    (folder / "own.toml").write_text("num_pairs = 3\nobjective.penalty = 2\n")
    for line, words in {
        f"evaluate myopic --env {SMALL} --set objective=own_terms:term": "the sum of term over all UEs",
        f"evaluate myopic --env {QOS} --config own.toml --set objective.min_pair_sinr_db=none": "penalty=2.0",
    }.items():
        assert main([*line.split(), "--episodes", "1"]) == 0
        assert words in " ".join(capsys.readouterr().out.split())


def test_saved_cells_need_their_function_again(folder):
    objective = importlib.import_module("own_terms").term
    cells = [Cell.sample(config_of(SMALL, **TINY, objective=objective), seed) for seed in range(2)]
    save_cells("own.npz", cells)
    del sys.modules["own_terms"]
    with pytest.raises(ValueError, match="saved under the objective own_terms:term"):
        evaluate([], "D2DAuction-v0", cells="own.npz")
    assert "own_terms" not in sys.modules
    report = evaluate([], "D2DAuction-v0", cells="own.npz", settings={"objective": objective})
    assert report.per_cell("optimum", "objective")[0] == pytest.approx(list(map(exhaustive, cells)))
