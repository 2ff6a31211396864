"""The `d2d-gym` command: its subcommands, its options and its one-line errors."""

import io
import re
import shlex
import sys

import gymnasium as gym
import numpy as np
import pytest
import scipy.io
from PIL import Image

import d2d_agents
from d2d_bench import EVALUATION_SEEDS, evaluate, load_report
from d2d_bench.cli import main, options
from d2d_bench.evaluation.suite import Suite
from d2d_gym import Trace, save_cells, save_traces
from tests.helpers import BATTERY, SMALL, blocks, exhaustive, sample, stored_optima

FAIR = "D2DFair-v0"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # restores sys.path afterwards

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


def test_evaluate_prints_every_row(command):
    printed = command(f"evaluate --env {SMALL} --episodes 5").out
    assert all(
        printed.count(f" {name} ") >= 2 for name in ("auction", "greedy", "myopic", "random", "agent", "optimum")
    )
    assert max(len(line) for line in printed.splitlines() if line.startswith(" ")) <= 80


def test_version(command):
    assert re.fullmatch(r"d2d-gym \d+\.\d+\.\d+\n", command("--version").out)


def test_an_id_and_a_scenario_from_the_current_folder(command, tmp_path, no_plots):
    (tmp_path / "own_task.py").write_text(
        "import d2d_gym, gymnasium as gym\n"
        f"gym.register('OwnTask-v0', lambda scale, **more: gym.wrappers.TransformReward(gym.make('{SMALL}', **more), "
        "lambda reward: scale))\n"
        "def same(config, rng): return d2d_gym.Cell.sample(config, 0)"
    )
    changes = "--set scale=2 --set scenario=own_task:same --baseline random"
    command(f"evaluate --env own_task:OwnTask-v0 {changes} --episodes 2 --out a")
    del gym.registry["OwnTask-v0"]
    report = load_report(tmp_path / "a")
    assert (report.baseline, report["auction"].objective) == ("random", (12, 12, 12))
    assert np.ptp(report.per_cell("auction", "sum_rate")) == 0
    (tmp_path / "square.toml").write_text("num_pairs = 4\nscenario.side_m = 90")
    command("evaluate all_on --env D2DLinks-v0 --config square.toml --set scenario.link_m=5,9 --episodes 2 --out b")
    scenario = load_report(tmp_path / "b").config["scenario"]
    assert (scenario["side_m"], scenario["link_m"]) == (90, [5, 9])


def test_own_policies_settings_and_seeds(command, tmp_path):
    (tmp_path / "own_code.py").write_text(
        "def zero(cell): return [0, 0]\ndef one(seen): return 1\ndef loss(d): return d**-2.5"
    )
    (tmp_path / "settings.toml").write_text('num_pairs = 5\nnum_channels = 3\nfading = "none"', "utf-16")
    command(
        "evaluate mine=own_code:zero mine=own_code:one,observation=csi agent,samples=2 --episodes 2 --out out "
        "--config settings.toml --set num_pairs=2 --set path_loss=own_code:loss --set fixed_power_w=none"
    )
    report = load_report(tmp_path / "out")
    assert [run.per_cell["assignment"][0] for run in report.runs["mine"]] == [[0, 0], [1, 1]]
    assert [report.config[name] for name in ("num_channels", "fading", "path_loss")] == [3, "none", "loss"]
    assert "agent,samples=2" in report.rows


def test_own_cells(command, tmp_path):
    cells = [sample(3, 2, seed, extra_loss_db=0) for seed in range(3)]
    save_cells("saved.npz", cells[0])
    np.savez("gains.npz", **blocks(cells[1]))
    scipy.io.savemat("gains.mat", blocks(cells[2]))
    command("evaluate myopic --cells saved.npz --cells gains.npz --cells gains.mat --out out")
    assert load_report(tmp_path / "out").per_cell("optimum")[0] == pytest.approx(list(map(exhaustive, cells)))
    (tmp_path / "site.csv").write_text("type;x;y\ncellular;1,234;5\ntx;1;1\nrx;2;2")
    assert "1 channel × 1 pair" in command("evaluate myopic --cells site.csv --decimal ,").out


@pytest.mark.parametrize(
    ("change", "caps"),
    [("0.01,0", [0.01, 0]), ("[.01, 1e-05]", [0.01, 1e-5]), ("0.01", [0.01]), ("none", []), ("[]", [])],
)
def test_lists_in_settings(change, caps, tmp_path):
    assert list(options.settings(None, [f"power_caps_w={change}"])["power_caps_w"]) == caps
    (tmp_path / "slots.toml").write_text(
        'power_caps_w =\u00a0[0.5]\ncharge_range = [1, 2]\nfading_correlation = "none"', "utf-8"
    )
    expected = {"power_caps_w": [0.5], "charge_range": [1, 2], "fading_correlation": None}
    assert options.settings(tmp_path / "slots.toml", None) == expected


def test_wmmse_is_a_default_where_it_applies(command):
    line = "evaluate --env D2DPower-v0 --episodes 1 --set num_pairs=2 --no-bound"
    assert "wmmse" not in command(line).out
    assert "wmmse" in command(f"{line} --set objective=sum_rate --set fixed_power_w=0.1").out


def test_fast_agents(command, tmp_path):
    command("evaluate agent mine=agent,fast=true myopic --fast --env D2DAuctionDense-v0 --episodes 2 --out out")
    runs, agent = load_report(tmp_path / "out").runs, d2d_agents.load("D2DAuctionDense-v0")
    expected = [agent.assign(sample(10, 20, seed), fast=True).tolist() for seed in EVALUATION_SEEDS[:2]]
    assert runs["agent fast"][0].per_cell["assignment"] == runs["mine fast"][0].per_cell["assignment"] == expected


def test_own_traces(command):
    save_traces("saved.npz", Trace.from_cells([sample(2, 3, seed) for seed in range(2)], charge=[1, 2, 3]))
    printed = command(f"evaluate myopic --env {BATTERY} --traces saved.npz --set switch_cost=0.5").out
    assert "Own traces: 1 episode, 2 channels × 3 pairs, 5 power levels" in printed


@pytest.mark.parametrize("encoding", ["cp932", "cp1251", "ascii"])
def test_any_console_takes_the_tables(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding, write_through=True))
    print(evaluate({"ε≤한": "myopic"}, SMALL, 1))
    assert main(["evaluate", "ε≤한=myopic", "--env", SMALL, "--episodes", "1"]) == 0
    assert len(re.findall(r"8 channels [x×] 6 pairs", written.getvalue().decode(encoding))) == 2


def test_results_rewrites_one_ids_tables_in_place(command, tmp_path):
    page = tmp_path / "page.md"
    before, after = "Before\n<!-- D2DUrban-v0 -->\nkept\n<!-- end -->\n", "\nAfter\n"
    page.write_text(f"{before}<!-- {SMALL} -->\nstale\n<!-- end -->{after}")
    command(f"results --page page.md --env {SMALL} --episodes 2")
    text = page.read_text("utf-8")
    assert text.startswith(f"{before}<!-- {SMALL} -->\n{SMALL}: 2 drops")
    assert text.endswith(f"\n<!-- end -->{after}")
    assert "| agent fast " in text
    assert "| untrained fast " in text


def test_a_failed_policy_sets_the_exit_status(command):
    assert "matching failed on seed" in command("evaluate matching --env D2DAuctionDense-v0 --episodes 2", status=1).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate gready", "Did you mean 'greedy'"),
        ("evaluate nowhere:policy", "Cannot import 'nowhere'"),
        ("evaluate agent,sample=3", "Did you mean 'samples'"),
        ("evaluate --set num_pair=3", "Did you mean 'num_pairs'"),
        ("evaluate --set num_pairs", "NAME=VALUE"),
        ("evaluate --set tolerance_w=nan", "tolerance_w"),
        ("evaluate --episodes many", "--episodes"),
        ("evaluate --cells missing.mat", "missing.mat: No such file"),
        ("evaluate --config missing.toml", "missing.toml: No such file"),
        ("evaluate --set power_caps_w=0,01", "power_caps_w must be a list"),
        ("evaluate --set power_caps_w=0.1,0.1", "none repeated"),
        ("evaluate --set num_slots=3", "num_slots needs a slotted id"),
        ("evaluate --traces x.npz", "traces needs a slotted id"),
        (f"evaluate --env {BATTERY} --cells x.npz", "takes traces"),
        ("evaluate myopic --fast", "--fast goes only"),
        ("evaluate agent,fast=maybe", "True or False"),
        ("evaluat", "evaluat"),
        ("render --out cell.bmp", ".png, .gif"),
        ("reproduce --out x --figure pair", "Did you mean 'pairs'"),
        ("train --recipe sac", "cannot be 'sac'. Allowed: "),
    ],
)
def test_a_mistake_takes_one_line(command, tmp_path, line, message):
    (error,) = command(line, status=2).err.splitlines()
    assert message in error
    assert not list(tmp_path.iterdir())


def test_render(command):
    command(f"render auction greedy --env {SMALL} --out two.png")
    command(f"render --env {SMALL} --set num_pairs=2 --out one.gif")
    with Image.open("two.png") as still, Image.open("one.gif") as film:
        assert (still.size, film.n_frames) == ((960, 960), 3)


def test_optima_writes_what_is_shipped(command, tmp_path):
    command(f"optima --env {SMALL} --episodes 4 --jobs 1 --out .")
    fresh, shipped = (stored_optima(Suite.of(SMALL, 4), *folder) for folder in ([tmp_path], []))
    assert [record["assignment"] for record in fresh] == [record["assignment"] for record in shipped]
    assert stored_optima(Suite.of(SMALL, 5), tmp_path) is None


def test_optima_writes_the_shipped_bounds(command, tmp_path):
    command(f"optima --env {BATTERY} --episodes 1 --jobs 1 --out .")
    (fresh,), (shipped,) = (stored_optima(Suite.of(BATTERY, 1), *folder) for folder in ([tmp_path], []))
    assert fresh["upper_bound"] == pytest.approx(shipped["upper_bound"], rel=1e-3)


def test_speed_prints_every_figure(command):
    assert command("speed --quick").out.count("× CartPole") == 13


def test_the_room_follows_from_the_tables_of_the_page(folder):
    def section(env_id, rows, measure):
        lines = "".join(f"| {name} | {score} | {knows} | 1 |\n" for name, (score, knows) in rows.items())
        header = f"| policy | objective | knows | {measure} |\n| --- | --- | --: | --: |"
        return f"<!-- {env_id} -->\nTitle.\n\n{header}\n{lines}<!-- end -->\n"

    battery = {
        "hindsight bound": (126, "all slots"),
        "agent": (121, "all gains"),
        "priced [1]": (120, "all gains"),
        f"{BATTERY}/local_signals": (110, "own row, 3 probes"),
        "local_rule": (100, "own row"),
    }
    fair = {"local_search": (2.5, "all gains"), "backoff_rule": (-10.0, "own row")}
    page = folder / "page.md"
    page.write_text(section(BATTERY, battery, "gain over auction") + section(FAIR, fair, "minus weighted_fplinq"))
    assert main(["results", "--page", "page.md", "--env", "room"]) == 0
    lines = page.read_text("utf-8").splitlines()[-3:-1]
    signalling = f"{BATTERY}/local_signals 110"
    assert [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines] == [
        [BATTERY, "priced 120", "hindsight bound 126", "+5.0%", "local_rule 100", signalling, "agent 121", "+10.0%"],
        [FAIR, "local_search 2.5", "–", "–", "backoff_rule -10.0", "–", "local_search 2.5", "+12.5"],
    ]
