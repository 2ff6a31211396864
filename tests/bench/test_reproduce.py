"""`d2d-gym reproduce` shows the paper's trends and checks its claims."""

import csv
import re

import numpy as np
import pytest

from d2d_bench.cli import main
from d2d_bench.paper.claims import Claim
from d2d_bench.support.estimates import mean_of
from tests.helpers import ROOT


def test_reproduce_shows_the_papers_trends(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # test_charts.py reads such files
    assert main(["reproduce", "--out", str(tmp_path), "--realizations", "60", "--jobs", "1"]) == 0
    assert [len(list(tmp_path.glob(f"*.{suffix}"))) for suffix in ("png", "pdf", "csv")] == [12, 12, 13]

    def rows(name):
        return list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))

    def curve(name, label):
        return np.array([float(row["mean"]) for row in rows(name) if row["curve"] == label])

    auction, greedy, fixed = (curve("pairs_sum_rate", label) for label in ("auction", "greedy", "auction at 50 mW"))
    assert (np.diff([auction, greedy, fixed]) > 0).all()
    assert (np.diff([greedy, auction, fixed], axis=0) > 0).all()
    assert auction[[0, 3, 6]] == pytest.approx([229, 321, 409], rel=0.04)
    assert (np.diff(curve("convergence", "cellular UE")) >= 0).all()
    assert (np.diff(curve("distance_data", "auction, D2D")) < 0).all()
    assert (np.diff(curve("pairs_data", "auction, cellular")) < 0).all()
    assert np.diff(curve("channels_data", "auction, cellular")[[0, -1]]) > 0
    holds = {(row["claim"], row["setting"]): row["holds"] for row in rows("claims")}
    assert holds["D2D data above cellular, D = 6 (%)", "as printed"] == "False"
    assert holds["Data curves cross, auction (radii)", "default"] == "True"
    assert holds["D2D lifetime lost per 0.1 radius (mean, h)", "default"] == "False"


def test_a_claim_about_a_mean_has_students_interval():
    values = np.random.default_rng(0).normal(size=(2, 3))
    claim = Claim("", None, None, lambda means: means["a", "x"][1] - means["a", "x"][0])
    assert claim.estimate({("a", "x"): values}) == pytest.approx(mean_of(values[1] - values[0]))


def test_the_page_names_functions_that_exist():
    places = re.findall(r"`(\w+)` in `([\w/]+\.py)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert len(places) > 8
    assert [name for name, file in places if f"def {name}(" not in (ROOT / file).read_text("utf-8")] == []
