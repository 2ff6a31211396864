"""`evaluate`: its rows, its workers, its files, and policies that fail."""

import csv
import functools
import json
import os
import re
import runpy
import sys

import numpy as np
import pytest
from scipy import stats

from d2d_baselines import auction, greedy, local_search, optimal
from d2d_baselines.toolkit import jain_index
from d2d_bench import EVALUATION_SEEDS, Entry, PolicyFailedWarning, evaluate, load_report
from d2d_bench.reports import tables
from d2d_bench.support.process_pool import workers
from d2d_bench.support.table_formats import to_latex
from d2d_gym import solve
from tests.helpers import ROOT, SMALL, run_python, sample

CELLS = [sample(8, 6, seed) for seed in EVALUATION_SEEDS[:30]]


def totals(policy):
    return np.array([solve(cell, policy(cell)).total_utility for cell in CELLS])


def untimed(report):
    return {name: [run.per_cell | {"seconds": None} for run in runs] for name, runs in report.runs.items()}


def test_a_row_by_hand():
    report = evaluate("local_search", SMALL, 30)
    row, own, base, best = (
        report["local_search"],
        totals(local_search),
        totals(auction),
        totals(lambda c: optimal(c).assignment),
    )
    assert row.total_utility.value == pytest.approx(own.mean())
    assert row.share_of_optimum.value == pytest.approx(own.mean() / best.mean())
    assert row.gap_closed.value == pytest.approx((own - base).mean() / (best - base).mean())
    assert (row.wins, row.ties, row.losses) == ((own > base).sum(), (own == base).sum(), 0)
    assert row.metrics["rate_p5"] == np.percentile([solve(cell, local_search(cell)).rate for cell in CELLS], 5)
    lead = totals(greedy) - base
    assert report["greedy"].difference[1:] == pytest.approx(stats.ttest_1samp(lead, 0).confidence_interval())
    rates = np.array([solve(cell, local_search(cell)).rate for cell in CELLS])
    assert row.estimates["sum_rate"][1:] == pytest.approx(stats.ttest_1samp(rates.sum(1), 0).confidence_interval())
    assert report.rates("local_search")["cellular"] == pytest.approx(rates[:, :8].ravel(), rel=1e-5)
    assert report.rates("local_search")["D2D"] == pytest.approx(rates[:, 8:].ravel(), rel=1e-5)
    assert report["auction"].gap_closed == (0, 0, 0)
    assert report["optimum"].gap_closed == (1, 1, 1)


def test_jain_index():
    assert [jain_index(np.array(values)) for values in ([2.0, 2.0], [1.0, 0, 0, 0])] == [1, 0.25]


def test_several_seeds_make_one_row():
    row = evaluate({"mine": [auction, greedy]}, SMALL, 30)["mine"]
    assert (row.runs, row.ties) == (2, 15)
    assert row.difference.value == pytest.approx((totals(greedy) - totals(auction)).mean() / 2)
    assert row.difference.low < 0 < row.difference.high  # two seeds that differ say little of a third


def test_each_policy_has_its_own_view_of_the_same_cells():
    def highest_bid(observation, action_masks):
        return np.where(action_masks, observation["bids"].ravel(), -np.inf).argmax()

    policies = {
        "myopic": "myopic",
        "flat": lambda observation: observation[:8].argmax(),
        "masked": Entry(highest_bid, action_mode="auction"),
        "joint": Entry(lambda _: np.zeros(6, int), action_mode="joint", observation="csi"),
        "by name": lambda cell: [0] * 6,
        "stated": Entry(lambda c: [0] * c.config.num_pairs, takes="cell"),
        "solver": optimal,
    }
    report = evaluate(policies, SMALL, 10)
    value = {name: row.total_utility.value for name, row in report.rows.items()}
    assert value["flat"] == value["myopic"]
    assert value["joint"] == value["by name"] == value["stated"]
    assert value["solver"] == value["optimum"] >= value["auction"] >= value["masked"] > value["greedy"]


def test_the_fixed_power_auction_is_scored_at_fixed_power():
    assert evaluate("fixed_power_auction", SMALL, 2)["fixed_power_auction"].metrics["total_power_w"] == pytest.approx(
        0.7
    )


def test_unproven_references_are_labelled():
    text = str(evaluate([], "D2DAuctionAsPrinted-v0", 2))
    assert "share of best known" in text
    assert "approximate upper bound" in text


def test_one_drop_with_no_gap_has_no_interval(tmp_path):
    report = evaluate([], cells=[sample(1, 1)], out=tmp_path)
    assert np.isnan(report["greedy"].gap_closed).all()
    assert "nan" not in str(report)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_policy_that_raises_is_reported_and_the_others_are_kept(jobs, monkeypatch):
    helper = functools.cache(lambda: [0] * 6)  # as a script defines it: workers look for it by name, in vain
    helper.__module__, helper.__qualname__ = "__main__", "helper"
    monkeypatch.setattr(sys.modules["__main__"], "helper", helper, raising=False)
    unlucky = CELLS[13]
    policies = {"fragile": lambda cell: 1 / 0 if cell == unlucky else auction(cell), "lazy": lambda cell: [-1] * 6}
    with pytest.warns(PolicyFailedWarning):
        report = evaluate(
            policies | {"confused": lambda c: auction(c), "cached": lambda cell: helper()}, SMALL, 30, jobs=jobs
        )
    assert set(report.rows) == {"optimum", "auction", "greedy", *["cached"] * (jobs == 1)}
    assert jobs == 1 or "cannot be sent to other processes" in report.failures["cached"].message
    assert f"fragile failed on seed {EVALUATION_SEEDS[13]}: ZeroDivisionError" in str(report)
    assert "must be from 0 to 7" in report.failures["lazy"].message
    assert "name its parameter `cell`" in report.failures["confused"].message
    assert re.search(r"test_evaluate.py, line \d+\)$", report.failures["fragile"].message)
    assert ", line" not in report.failures["lazy"].message


def test_each_run_has_new_workers_which_hold_no_stale_module():
    def process_ids():
        with workers(2) as starmap:
            return set(starmap(os.getpid, [()] * 4))

    assert process_ids().isdisjoint(process_ids())


def test_times_leave_out_compiling(monkeypatch):
    now, compiled = [0.0], set()
    monkeypatch.setattr("d2d_bench.evaluation.runner._clock", lambda: now[0])

    def compiling(cell):
        now[0] += 55 * (cell not in compiled and cell != CELLS[1]) + 0.01
        compiled.add(cell)
        return greedy(cell)

    assert evaluate({"mine": compiling}, SMALL, 3).per_cell("mine", "seconds")[0] == pytest.approx([0.01] * 3)


def test_results_do_not_depend_on_the_workers():
    def nearer(config, rng):
        return sample(8, 6, rng.integers(1000), cell_radius_m=100)

    policies = {"noisy": lambda observation: np.random.randint(8), "random": "random"}  # noqa: NPY002
    one, two = (evaluate(policies, SMALL, 25, settings={"scenario": nearer}, jobs=jobs) for jobs in (1, 2))
    assert untimed(one) == untimed(two)


ON_RAY = """
import subprocess, sys
from local_ray import local_ray

with local_ray(2) as address:
    assert address.startswith("127.0.0.1:"), address
    subprocess.run([sys.executable, "-m", "d2d_bench", *sys.argv[2:], "--ray", address], check=True, cwd=sys.argv[1])
"""
RAY_POLICY = """
import pathlib, sys

def policy(observation):
    pathlib.Path({folder!r}, "ran-in-" + pathlib.Path(sys.argv[0]).stem).touch()
    return observation[:8].argmax()
"""


def test_ray_gives_the_same_results(tmp_path):
    (tmp_path / "mine.py").write_text(RAY_POLICY.format(folder=str(tmp_path)))
    command = f"evaluate mine:policy --env {SMALL} --episodes 10 --set extra_loss_db=60 --no-references --out ray"
    run_python("-c", ON_RAY, tmp_path, *command.split(), cwd=ROOT / "examples")
    assert (tmp_path / "ran-in-default_worker").exists()
    rows = {"mine:policy": runpy.run_path(str(tmp_path / "mine.py"))["policy"]}
    local = evaluate(rows, SMALL, 10, settings={"extra_loss_db": 60}, references=False)
    assert untimed(load_report(tmp_path / "ray")) == untimed(local)


def test_the_files_of_a_report_keep_names_as_text(tmp_path):
    name = r"=1+$\x$|<b>_50%&"
    report = evaluate({name: "myopic"}, SMALL, 3, out=tmp_path)
    assert load_report(tmp_path).rows[name] == report[name]
    stored = json.loads((tmp_path / "results.json").read_text())
    assert (stored["version"], stored["seeds"], stored["config"]["num_pairs"]) == (5, list(EVALUATION_SEEDS[:3]), 6)
    assert stored["versions"]["numpy"] == np.__version__
    rows = [
        row for row in csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()) if row["policy"] == f"'{name}"
    ]
    assert [float(row["total_utility"]) for row in rows] == report.per_cell(name)[0].tolist()
    assert r"=1+\$\\x\$\|&lt;b&gt;\_50%&amp;" in (tmp_path / "table.md").read_text()
    latex = r"=1+\${\textbackslash}x\$\textbar{}\textless{}b\textgreater{}\_50\%\&"
    assert latex in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "gap_closed.png").exists()


def test_names_outside_ascii_and_markdown_marks_stay_text():
    with pytest.warns(PolicyFailedWarning):
        report = evaluate({"α ≤ 日": "myopic", "# x": lambda cell: 1 / 0, "1. y": lambda cell: 1 / 0}, SMALL, 1)
    assert "\n\\# x failed" in str(report)
    assert "\n1\\. y failed" in str(report)
    assert r"\ensuremath{\alpha} \ensuremath{\leq} (U+65E5) &" in to_latex(tables.standing(report))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"policies": "gready"}, "Did you mean 'greedy'"),
        ({"policies": [auction]}, "a dict from a name"),
        ({"policies": {"auction": greedy}}, "kept for the reference"),
        ({"policies": {"mine": 3}}, "A policy must be"),
        ({"policies": {"mine": Entry("greedy", samples=2)}}, "samples goes only"),
        ({"env_id": "D2DAuction"}, "Did you mean 'D2DAuction-v0'"),
        ({"episodes": 10**6 + 1}, "from 1 to 1000000"),
        ({"jobs": 0}, "jobs"),
        ({"ray": "nowhere"}, "HOST:PORT"),
    ],
)
def test_mistakes_leave_no_folder(keywords, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(**keywords, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_interval_that_rests_on_few_drops_gets_a_note():
    policies = {"nearly": lambda cell: (greedy if cell == CELLS[0] else auction)(cell), "same": auction}
    assert "intervals of nearly may be too narrow" in str(evaluate(policies, SMALL, 30, bound=False))
