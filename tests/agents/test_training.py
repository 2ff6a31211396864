"""`train` on one-shot ids: its results, its files, and runs that are resumed or extended."""

import contextlib
import itertools
import json
import shlex
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from d2d_agents import load, train
from d2d_agents.one_shot.recipes import broad, imitation
from d2d_agents.one_shot.recipes.broad import draw_config
from d2d_agents.toolkit import fingerprint, read_record
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.references import exact
from d2d_baselines.toolkit import task_of
from d2d_bench import evaluate
from d2d_bench.cli import main
from d2d_gym import load_cells, load_traces, solve
from d2d_gym.scenarios import Square
from d2d_gym.support import seeds
from tests.helpers import BATTERY, DATA, DELAYED, SMALL, cubic_loss, sample

TINY = {"num_channels": 2, "num_pairs": 2}


def record(folder):
    return json.loads((folder / "run.json").read_text())


@pytest.fixture
def teacher_in_a_thread(monkeypatch):
    """Starting the teacher's process takes longer than these runs."""
    monkeypatch.setattr(imitation, "ProcessPoolExecutor", lambda *_, **__: ThreadPoolExecutor(1))


@pytest.fixture
def quick_teacher(teacher_in_a_thread, monkeypatch):
    monkeypatch.setattr("d2d_agents.one_shot.recipes.imitation._MAX_CELLS", 8)


def repeat(best, folder):
    """Run the command that an agent records, and return the new agent."""
    assert main([*shlex.split(load(best).info["command"])[1:], "--out", str(folder)]) == 0
    return load(folder / best.name)


def interrupt_at(steps):
    def watch(progress):
        if progress.steps >= steps:
            raise KeyboardInterrupt

    return watch


def test_a_short_run_improves_the_policy_and_goes_into_evaluate(tmp_path, teacher_in_a_thread):
    assert main(["train", "--env", SMALL, "--steps", "12000", "--out", str(tmp_path)]) == 0
    first, *_, last = record(tmp_path)["curve"]
    assert last["gap_closed"] > first["gap_closed"] + 0.1
    assert evaluate({"mine": tmp_path}, SMALL, 100)["mine"].difference.low > 0
    assert "validation/over_auction" in EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert (tmp_path / "learning_curve.png").exists()


def test_stock_ppo_improves(tmp_path):
    train(SMALL, tmp_path, recipe="mlp", steps=10_000, validation_cells=50)
    first, last = record(tmp_path)["curve"]
    assert last["objective"] > 1.05 * first["objective"]


def test_a_resumed_imitation_run_equals_an_unbroken_one(tmp_path, quick_teacher):
    keywords = {"steps": 96, "validation_cells": 5, "settings": {"num_pairs": 4}}
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path / "broken", on_progress=interrupt_at(1), **keywords)
    seen = []
    resumed = train(SMALL, tmp_path / "broken", on_progress=seen.append, **keywords)
    unbroken = train(SMALL, tmp_path / "whole", **keywords)
    assert seen[0].steps > 0
    assert fingerprint(load(resumed)) == fingerprint(load(unbroken))
    checkpoints = {(tmp_path / name / "checkpoint.safetensors").read_bytes() for name in ("broken", "whole")}
    assert len(checkpoints) == 1


@pytest.mark.parametrize(("recipe", "steps"), [("mlp", 3000), ("ppo", 380)])
def test_ppo_runs_resume(recipe, steps, tmp_path):
    keywords, seen = {"recipe": recipe, "steps": steps, "validation_cells": 5}, []
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path, on_progress=interrupt_at(1), **keywords)
    best = train(SMALL, tmp_path, on_progress=seen.append, **keywords)
    assert [progress.steps > 0 for progress in seen] == [True, True]
    assert evaluate({"mine": best}, SMALL, 2)["mine"].runs == 1
    with pytest.raises(ValueError, match="holds a run with seed=0"):
        train(SMALL, tmp_path, seed=1, **keywords)


@pytest.mark.parametrize("recipe", ["imitation", "ppo"])
def test_the_recorded_command_repeats_a_run_with_any_settings(recipe, tmp_path, quick_teacher):
    settings = TINY | {
        "objective": "sum_rate",
        "min_cellular_rate": 1.5,
        "power_caps_w": (0.01, 1e-5, 0),
        "enb_path_loss_exponent": None,
        "fading": "none",
        "path_loss": cubic_loss,
    }
    keywords = {"recipe": recipe, "steps": 30, "validation_cells": 3}
    best = train(SMALL, tmp_path / "first", settings=settings, **keywords)
    assert fingerprint(repeat(best, tmp_path / "again")) == fingerprint(load(best))
    first, again = record(tmp_path / "first"), record(tmp_path / "again")
    assert (first["plan"], first["references"]) == (again["plan"], again["references"])
    assert load(best).network.general


def test_a_run_does_not_go_on_under_another_law_of_the_same_name(tmp_path, quick_teacher):
    train(SMALL, tmp_path, steps=1, validation_cells=1, settings=TINY | {"path_loss": lambda d: d**-2})
    with pytest.raises(ValueError, match="other cells, path loss"):
        train(SMALL, tmp_path, steps=1, validation_cells=1, settings=TINY | {"path_loss": lambda d: d**-3})


@pytest.mark.parametrize("recipe", ["imitation", "ppo"])
def test_own_cells(recipe, tmp_path, quick_teacher):
    cells, folder = [sample(2, 3, seed) for seed in range(10)], tmp_path / "first"
    best = train(SMALL, folder, recipe=recipe, steps=60, cells=cells)
    assert load_cells(folder / "cells.npz") == cells
    optima = [solve(cell, exact(cell)).objective for cell in cells[-2:]]
    assert record(folder)["references"]["optimum"] == pytest.approx(np.mean(optima))
    assert fingerprint(repeat(best, tmp_path / "again")) == fingerprint(load(best))
    with pytest.raises(ValueError, match="other cells"):
        train(SMALL, folder, recipe=recipe, steps=60, cells=cells[::-1])


@pytest.mark.parametrize("recipe", ["prices", "ppo", "mlp"])
def test_own_traces(recipe, tmp_path):
    task = task_of(BATTERY, TINY | {"num_slots": 3})
    traces, folder = [task.case(seed) for seed in range(5)], tmp_path / "first"
    best = train(BATTERY, folder, recipe=recipe, steps=1, traces=traces)
    assert load_traces(folder / "traces.npz") == traces
    assert record(folder)["references"]["priced"] == task.objectives("priced", traces[-1:]).item()
    if recipe == "prices":
        assert fingerprint(repeat(best, tmp_path / "again")) == fingerprint(load(best))
        with pytest.raises(ValueError, match="equally long for a run, got 3 to 4 slots"):
            train(BATTERY, folder, traces=[*traces, task_of(BATTERY, TINY | {"num_slots": 4}).case(0)])


def test_a_scenario_is_trained_on_and_recorded(tmp_path, quick_teacher):
    def run(side_m):
        settings = {"num_pairs": 4, "scenario": Square(side_m=side_m)}
        return train("D2DLinks-v0", tmp_path / "first", recipe="ppo", steps=1, validation_cells=2, settings=settings)

    best, task = run(200), task_of("D2DLinks-v0", {"num_pairs": 4, "scenario.side_m": 200})
    wanted = task.objectives("fplinq", map(task.case, seeds.VALIDATION[:2])).mean()
    assert record(tmp_path / "first")["references"]["fplinq"] == wanted
    assert fingerprint(repeat(best, tmp_path / "again")) == fingerprint(load(best))
    with pytest.raises(ValueError, match="holds a run with settings"):
        run(300)


def test_a_short_run_learns_to_schedule_links(tmp_path, quick_teacher, monkeypatch):
    for name, value in {"_CELLS": 4, "_NEW_SETS": 2, "_OLD_SETS": 2}.items():
        monkeypatch.setattr(broad, name, value)
    train("D2DLinks-v0", tmp_path, steps=250, validation_cells=4)
    first, last = record(tmp_path)["curve"]
    assert first["over_fplinq"] < -0.3 < -0.1 < last["over_fplinq"]


def test_the_cells_that_validate_are_never_learned_from():
    cells = tuple(sample(2, 3, seed) for seed in range(5))
    plan = RunPlan(task_of(SMALL, cells=cells), "imitation", 1, 0, 2)
    assert set(plan.training_cases(range(20))) == set(cells[:3])
    assert plan.validation_cases == list(cells[3:])


def test_a_resumed_broad_run_equals_an_unbroken_one(tmp_path, quick_teacher, monkeypatch):
    for name, value in {"_CELLS": 2, "_NEW_SETS": 2, "_OLD_SETS": 1, "_VALIDATED": ["D2DPower-v0"]}.items():
        monkeypatch.setattr(broad, name, value)
    keywords = {"recipe": "broad", "steps": 48, "validation_cells": 1}
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path / "broken", on_progress=interrupt_at(1), **keywords)
    for name in ("broken", "whole"):
        best = train(SMALL, tmp_path / name, **keywords)
    assert len({(tmp_path / name / "checkpoint.safetensors").read_bytes() for name in ("broken", "whole")}) == 1
    assert "--recipe imitation" in load(best).info["start"]["command"]
    assert load(best).info["steps"] == 48


def test_the_spread_covers_the_settings_but_for_a_fixed_power():
    generator = np.random.default_rng(0)
    configs = [draw_config(generator) for _ in range(300)]
    assert len({(config.objective, config.fading) for config in configs}) == 9
    assert {config.num_levels for config in configs} == {1, 2, 3, 4, 5}
    assert {config.fixed_power_w for config in configs} == {None}


def test_a_label_has_no_cap_that_does_not_bind():
    cell, choices = sample(2, 3, power_caps_w=(1.0, 1e-5, 0)), np.array([2, 5, 6])
    assert imitation.label(lambda _: choices, [cell]).tolist() == [[0, 5, 6]]


def test_the_teachers_workers_follow_their_parent():
    with contextlib.closing(imitation.Teacher(exact, list)) as own:
        assert own._pool.submit(signal.getsignal, signal.SIGINT).result() == signal.SIG_IGN


def test_a_record_of_version_1_reads_as_the_latest():
    data = read_record(DATA / "v1" / "training" / "run.json")
    assert data["references"] == {"auction": 5239.514445947752, "optimum": 5239.514445947752}
    assert data["best"]["objective"] == data["curve"][0]["objective"] == 5239.514445947752


@pytest.mark.parametrize(("recipe", "done", "steps"), [("ppo", 4800, 9600), ("forecast", 96, 190)])
def test_an_interrupted_run_of_version_2_goes_on(recipe, done, steps, tmp_path):
    folder, seen = shutil.copytree(DATA / "v2" / f"training-{recipe}", tmp_path / "run"), []
    settings, first = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}, record(folder)["curve"][0]
    train(DELAYED, folder, recipe=recipe, steps=steps, validation_cells=2, settings=settings, on_progress=seen.append)
    assert [progress.steps for progress in seen] == [done, steps]
    assert (record(folder)["version"], record(folder)["curve"][0]) == (3, first)


def test_an_agent_of_version_2_chooses_as_it_did():
    agent, wanted = (
        load(DATA / "v2" / "agent.safetensors"),
        json.loads((DATA / "v2" / "agent-choices.json").read_text()),
    )
    assert [agent.assign(sample(3, 6, seed, power_caps_w=(0.01, 0))).tolist() for seed in range(3)] == wanted["agent"]


def test_a_finished_run_takes_more_steps(tmp_path, quick_teacher):
    keywords, seen = {"validation_cells": 2, "settings": TINY}, []
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path, steps=32, on_progress=interrupt_at(1), **keywords)
    with pytest.raises(ValueError, match="more steps once it has finished"):
        train(SMALL, tmp_path, steps=64, **keywords)
    train(SMALL, tmp_path, steps=32, **keywords)
    train(SMALL, tmp_path, steps=64, on_progress=seen.append, **keywords)
    assert [progress.steps for progress in seen] == [32, 48, 64]
    assert [point["steps"] for point in record(tmp_path)["curve"]] == [0, 32, 64]
    with pytest.raises(ValueError, match="steps=64, not 32"):
        train(SMALL, tmp_path, steps=32, **keywords)


def test_runs_that_meet_in_the_default_folder_are_all_kept(tmp_path, monkeypatch, quick_teacher):
    monkeypatch.chdir(tmp_path)

    def run(pairs, on_progress=lambda _: None):
        return train(SMALL, steps=1, validation_cells=1, settings={"num_pairs": pairs}, on_progress=on_progress).parent

    def meanwhile(progress):
        if not progress.steps:
            folders.append(run(3))
            with pytest.raises(ValueError, match="Another run is writing"):
                run(2)

    folders = []
    folders += [run(2, meanwhile), run(4)]
    assert [record(folder)["plan"]["settings"]["num_pairs"] for folder in folders] == [3, 2, 4]
    assert folders[1].name == f"{SMALL}-imitation-0"
    assert [run(3), run(2), run(4)] == folders


def test_seed_ranges_are_disjoint():
    ranges = [
        range(2**32 + 10**6),
        seeds.EVALUATION,
        seeds.VALIDATION,
        *map(seeds.training, (0, 1, seeds.MAX_RUN_SEED)),
    ]
    assert all(one.stop <= other.start for one, other in itertools.pairwise([*ranges, range(2**63, 2**64)]))


@pytest.mark.parametrize(
    "mistake", [{"recipe": "sac"}, {"steps": 0}, {"seed": -1}, {"device": "gpu"}, {"cells": [sample(2, 2)]}]
)
def test_mistakes_leave_no_folder(mistake, tmp_path):
    with pytest.raises(ValueError, match=next(iter(mistake))):
        train(SMALL, tmp_path / "run", **mistake)
    assert not (tmp_path / "run").exists()
