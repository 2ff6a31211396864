"""A resumed run holds one policy in each row, and loses little."""

import contextlib
import importlib
import os
import signal
import sqlite3
import subprocess
import sys
import time
import zipfile

import pytest

from d2d_baselines import greedy
from d2d_bench import PolicyFailedWarning, evaluate, sweep
from d2d_bench.evaluation import runner
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.suite import Suite
from d2d_bench.support import process_pool
from d2d_gym import Cell
from d2d_gym.support.locks import FolderInUseError
from tests.helpers import BATTERY, DATA, DELAYED, SMALL, V2X, sample

LINKS = "D2DLinks-v0"
pytestmark = pytest.mark.usefixtures("no_plots")
MINE = """
import functools, pathlib

def act(cell, k):
    return [k + {shift}] * 6

partial = functools.partial(act, k=1)

def from_weights(cell):
    return [int(pathlib.Path("weights.txt").read_text())] * 6

class Own:
    def __init__(self):
        self.token = object()

    def __call__(self, cell):
        return [3] * 6

instance = Own()
"""


def shifted(shift):
    """Return a scenario whose name does not show what it draws."""
    return {"num_pairs": 2, "scenario": lambda config, rng: Cell.sample(config, rng.integers(10**9) + shift)}


def stop_at(row, count):
    def interrupt(name, done, total):
        if name == row and done >= count:
            raise KeyboardInterrupt

    return interrupt


def interrupted(policy, out, *arguments, **keywords):
    with pytest.raises(KeyboardInterrupt):
        evaluate({"mine": policy}, *arguments or (SMALL, 30), out=out, on_progress=stop_at("mine", 12), **keywords)


@pytest.fixture
def write_mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(shift):
        (tmp_path / "resumed.py").write_text(MINE.format(shift=shift))
        (tmp_path / "weights.txt").write_text(str(1 + shift))
        sys.modules.pop("resumed", None)
        importlib.invalidate_caches()

    yield write
    sys.modules.pop("resumed", None)


def test_finished_cells_are_reused(tmp_path, capsys):
    seen = set()

    def counted(cell):
        seen.add(cell)
        return greedy(cell)

    interrupted(counted, tmp_path, settings=shifted(0))
    seen.clear()
    report = evaluate({"mine": counted}, SMALL, 30, settings=shifted(0), out=tmp_path)
    assert len(seen) == 30 - 12 + 8
    assert "mine: reusing 12 finished results, of which 8 were replayed" in capsys.readouterr().err
    assert report["mine"].objective == report["greedy"].objective
    assert not list(tmp_path.glob("progress*"))


@pytest.mark.parametrize("name", ["partial", "from_weights"])
def test_a_changed_policy_starts_afresh(name, write_mine, capsys):
    write_mine(0)
    interrupted(f"resumed:{name}", "out")
    write_mine(1)
    report = evaluate({"mine": f"resumed:{name}"}, SMALL, 30, out="out")
    assert report.runs["mine"][0].per_cell["assignment"] == [[2] * 6] * 30
    assert "mine: starting afresh, because it now plays seed 1000000000000 differently" in capsys.readouterr().err


def test_a_policy_with_its_own_class_resumes(write_mine, capsys):
    write_mine(0)
    interrupted("resumed:instance", "out")
    write_mine(0)
    evaluate({"mine": "resumed:instance"}, SMALL, 30, out="out")
    assert "mine: reusing 12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"settings": {"voltage_v": 3}}),
        ({"settings": shifted(0)}, {"settings": shifted(1)}),
        (
            {"cells": [sample(2, 2, seed) for seed in range(13)]},
            {"cells": [sample(2, 2, seed) for seed in range(1, 14)]},
        ),
    ],
)
def test_other_cells_start_afresh(before, after, tmp_path, capsys):
    interrupted("myopic", tmp_path, SMALL, 13, **before)
    resumed = evaluate({"mine": "myopic"}, SMALL, 13, out=tmp_path, **after)
    assert "mine: starting afresh, because the settings, the gains" in capsys.readouterr().err
    assert resumed["mine"].gap_closed == evaluate({"mine": "myopic"}, SMALL, 13, **after)["mine"].gap_closed


@pytest.mark.parametrize(("change", "message"), [({}, "reusing 12"), ({"switch_cost": 0.5}, "starting afresh")])
def test_slots_resume(change, message, tmp_path, capsys):
    settings = {"num_slots": 2, "num_pairs": 2, "num_channels": 2}
    interrupted("myopic", tmp_path, BATTERY, 13, settings=settings, bound=False)
    evaluate({"mine": "myopic"}, BATTERY, 13, settings=settings | change, bound=False, out=tmp_path)
    assert f"mine: {message}" in capsys.readouterr().err


def test_optima_outlive_a_failed_policy(tmp_path, capsys):
    keywords = {"settings": {"num_pairs": 2}, "out": tmp_path}
    with pytest.warns(PolicyFailedWarning):
        evaluate({"mine": lambda cell: 1 / 0}, SMALL, 3, **keywords)
    evaluate({"mine": greedy}, SMALL, 3, **keywords)
    assert "optimum: reusing 3 finished results, of which 3 were replayed" in capsys.readouterr().err


@pytest.mark.parametrize(("env_id", "slots"), [(SMALL, {}), (DELAYED, {"num_slots": 2})])
def test_a_stored_ceiling_is_played_again_though_no_digest_shows_the_change(
    env_id, slots, panels, tmp_path, monkeypatch
):
    monkeypatch.setattr(Suite, "digest", lambda suite, seed: "the same")

    def ceiling(voltage_v, out=tmp_path):
        settings = slots | {"voltage_v": voltage_v}
        report = sweep([], env_id, "num_pairs", [2], 2, settings=settings, references=False, out=out)[2]
        return report.per_cell(report.ceiling, "objective").tolist()

    assert ceiling(4) != ceiling(2) == ceiling(2, out=None)


def test_every_stored_optimum_is_scored_again_and_not_only_the_replayed_ones(panels, tmp_path, capsys):
    def run():
        return sweep([], SMALL, "num_pairs", [2], 12, references=False, out=tmp_path)[2]

    first = run()
    seed = first.seeds[1]  # none of the 8 that are played again
    with contextlib.closing(Journal(tmp_path / "num_pairs=2", Suite.of(SMALL, 12, {"num_pairs": 2}))) as journal:
        record = journal.read("optimum", None)[0][seed]
        record["metrics"]["objective"] *= 2
        journal.write("optimum", None, {seed: record})
    assert run()["optimum"].objective == first["optimum"].objective
    assert f"its choices on seed {seed} now get another score" in capsys.readouterr().err


def test_a_killed_run_of_release_0_3_goes_on(tmp_path, capsys):
    with zipfile.ZipFile(DATA / "v4" / "unfinished-evaluation.zip") as archive:
        archive.extractall(tmp_path)
    evaluate({"mine": "myopic"}, SMALL, 3, settings={"num_pairs": 3}, references=False, out=tmp_path)
    said = capsys.readouterr().err
    assert all(words in said for words in ("auction: reusing 3", "mine: reusing 3", "optimum: reusing 2"))
    assert not list(tmp_path.glob("progress*"))


def test_the_journal_needs_no_locks_and_no_shared_memory(tmp_path):
    folder, suite = tmp_path / "a #1 %20 ü", Suite.of(SMALL, 1)
    records = {suite.seeds[0]: {"metrics": {}}}
    folder.mkdir()
    with contextlib.closing(sqlite3.connect(folder / "progress.sqlite")) as other:
        other.executescript("PRAGMA locking_mode=EXCLUSIVE; PRAGMA user_version=1")  # now no lock can be had
        with contextlib.closing(Journal(folder, suite)) as journal:
            journal.write("mine", None, records)
            assert not list(folder.glob("*-shm"))
    with contextlib.closing(Journal(folder, suite)) as journal:
        assert journal.read("mine", None) == (records, None)


def test_a_worker_hands_over_slow_results_one_by_one(monkeypatch):
    monkeypatch.setattr(runner, "_TASK_S", 0.001)
    suite = Suite.of(SMALL, 5)
    done, failure = runner._task(lambda suite, seed: time.sleep(0.002), suite)
    assert (list(done), failure) == ([suite.seeds[0]], None)


def test_no_cell_is_drawn_before_the_first_sign_of_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(Cell, "sample", None)
    huge = {"num_channels": 4096, "num_pairs": 4096}
    with pytest.raises(KeyboardInterrupt):
        evaluate([], settings=huge, out=tmp_path, on_progress=stop_at("auction", 0))


def test_a_folder_has_one_run_at_a_time(tmp_path):
    with pytest.raises(FolderInUseError, match="Another run is writing"):
        evaluate([], SMALL, 1, out=tmp_path, on_progress=lambda *_: evaluate([], SMALL, 1, out=tmp_path))
    assert evaluate([], SMALL, 1, out=tmp_path).rows


SLEEPERS = """
import runpy, signal, sys, time

signal.signal(signal.SIGINT, signal.default_int_handler)
workers = runpy.run_path(sys.argv[1])["workers"]  # so that they need not import the package
try:
    with workers(2) as starmap:
        list(starmap(lambda: (print(flush=True), time.sleep(300)), [()] * 2))
except KeyboardInterrupt:
    pass
"""


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_workers_end_quietly_with_their_parent(number):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", SLEEPERS, process_pool.__file__], **pipes, start_new_session=True
    ) as parent:
        parent.stdout.readline()
        (os.killpg if number == signal.SIGINT else os.kill)(parent.pid, number)
        assert parent.communicate(timeout=200)[1] == ""  # the pipes close only when the last worker has ended


def test_runs_of_the_release_go_on():
    digests = {SMALL: "4f7f5ea782f3", LINKS: "8f82966ca24a", BATTERY: "d1b8d1551ef8", V2X: "6fa7e566c623"}
    assert {env_id: Suite.of(env_id, 1).digest(0)[:12] for env_id in digests} == digests
