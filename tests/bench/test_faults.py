"""A row that passes a proven ceiling shows a fault, and every format says so."""

import dataclasses
import json

import numpy as np
import pytest

from d2d_baselines import Optimum, greedy
from d2d_bench import evaluate, load_report
from d2d_bench.reports import tables
from d2d_bench.reports.faults import ceiling_fault
from d2d_gym import solve
from tests.helpers import DATA, DELAYED, PROBES, SMALL

pytestmark = pytest.mark.usefixtures("no_plots")
FILES = ("table.md", "table.tex", "cells.csv", "results.json")


def falsely_proven(cell):
    outcome = solve(cell, choices := np.zeros(cell.config.num_pairs, int))
    return Optimum(choices, outcome.total_utility, outcome.objective, True, False)


@pytest.mark.parametrize(
    ("env_id", "settings", "ceiling"),
    [(SMALL, {}, "best known"), (PROBES, {}, "best known"), (DELAYED, {"num_slots": 2}, "hindsight bound")],
)
def test_a_false_proof_is_withdrawn_in_every_format(env_id, settings, ceiling, tmp_path, monkeypatch):
    monkeypatch.setattr("d2d_baselines.tasks.one_shot.best_known", falsely_proven)
    monkeypatch.setattr("d2d_baselines.tasks.slotted.best_known", falsely_proven)
    monkeypatch.setattr("d2d_baselines.tasks.slotted.hindsight_bound", lambda *_: 1.0)
    with pytest.warns(RuntimeWarning, match="Fault: auction, mine passed"):
        report = evaluate(
            {"mine": greedy}, env_id, 2, settings=settings | {"num_pairs": 3}, references=False, out=tmp_path
        )
    assert (report.ceiling, report.proven, report.upper_bounds) == (ceiling, [False] * 2, [np.inf] * 2)
    assert report.caveats[0].rows == [ceiling, "auction", "mine"]
    texts = [(tmp_path / name).read_text("utf-8") for name in FILES]
    for text in (*texts, *tables.on_figures(report), " ".join(tables.notes(report, brief=True))):
        assert "the ceiling is not proven" in text
    assert str(load_report(tmp_path)) == str(report)


def test_other_rules_continuous_powers_and_rounding_are_no_fault():
    report = evaluate("fixed_power_auction", "D2DUrban-v0", 2, references=False)
    assert report["fixed_power_auction"].objective.value > report["auction"].objective.value
    reached = report.per_cell("auction", "objective")[0]
    assert ceiling_fault(dataclasses.replace(report, upper_bounds=list(reached * (1 - 1e-8)))) is None
    too_low = dataclasses.replace(report, upper_bounds=[np.inf, reached[1] * (1 - 1e-5)])
    assert f"in 1 of 2 drops, first on seed {report.seeds[1]}" in ceiling_fault(too_low).text
    assert ceiling_fault(dataclasses.replace(too_low, bound_is_approximate=True)) is None
    report = evaluate([], "D2DGaussian-v0", 3, settings={"power_caps_w": (0.25,)}, references=False)
    assert report["continuous_wmmse"].objective.value > report["optimum"].objective.value
    assert all(report.proven)


def test_an_old_file_with_a_false_proof_gets_the_note(tmp_path):
    stored = json.loads((DATA / "v4" / "results-delayed.json").read_text("utf-8"))
    (tmp_path / "results.json").write_text(json.dumps(stored | {"upper_bounds": [1.0, 1e9]}))
    assert "Fault: auction, hold passed" in str(load_report(tmp_path))
