"""A report says what its rows were, takes another baseline, and opens in every later release."""

import hashlib
import json
import sys

import gymnasium as gym
import pytest
import torch

from d2d_baselines import greedy
from d2d_bench import Entry, evaluate, load_report, save_report
from d2d_bench.cli import main
from tests.helpers import DATA, SMALL

pytestmark = pytest.mark.usefixtures("no_plots")
BRIEF = {"bound": False, "references": False}


def untimed(report):
    return repr([(name, row.estimates, row.wins) for name, row in sorted(report.rows.items())]), report.columns


def test_each_row_names_its_source_its_options_and_its_weights(tmp_path):
    class Network(torch.nn.Linear):
        def act(self, observation):
            return 0

    network, file = Network(1, 1, bias=False), DATA / "v1" / "agent.safetensors"
    rows = {
        "function": greedy,
        "seeds": ["agent", Entry(file, samples=2)],
        "own": Entry(network.act, wrappers=gym.wrappers.TimeLimit(gym.make(SMALL).unwrapped, 99)),
    }
    report = evaluate(rows, SMALL, 1, **BRIEF, out=tmp_path)
    assert load_report(tmp_path).sources == report.sources
    assert report.command is None
    (function,), (shipped, old), (own,) = map(report.sources.get, rows)
    assert function == {"source": f"{greedy.__module__}:greedy", "options": {}, "checksum": None}
    assert (shipped["source"], old["source"], old["options"]) == ("agent", str(file), {"samples": 2})
    assert len({shipped["checksum"], old["checksum"], None}) == 3
    assert own["source"].endswith("Network.act")
    assert own["options"] == {"wrappers": ["gymnasium.wrappers.common:TimeLimit"]}
    assert own["checksum"] == hashlib.sha256(network.weight.detach().numpy().tobytes()).hexdigest()


def test_a_command_is_stored_and_may_name_an_entry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "entries.py").write_text(
        "from d2d_bench import Entry\n\nmine = Entry(lambda x: len(x) % 5, takes='row', rounds=2)\n"
    )
    line = f"evaluate a=entries:mine b=entries:mine,rounds=1 --env {SMALL} --episodes 1 --out out"
    assert main(line.split()) == 0
    del sys.modules["entries"]
    report = load_report("out")
    assert report.command == f"d2d-gym {line}"
    assert report.sources["a"] == [
        {"source": "entries:mine", "options": {"takes": "row", "rounds": 2}, "checksum": None}
    ]
    assert report.sources["b"][0]["options"] == {"takes": "row", "rounds": 1}
    assert report.runs["a"][0].per_cell["assignment"] == [[(2 * 8 + 8 + 3) % 5] * 6]
    assert evaluate([], SMALL, 1).command is None


@pytest.mark.parametrize("references", [True, False])
def test_against_gives_what_evaluate_would_with_that_baseline(references):
    rows = {"search": "local_search", "crowd": lambda cell: [0] * 3, "dice": ["random", "myopic"]}
    settings = {"num_pairs": 3, "objective": "sum_rate", "min_cellular_rate": 1.5, "outage_penalty": 60}
    reports = {x: evaluate(rows, SMALL, 4, settings=settings, baseline=x, references=references) for x in rows}
    for report in reports.values():
        for name, expected in reports.items():
            assert untimed(report.against(name)) == untimed(expected)
            assert report.against(name).best_baseline == expected.best_baseline
    assert [report.baseline for report in reports.values()] == list(rows)
    with pytest.raises(ValueError, match=r"name cannot be 'optimum'.*Allowed: .*search"):
        reports["search"].against("optimum")


def test_against_follows_the_sign_of_the_new_baseline(register):
    shifted = register(lambda env: gym.wrappers.TransformReward(env, lambda _: env.unwrapped.state[1]), "CartPole-v1")
    report = evaluate({"left": lambda _: 0, "right": lambda _: 1}, shifted, 2)
    assert report["left"].objective.value < 0 < report["right"].objective.value
    assert (report.columns, report.against("right").columns) == (["difference"], ["difference", "gain"])
    assert report.against("right").against("left").columns == report.columns


def test_results_of_version_4_open_whole():
    path = DATA / "v4" / "results-delayed.json"
    report, stored = load_report(path), json.loads(path.read_text("utf-8"))
    again = json.loads(report.to_json())
    for key in stored.keys() - {"version", "rows", "notes"}:
        assert again[key] == stored[key], key
    for name, row in stored["rows"].items():
        for key, estimate in row["estimates"].items():
            assert again["rows"][name]["estimates"][key] == pytest.approx(estimate), (name, key)
    assert (again["version"], report.sources, report.command) == (5, {}, None)
    assert "best reference" not in str(report)
    assert report.against("hold")["auction"].difference.value == -report["hold"].difference.value


def test_results_of_version_1_gain_the_objective():
    report = load_report(DATA / "v1" / "results.json")
    assert report["greedy"].objective == report["greedy"].total_utility
    assert report["greedy"].difference == pytest.approx(evaluate([], SMALL, 2)["greedy"].difference)
    assert (report["greedy"].metrics["outage_share"], report.config["objective"]) == (0, "utility")


@pytest.mark.parametrize("name", ["urban", "battery"])
def test_results_of_version_2_open_whole(name, tmp_path, no_plots):
    report, stored = load_report(path := DATA / "v2" / f"results-{name}.json"), json.loads(path.read_text())
    for policy, row in stored["rows"].items():
        assert report[policy].gain.value == pytest.approx(row["gain"]["value"])
        assert report[policy].metrics == pytest.approx(row["metrics"])
        assert report.rates(policy) == {}
    assert report.other_rules == ["fixed_power_auction"] * (name == "urban")
    save_report(report, tmp_path)
    assert str(load_report(tmp_path)) == str(report)
