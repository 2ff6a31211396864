"""What users stored, or came to rely on, with a release.

Commit 6c40fed wrote `data/v1`, dc9c899 `data/v2`, 41b7da8 `data/v3`, and 208ebfe `data/v4`.
"""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest

import d2d_agents
from d2d_baselines import BASELINES, greedy
from d2d_bench import EVALUATION_SEEDS, evaluate, load_report, save_report
from d2d_bench.evaluation.suite import Suite
from d2d_gym import SLOT_ENV_IDS, Cell, Config, Dynamics, Trace, load_cells, load_traces, solve
from d2d_gym.objectives import QoS
from d2d_gym.support.archive import read_npz
from d2d_gym.toolkit import BLOCKS
from tests import own_objectives
from tests.helpers import DATA, DELAYED, SMALL, V2X, sample, stored_optima

V1 = DATA / "v1"
V2 = DATA / "v2"
V3 = DATA / "v3"
V4 = DATA / "v4"
CHOICES = json.loads((V1 / "choices.json").read_text())
TRAJECTORIES = {key: pin for folder in (V1, V2, V3, V4) for key, pin in read_npz(folder / "trajectories.npz").items()}
# A fingerprint covers a function's bytecode, which each release of Python changes.
with_the_writers_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="Python 3.11 wrote the files")


@pytest.mark.parametrize("case", sorted({key.rpartition(" ")[0] for key in TRAJECTORIES}))
def test_the_released_ids_play_as_they_did(case):
    env_id, action_mode, observation = case.split()
    short = {"num_slots": 4} if env_id in SLOT_ENV_IDS else {}
    env = gym.make(env_id, action_mode=action_mode, observation=observation, **short)
    seen, info = env.reset(seed=7)
    steps = [(seen, 0.0, False, False, info), *map(env.step, TRAJECTORIES[f"{case} actions"])]
    for (seen, reward, _, _, info), pinned in zip(steps, TRAJECTORIES[f"{case} steps"], strict=True):
        flat = gym.spaces.flatten(env.observation_space, seen).astype(float)
        assert [reward, info["total_utility"]] == pytest.approx(pinned[:2], rel=1e-9, abs=1e-9)
        assert [flat.sum(), flat @ np.cos(np.arange(flat.size))] == pytest.approx(pinned[2:], abs=1e-5)


@pytest.mark.parametrize("name", CHOICES["baselines"])
def test_the_baselines_choose_as_they_did(name):
    assert [BASELINES[name](sample(10, 20, seed)).tolist() for seed in range(5)] == CHOICES["baselines"][name]


def test_cells():
    (cell,) = load_cells(V1 / "cells.npz")
    assert cell.config == sample(3, 2).config
    np.testing.assert_allclose(cell.pair_to_pair, sample(3, 2).pair_to_pair, rtol=1e-12)
    np.testing.assert_allclose(cell.positions.receivers, sample(3, 2).positions.receivers, rtol=1e-12)


def test_cells_and_traces_with_caps():
    rules = {"fading": "per_channel", "objective": "sum_rate", "power_caps_w": (0.01, 0)}
    cells, (trace,) = load_cells(V2 / "cells.npz"), load_traces(V2 / "traces.npz")
    assert {each.config for each in (*cells, trace)} == {sample(3, 2, **rules).config}
    with np.load(V2 / "cells.npz") as of_cells, np.load(V2 / "traces.npz") as of_trace:
        for name in BLOCKS:
            np.testing.assert_array_equal([getattr(cell, name) for cell in cells], of_cells[name])
            np.testing.assert_array_equal([getattr(cell, name) for cell in trace.cells], of_trace[f"0/cells/{name}"])
            np.testing.assert_array_equal([getattr(cell, name) for cell in trace.means], of_trace[f"0/means/{name}"])
        np.testing.assert_array_equal(trace.charge, of_trace["0/cells/charge"])
        np.testing.assert_array_equal(np.concatenate(cells[1].positions), of_cells["positions"][1])


def assert_same_drops(stored, drawn):
    for old, new in zip(stored, drawn, strict=True):
        for name in BLOCKS:
            np.testing.assert_allclose(getattr(old, name), getattr(new, name), rtol=1e-12)
        np.testing.assert_allclose(np.concatenate(old.positions), np.concatenate(new.positions), rtol=1e-12)


def test_cells_and_traces_of_our_scenarios():
    cells, (trace,) = load_cells(V3 / "cells.npz"), load_traces(V3 / "traces.npz")
    links = gym.make("D2DLinks-v0", num_pairs=3, **{"scenario.side_m": 200}).unwrapped
    streets = gym.make(V2X, num_channels=8, num_pairs=3, num_slots=3, fading_correlation=0.5).unwrapped
    assert [each.config for each in (*cells, trace)] == [links.config, links.config, streets.config]
    assert_same_drops(cells, [Cell.sample(links.config, seed) for seed in range(2)])
    drawn = Trace.sample(streets.config, streets.dynamics, 0)
    assert_same_drops(trace.cells + trace.means, drawn.cells + drawn.means)


def test_cells_and_traces_under_a_function():
    config = Config(num_channels=3, num_pairs=2, objective=own_objectives.PricedPower(20.0), cellular_power_w=0.1)
    cells, (trace,) = load_cells(V4 / "cells.npz"), load_traces(V4 / "traces.npz")
    assert cells[0].config.to_dict()["objective"].items() >= {"price": 20.0}.items()
    with pytest.raises(ValueError, match=r"saved under the objective .*own_objectives:PricedPower"):
        solve(cells[0], [0, 1])
    assert {each.replace(objective=config.objective).config for each in (*cells, trace)} == {config}
    assert_same_drops(cells, [Cell.sample(config, seed) for seed in range(2)])
    drawn = Trace.sample(config, Dynamics(num_slots=3, charge_range=(1, 2)), 0)
    assert_same_drops(trace.cells + trace.means, drawn.cells + drawn.means)
    np.testing.assert_allclose(trace.charge, drawn.charge, rtol=1e-12)
    assert load_cells(V4 / "cells-qos.npz")[0].config == config.replace(objective=QoS(penalty=3))


@with_the_writers_python
def test_functions_keep_the_fingerprints_that_files_hold():
    for stored, function in (
        (load_cells(V4 / "cells.npz")[0].config.to_dict(), own_objectives.PricedPower(20.0)),
        (load_traces(V4 / "traces.npz")[0].config.to_dict(), own_objectives.weighted),
        (json.loads((V4 / "results-own.json").read_text())["config"], own_objectives.served),
    ):
        assert Config(objective=function).to_dict()["objective"] == stored["objective"]


def test_a_stored_spec():
    spec = gym.envs.registration.EnvSpec.from_json((V2 / "spec.json").read_text())
    np.testing.assert_array_equal(gym.make(spec).reset(seed=0)[0], gym.make(spec.id).reset(seed=0)[0])
    assert gym.make_vec(spec, 2).config == gym.make_vec(spec.id, 2).config


def test_results(tmp_path):
    report, cells = load_report(V1 / "results.json"), [sample(8, 6, seed) for seed in EVALUATION_SEEDS[:2]]
    expected = np.mean([solve(cell, greedy(cell)).total_utility for cell in cells])
    assert report["greedy"].total_utility.value == pytest.approx(expected)
    save_report(report, tmp_path)
    assert str(load_report(tmp_path)) == str(report)


@pytest.mark.parametrize(
    ("path", "heading"),
    [
        (V3 / "results-links.json", "sum rate (Mbit/s)"),
        (V3 / "results-v2x.json", "V2I rate (Mbit/s)"),
        (V4 / "results-own.json", "objective"),
        (V4 / "results-fair.json", "geometric mean"),
    ],
    ids=["links", "v2x", "own", "fair"],
)
def test_results_of_versions_3_and_4_open_whole(path, heading, tmp_path):
    report, stored = load_report(path), json.loads(path.read_text())
    (tmp_path / "results.json").write_text(report.to_json())
    again = json.loads((tmp_path / "results.json").read_text())
    for key in stored.keys() - {"version", "rows", "notes", "config", "dynamics"}:
        assert again[key] == stored[key], key
    for key in ("config", "dynamics"):
        assert (again[key] or {}).items() >= (stored[key] or {}).items()
    for policy, row in stored["rows"].items():
        for key, estimate in row["estimates"].items():
            assert again["rows"][policy]["estimates"][key] == pytest.approx(estimate), (policy, key)
    assert heading in str(report)
    assert str(load_report(tmp_path)) == str(report)


def test_optima():
    suite = Suite.of(SMALL, 3)
    old, shipped = stored_optima(suite, V1 / "optima"), stored_optima(suite)
    assert [record["assignment"] for record in old] == [record["assignment"] for record in shipped]


@pytest.mark.parametrize("name", ["agent.safetensors", "equivariant.zip"])
def test_agents_choose_as_they_did(name):
    report = evaluate({"old": V1 / name}, cells=[sample(8, 6, seed) for seed in range(5)])
    assert report.runs["old"][0].per_cell["assignment"] == CHOICES[name]


def test_the_first_releases_shipped_weights_keep_a_name():
    agent = d2d_agents.load(f"{SMALL}/imitation")
    assert [agent.assign(sample(8, 6, seed)).tolist() for seed in range(5)] == CHOICES["agent.safetensors"]


def test_an_interrupted_training_run_goes_on(tmp_path):
    folder, seen = shutil.copytree(V1 / "training", tmp_path / "run"), []
    size = {"num_channels": 3, "num_pairs": 2}
    best = d2d_agents.train(SMALL, folder, steps=1000, validation_cells=2, settings=size, on_progress=seen.append)
    assert [progress.steps for progress in seen] == [512, 1000]
    assert d2d_agents.load(best).assign(sample(3, 2)).shape == (2,)


def test_an_interrupted_training_run_of_version_3_goes_on(tmp_path):
    folder, seen = shutil.copytree(V3 / "training", tmp_path / "run"), []
    plan = {"steps": 1024, "validation_cells": 2, "settings": {"num_slots": 4}}
    best = d2d_agents.train(V2X, folder, **plan, on_progress=seen.append)
    assert [progress.steps for progress in seen] == [512, 1024]
    before, after = (json.loads((run / "run.json").read_text()) for run in (V3 / "training", folder))
    assert (after["curve"][0], after["references"]) == (before["curve"][0], before["references"])
    assert type(d2d_agents.load(best)) is type(d2d_agents.load(V3 / "training" / "best.safetensors"))


@with_the_writers_python
def test_an_interrupted_training_run_under_a_users_objective_goes_on(tmp_path):
    folder, seen = shutil.copytree(V4 / "training", tmp_path / "run"), []
    settings = {"num_channels": 3, "num_pairs": 2, "num_slots": 4, "objective": own_objectives.weighted}
    plan = {"recipe": "local_history", "steps": 1024, "validation_cells": 2, "settings": settings}
    d2d_agents.train(DELAYED, folder, **plan, on_progress=seen.append)
    assert [progress.steps for progress in seen] == [512, 1024]
    before, after = (json.loads((run / "run.json").read_text()) for run in (V4 / "training", folder))
    assert (after["curve"][0], after["references"]) == (before["curve"][0], before["references"])
