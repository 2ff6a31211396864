"""The print style, the CDFs and learning curves."""

import csv
import json
import re

import numpy as np
import pytest
from PIL import Image

from d2d_baselines.toolkit import task_of
from d2d_bench import evaluate, plot_learning_curves
from d2d_bench.cli import main
from d2d_bench.reports import plots
from d2d_bench.support import charts
from d2d_bench.support.charts import looks_of
from d2d_gym.toolkit import IDS
from tests.helpers import ROOT, SMALL


@pytest.mark.parametrize("env_id", IDS)
def test_a_policy_has_one_look_and_no_other_has_it_in_grey(env_id):
    task = task_of(env_id)
    names = list(dict.fromkeys(filter(None, [*task.references, *task.extras[:1], task.ceiling, "agent", "mine"])))
    assert looks_of(names) == {name: looks_of([name])[name] for name in names}
    crowd = looks_of([*names, *map(str, range(40))])
    assert all(look.colour == looks_of([name])[name].colour for name, look in crowd.items())
    assert len({look[1:] for look in crowd.values()}) == len(crowd)
    assert len({(look.colour, look.marker) for look in crowd.values()}) == len(crowd)


def test_two_rows_of_one_colour_get_plainly_different_markers():
    one, other = looks_of(["shipped", "rule by hand"]).values()
    assert one.colour == other.colour
    assert [look.marker in "^v<>" for look in (one, other)].count(True) == 1


def test_a_chart_is_a_column_wide_with_embedded_fonts_and_keeps_names_as_text(tmp_path, monkeypatch):
    drawn, draw = [], charts._draw
    monkeypatch.setattr(charts, "_draw", lambda axes, panel: drawn.append(axes) or draw(axes, panel))
    name = r"_a $\broken$"
    curve = charts.Curve(name, [10, 1, 100], [(2, 1, 3), (-50, -60, -40), (np.nan,) * 3], looks_of([name])[name])
    charts.save_panels([charts.Panel("x", "y", [curve], log_x=True)], tmp_path / "a.b")
    pdf = (tmp_path / "a.b.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf, b"/Subtype /Image" in pdf) == (True, False, False)
    with Image.open(tmp_path / "a.b.png") as image:
        assert (image.width, image.convert("L").getextrema()) == (700, (0, 255))
    (axes,) = drawn
    assert [text.get_text().strip() for text in axes.figure.legends[0].texts] == [name]
    assert axes.lines[0].get_xdata().tolist() == [1, 10, 100]
    assert axes.get_xlim()[1] > 100
    assert axes.get_ylim()[0] < -60
    draw(axes, charts.Panel("x", "y", [curve], floor=-10))
    assert -10 == axes.get_ylim()[0] < 3 < axes.get_ylim()[1] < 5


@pytest.mark.parametrize(("env_id", "kinds"), [(SMALL, ["cellular", "D2D"]), ("D2DGaussian-v0", ["D2D"])])
def test_cdfs_keep_the_kinds_of_ue_apart(env_id, kinds, panels, tmp_path):
    report = evaluate("random", env_id, 5, bound=False, references=False)
    plots._rate_cdfs(report, tmp_path / "cdf")
    for kind, panel in zip(kinds, panels["cdf"], strict=True):
        (curve,) = [curve for curve in panel.curves if curve.label == "random"]
        rates, x, shares = report.rates("random")[kind], np.array(curve.x)[:, None], curve.y[:, 0]
        assert kind in panel.x_label
        assert np.all(((rates < x).mean(1) <= shares + 1e-9) & (shares <= (rates <= x).mean(1) + 1e-9))


def write_run(folder, scores, **plan):
    record = json.loads((ROOT / "tests/data/v1/training/run.json").read_text())
    record["plan"] |= plan
    record["curve"] = [{"steps": steps, "seconds": steps / 10, "total_utility": y} for steps, y in scores.items()]
    folder.mkdir()
    (folder / "run.json").write_text(json.dumps(record))
    return str(folder)


def test_learning_curves_have_a_band_over_seeds_and_references_as_lines(tmp_path, panels):
    first, second = write_run(tmp_path / "0", {0: -90, 20: 10, 40: 50}), write_run(tmp_path / "1", {0: 0, 10: 4, 20: 6})
    assert main(["curves", first, second, f"other={first}", "--against", "seconds", "--out", f"{tmp_path}/c.pdf"]) == 0
    (panel,) = panels["c"]
    seeds, other = panel.curves
    assert panel.y_label == "validation objective (bit/s/Hz × h)"
    assert (seeds.label, seeds.x, other.label, other.x) == ("imitation (2 seeds)", [0, 1, 2], "other", [0, 2, 4])
    assert seeds.y.tolist() == [[-45, -90, 0], [-18, -40, 4], [8, 6, 10]]
    assert {level.label: round(level.value) for level in panel.levels} == {"auction": 5240, "optimum": 5240}
    assert next(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))["lowest"] == "-90.0"


def test_runs_that_were_validated_on_other_episodes_are_refused(tmp_path):
    runs = write_run(tmp_path / "0", {0: 1}), write_run(tmp_path / "1", {0: 1}, validation_cells=7)
    with pytest.raises(ValueError, match="validation_cells=7"):
        plot_learning_curves(runs, tmp_path / "c")
