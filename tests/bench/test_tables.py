"""What the tables show of each kind of id, and what they must not claim."""

import csv
import math

import numpy as np
import pytest

from d2d_baselines import fplinq
from d2d_bench import EVALUATION_SEEDS, evaluate, sweep
from d2d_gym import Cell, solve
from d2d_gym.toolkit import config_of
from tests.helpers import DELAYED, SMALL, V2X, run_python

LINKS = "D2DLinks-v0"
SEEDS = EVALUATION_SEEDS[:2]
SHORT = {"num_slots": 4, "payload_bits": 9000}
TINY = {"num_channels": 2, "num_pairs": 3}
pytestmark = pytest.mark.usefixtures("no_plots")


def test_the_table_of_links():
    report = evaluate([], LINKS, 2, settings={"num_pairs": 8, "scenario.side_m": 100})
    cells = [Cell.sample(config_of(LINKS, num_pairs=8, **{"scenario.side_m": 100}), seed) for seed in SEEDS]
    all_on, base = np.array([[solve(cell, plan).objective for plan in ([0] * 8, fplinq(cell))] for cell in cells]).T
    assert report.estimate("all_on", "share_of_baseline").value == pytest.approx(np.mean(all_on / base))
    assert report.estimate("all_on", "sum_rate_mbit_s").value == pytest.approx(5 * all_on.mean())
    assert {kind: len(rates) for kind, rates in report.rates("all_on").items()} == {"D2D": 16}
    assert report["all_on"].metrics["rate_p5"] > 0
    assert all(heading in str(report) for heading in ("sum rate (Mbit/s)", "share of fplinq"))
    assert "cellular" not in str(report)


def test_the_table_of_vehicles():
    report = evaluate("silent", V2X, 2, settings=SHORT, bound=False, references=False)
    rates = report.rates("silent")["cellular"].reshape(2, 4).sum(1)
    assert report.per_cell("silent", "cellular_rate_mbit_s")[0] == pytest.approx(rates, rel=1e-5)
    assert all(heading in str(report) for heading in ("V2I rate (Mbit/s)", "delivered", "gain over random"))


def test_no_row_is_the_best_reference_unless_all_references_played(tmp_path):
    keywords = {"settings": TINY | {"num_slots": 3}, "bound": False}
    whole = evaluate([], DELAYED, 2, **keywords)
    assert f"over the best reference: {whole.best_baseline}" in str(whole).replace("\\", "")
    assert "Not all" not in str(whole)
    evaluate("hold", DELAYED, 2, **keywords, references=False, out=tmp_path)
    texts = [(tmp_path / name).read_text("utf-8") for name in ("table.md", "table.tex", "cells.csv", "results.json")]
    texts.append(str(sweep([], SMALL, "num_pairs", [2, 3], 2, metric="lead", references=False, bound=False)))
    for text in texts:
        assert "best reference" not in text
        assert "references played, so a lead over" in text


def test_total_utility_is_told_from_the_objective_where_they_differ(tmp_path):
    settings = TINY | {"num_slots": 3, "switch_cost": 0.25}
    report = evaluate("random", DELAYED, 2, settings=settings, references=False, bound=False, out=tmp_path)
    assert report["random"].total_utility.value > report["random"].objective.value
    assert "a pair that switches its channel loses 25% of that slot's rate" in str(report)
    assert "before any switch cost" in str(report)
    row = next(csv.DictReader((tmp_path / "cells.csv").read_text("utf-8").splitlines()))
    assert "total_utility is not the objective" in row["note"]
    free = evaluate("random", DELAYED, 2, settings=settings | {"switch_cost": 0}, references=False, bound=False)
    assert "is not the objective" not in str(free)


@pytest.mark.parametrize(("env_id", "battery"), [(SMALL, True), ("D2DUrban-v0", False), ("D2DQoS-v0", False)])
def test_lifetimes_are_shown_only_where_the_objective_has_a_battery(env_id, battery):
    report = evaluate([], env_id, 1, settings=TINY, references=False, bound=False)
    assert ("D2D life (h)" in str(report), "Gbit" in str(report)) == (battery, battery)
    assert math.isfinite(report[report.baseline].metrics["d2d_lifetime_h"])


def test_times_survive_a_cpu_limit():
    pytest.importorskip("resource")
    run_python(
        "-c",
        "import resource; from d2d_bench.evaluation.runner import _clock\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (600, resource.getrlimit(resource.RLIMIT_CPU)[1]))\n"
        "assert len({(sum(range(1000)), _clock()) for _ in range(20)}) > 15",
    )
