"""`sweep` and its command."""

import csv
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from d2d_baselines import myopic
from d2d_bench import PolicyFailedWarning, evaluate, load_report, sweep
from d2d_bench.cli import main
from d2d_bench.reports.metrics import SLOT_METRICS
from d2d_gym import save_cells
from d2d_gym.scenarios import Square
from tests.helpers import SMALL, V2X, sample

pytestmark = pytest.mark.usefixtures("no_plots", "panels")
BRIEF = {"episodes": 3, "bound": False, "references": False}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    return main(["sweep", *shlex.split(line), "--episodes", "2", "--no-references"])


def rows():
    return list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))


def test_the_numbers_are_those_of_evaluate(panels):
    options = {"settings": {"num_channels": 3}, "episodes": 4}
    reports = sweep("myopic", SMALL, "num_pairs", np.array([4, 2]), metric="d2d_data_bits", out="out", **options)
    alone = evaluate("myopic", SMALL, 4, settings={"num_channels": 3, "num_pairs": 2})
    assert list(reports) == [4, 2]
    for report in (reports[2], load_report("out/num_pairs=2")):
        np.testing.assert_equal(*([row.estimates for row in one.rows.values()] for one in (report, alone)))
    wanted = alone.estimate("myopic", "d2d_data_bits")
    (row,) = [row for row in rows() if list(row.values())[:3] == ["2", "myopic", "d2d_data_bits"]]
    assert tuple(float(row[key]) for key in ("mean", "low_95", "high_95")) == wanted
    (panel,) = panels["sweep"]
    assert (panel.x_label, panel.y_label) == ("number of pairs", "D2D data (Gbit)")
    assert next(curve.y[1] for curve in panel.curves if curve.label == "myopic") == pytest.approx(
        np.array(wanted) / 1e9
    )
    assert "D2D data (Gbit) against num_pairs" in repr(reports)


def test_a_policy_that_cannot_play_a_value_leaves_a_gap(panels):
    with pytest.warns(PolicyFailedWarning, match="At num_pairs=9, matching failed"):
        sweep("matching", SMALL, "num_pairs", [2, 9, 3], out="out", **BRIEF)
    gaps = {curve.label: np.isnan(curve.y[:, 0]).tolist() for curve in panels["sweep"][0].curves}
    assert gaps == {"auction": [False] * 3, "matching": [False, True, False]}


def test_a_row_under_other_rules_is_marked_in_every_format(panels):
    reports = sweep("fixed_power_auction", SMALL, "num_pairs", [2, 3], out="out", **BRIEF)
    (panel,) = panels["sweep"]
    assert [curve.label for curve in panel.curves] == ["auction", "fixed_power_auction (other rules)"]
    assert panel.y_label == "total utility (bit/s/Hz × h)"
    assert repr(reports).count("plays other rules") == 1
    assert {row["policy"] for row in rows() if "other rules" in row["note"]} == {"fixed_power_auction"}
    assert [row["policy"] for row in rows() if row["metric"] == "share_of_baseline"] == ["auction"] * 2


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("num_pairs", [2, 0], {}, "At num_pairs=0: num_pairs must be"),
        ("num_pair", [2], {}, "Did you mean 'num_pairs'"),
        ("num_pairs", [], {}, "at least one value"),
        ("num_pairs", "23", {}, "must be a list"),
        ("extra_loss_db", [1, 1.0], {}, "must all differ"),
        ("num_pairs", [2, 3], {"along": {"num_channels": [2]}}, "a value for each of the 2"),
        ("num_pairs", [2], {"metric": "sumrate"}, "Did you mean 'sum_rate'"),
        ("num_pairs", [2], {"metric": "delivered_share"}, "metric cannot be 'delivered_share'"),
        ("num_pairs", [2], {"metric": "gap_closed", "bound": False}, "need the optimum"),
        ("num_pairs", [2], {"baseline": "priced"}, "baseline priced cannot play"),
        ("scenario", [None, lambda config, rng: 1 / 0], {}, "ZeroDivisionError"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, name, values, options, message):
    played = []
    with pytest.raises((TypeError, ValueError), match=message):
        sweep({"mine": lambda cell: played.append(cell)}, SMALL, name, values, out="out", **options)
    assert not played
    assert not list(tmp_path.iterdir())


def test_an_interrupted_sweep_reuses_its_finished_values():
    played = []

    def mine(cell):
        played.append(cell.config.num_pairs)
        return myopic(cell)

    def stop(label, done, total):
        if label == "num_pairs=3: mine":
            raise KeyboardInterrupt

    def run(**options):
        return sweep({"mine": mine}, SMALL, "num_pairs", [2, 3], **BRIEF | {"episodes": 20}, **options)

    with pytest.raises(KeyboardInterrupt):
        run(out="out", on_progress=stop)
    played.clear()
    resumed = run(out="out")
    assert played.count(2) < 12 < 20 <= played.count(3)
    assert repr(resumed) == repr(run())


def test_any_id_can_be_swept(panels):
    policies = {"still": lambda observation: np.zeros(1, np.float32)}
    reports = sweep(policies, "Pendulum-v1", "g", [0.1, 1, 10], 2, out="out")
    assert len({report["still"].objective for report in reports.values()}) == 3
    assert panels["sweep"][0].log_x


def test_optima_and_the_best_known_make_one_line(panels):
    reports = sweep((), SMALL, "num_pairs", [2, 3], 2, references=False)
    vars(reports[3]).update(reference="best known")
    reports[3].runs["best known"] = reports[3].runs.pop("optimum")
    reports[3].proven[0] = False
    del vars(reports[3])["rows"]
    reports.save("out")
    assert "At num_pairs=3: 1 of 2 optima are proven" in repr(reports)
    assert [(c.label, np.isfinite(c.y).all()) for c in panels["sweep"][0].curves] == [
        ("best known", True),
        ("auction", True),
    ]
    assert reports._series("share_of_optimum")[0].label == "share of best known"


def test_the_command_takes_lists_a_scenarios_fields_and_settings_along(panels, capsys):
    setting = "'scenario.link_m=(2,65),[30, 70]' --along num_pairs=3,4"
    assert command(f"{setting} all_on --env D2DLinks-v0 --metric share_of_baseline --no-bound --out out") == 0
    assert "share of fplinq (%)" in capsys.readouterr().out
    config = load_report("out/scenario.link_m=30_70").config
    assert (config["scenario"]["link_m"], config["num_pairs"]) == ([30, 70], 4)
    assert (panels["sweep"][0].x_label, panels["sweep"][0].curves[0].x) == ("link (m)", ["(2, 65)", "(30, 70)"])
    assert {row["metric"] for row in rows()} <= {"objective", *SLOT_METRICS}


def test_settings_that_change_along_are_in_the_table_the_csv_and_the_figure(monkeypatch):
    on_figure = []
    monkeypatch.setattr("d2d_bench.support.charts.save_panels", lambda panels, stem, notes: on_figure.extend(notes))
    along = {"num_channels": [2, 4], "noise_density_dbm_hz": [-174, -170]}
    reports = sweep([], SMALL, "num_pairs", [3, 5], along=along, settings={"voltage_v": 3}, out="out", **BRIEF)
    printed, sentence = str(reports).replace("\\", ""), "num_channels changes along with num_pairs: it is 2, 4 at 3, 5."
    assert all(words in printed for words in (sentence, "against num_pairs and num_channels", "Settings: voltage_v=3"))
    assert sentence in on_figure
    assert list(rows()[0]) == ["num_pairs", "policy", "metric", "mean", "low_95", "high_95", "note", *along]
    points = {tuple(float(row[name]) for name in ("num_pairs", *along)) for row in rows()}
    assert points == {(3, 2, -174), (5, 4, -170)}


def test_the_command_sweeps_slots(panels):
    assert (
        command("payload_bits=1,1e9 --env D2DV2X-v0 --set num_slots=9 --metric delivered_share --no-bound --out out")
        == 0
    )
    assert panels["sweep"][0].curves[0].y[:, 0].tolist() == [100, 0]
    assert {row["metric"] for row in rows()} <= {"objective", *SLOT_METRICS}


def test_the_command_sweeps_a_users_drops_and_reports_gaps(capsys):
    save_cells("own.npz", [sample(2, 3, seed) for seed in range(2)])
    assert command("extra_loss_db=50,70 matching --cells own.npz --no-bound --out out") == 1
    assert "At extra_loss_db=70, matching failed" in capsys.readouterr().out
    quiet, noisy = (float(row["mean"]) for row in rows() if row["metric"] == "sum_rate")
    assert quiet > noisy
    assert command("num_pairs") == command("num_pairs=2,,3") == command("num_pairs=0") == 2
    assert capsys.readouterr().err.endswith("got 0\n")  # and no line of ours, as if it were the user's


def test_a_lead_names_the_rival_of_each_value(panels):
    reports = sweep([], "D2DGaussian-v0", "num_pairs", [10, 1], 5, metric="lead", bound=False, out="out")
    assert [report.best_baseline for report in reports.values()] == ["local_search", "continuous_wmmse"]
    assert panels["sweep"][0].y_label == "lead over the best reference (points)"
    for value, report in reports.items():
        note = f"The lead is over {report.best_baseline}."
        assert f"At num_pairs={value}: {note}" in repr(reports)
        assert all(note in x["note"] for x in rows() if (x["num_pairs"], x["metric"]) == (str(value), "lead"))
    del reports[1]
    assert "lead over local_search (points) against" in repr(reports)


@pytest.mark.parametrize(
    ("env_id", "name", "settings", "cure"),
    [
        ("D2DLinks-v0", "max_power_w", {"num_pairs": 4}, {"along": {"fixed_power_w": [10, 40]}}),
        (V2X, "speed_m_s", {"num_slots": 3}, {"settings": {"num_slots": 3, "fading_correlation": None}}),
    ],
)
def test_a_setting_that_changed_nothing_is_named_with_its_cure(env_id, name, settings, cure):
    with pytest.warns(UserWarning, match=f"{name} changed nothing: .* at 10, 40. f.* takes its place"):
        assert "changed nothing" in repr(sweep([], env_id, name, [10, 40], settings=settings, **BRIEF))
    assert "changed nothing" not in repr(sweep([], env_id, name, [10, 40], **{"settings": settings} | cure, **BRIEF))


def test_a_setting_that_moves_only_the_shown_metric_changed_something():
    options = {"settings": {"num_pairs": 3}, "metric": "d2d_lifetime_h", **BRIEF}
    assert "changed nothing" not in repr(sweep([], "D2DGaussian-v0", "battery_capacity_ah", [1, 2], **options))


@pytest.fixture
def tagged(monkeypatch):
    """An id that takes any `tag`, and ignores it."""
    spec = gym.envs.registration.EnvSpec("Tagged-v0", lambda tag=None: gym.make("CartPole-v1"))
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return lambda values: sweep("random", spec.id, "tag", values, 2, out="out")


@pytest.mark.filterwarnings("ignore:tag changed nothing")
def test_any_value_gets_a_name_and_a_folder_of_its_own(tagged):
    names = {0.1 * 3: "0.3", (0.1 * 7, 1): "(0.7, 1)", myopic: "myopic", Square(side_m=90): "Square(side_m=90.0)"}
    names |= {(lambda: 1): "<lambda> #1", (lambda: 2): "<lambda> #2", object(): "<object object>"}
    names |= {text: text for text in ("网" * 90, "网" * 91, "a/b", "a b", "A_b", "..", "")}
    reports = tagged(names)
    assert reports._tables()[0][1].header == ["policy", *names.values()]
    folders = {path.parent.name.casefold() for path in Path("out").glob("*/results.json")}
    assert len(folders) == len(names)
    assert folders > {"tag=0.3", "tag=myopic", "tag=square_side_m_90.0", "tag=lambda_2"}


@pytest.mark.filterwarnings("ignore:tag changed nothing")
def test_the_folders_of_an_earlier_release_are_taken_up(tagged, capsys):
    tagged(values := [0.1 * 3, "x" * 200])
    earlier = ["tag=0.30000000000000004", "tag=" + "x" * 116]
    for folder, name in zip(sorted(Path("out").glob("tag=*")), earlier, strict=True):
        folder.rename(folder.with_name(name))
    tagged(values)
    assert capsys.readouterr().err.count("reusing 2 finished") == 2
    assert sorted(folder.name for folder in Path("out").glob("tag=*")) == earlier
