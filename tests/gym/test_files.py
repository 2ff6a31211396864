"""Saved cells and traces, and files of any kind in the envs and the command."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.io

from d2d_bench import evaluate
from d2d_bench.cli import options
from d2d_gym import (
    Cell,
    Config,
    Dynamics,
    FileWarning,
    Trace,
    load_cells,
    load_traces,
    read_cells,
    read_traces,
    save_cells,
    save_traces,
)
from d2d_gym.support.disk import atomic_write
from d2d_gym.toolkit import config_of
from tests.helpers import BATTERY, CAPS, CHANNEL_MODELS, DATA, OBJECTIVES, blocks, sample

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.FileWarning")
POWER, URBAN = "D2DPower-v0", "D2DUrban-v0"
LAYOUT = "type,x,y\ncellular,100,0\ntx,0,200\nrx,0,210\n"
LAWS = {"reference_loss_db": 28, "enb_reference_loss_db": 15.3, "enb_path_loss_exponent": 3.76}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("model", [{}, *CHANNEL_MODELS[:3], *OBJECTIVES, LAWS])
def test_cells_come_back_exactly(model, tmp_path):
    cells = [sample(3, 2, seed, **model) for seed in range(2)]
    cells.append(Cell.from_gains(**blocks(cells[0]), config=cells[0].config))
    save_cells(tmp_path / "cells.npz", cells)
    assert load_cells(tmp_path / "cells.npz") == cells


def test_a_path_loss_function_leaves_its_gains(tmp_path):
    save_cells(tmp_path / "cell.npz", cell := sample(3, 2, **CHANNEL_MODELS[3]))
    np.testing.assert_equal(blocks(load_cells(tmp_path / "cell.npz")[0]), blocks(cell))


def test_damaged_later_and_pickled_files_are_refused(tmp_path):
    path, whole = tmp_path / "cells.npz", (DATA / "v1" / "cells.npz").read_bytes()
    for damaged in (b"", whole[:-50], whole[:100] + bytes(30) + whole[130:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            load_cells(path)
    np.savez(path, header=json.dumps({"format": "d2d-gym cells", "version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        load_cells(path)
    np.savez(path, header=np.array([{}]))
    with pytest.raises(ValueError, match="plain arrays"):
        load_cells(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(TypeError), atomic_write(path) as file:
        file.writelines([b"new", None])
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


def test_version_1_takes_the_defaults_of_later_settings_and_is_saved_as_4():
    def header(path):
        with np.load(path) as archive:
            return json.loads(str(archive["header"]))

    old = header(DATA / "v1" / "cells.npz")
    assert (old["version"], "objective" in old["config"]) == (1, False)
    (cell,) = read_cells(DATA / "v1" / "cells.npz")
    assert (cell.config.objective, cell.config.power_caps_w, cell.config.reference_loss_db) == ("utility", (), 0)
    save_cells("new", cell)
    assert header("new")["version"] == 4
    assert read_cells("new") == [cell]


@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_traces_come_back_exactly(fading):
    config = Config(num_channels=2, num_pairs=3, fading=fading, power_caps_w=CAPS, shadowing_db=4)
    drawn = Trace.sample(config, Dynamics(num_slots=4, charge_range=(0.3, 1)), 0)
    bare = Cell.from_gains(**blocks(drawn.cells[0]), config=config)
    flat_means = Trace.from_cells([bare], [1, np.inf, 0], [sample(2, 3, fading="none")])
    traces = [drawn, Trace.from_cells([bare, drawn.cells[1]]), flat_means] * 4
    save_traces("traces.npz", traces)
    assert load_traces("traces.npz") == read_traces("traces.npz") == traces
    assert load_traces("traces.npz")[0].means == drawn.means


def test_a_file_of_the_wrong_kind_says_what_it_holds():
    save_cells("cells.npz", cell := sample(2, 2))
    save_traces("traces.npz", Trace.from_cells([cell]))
    Path("layout.csv").write_text(LAYOUT)
    Path("layout.xlsx").write_bytes(b"PK\x03\x04")
    with np.load("traces.npz") as whole:
        np.savez("cut.npz", **{name: whole[name] for name in whole if "pair_to_enb" not in name})
    for call, message in [
        (lambda: read_cells("traces.npz"), "holds saved traces.*read_traces"),
        (lambda: read_traces("cells.npz"), "holds saved cells.*read_cells"),
        (lambda: read_traces("cut.npz"), "damaged: it lacks 'pair_to_enb'"),
        (lambda: read_cells("layout.csv", unit="db"), "unit applies to gain blocks"),
        (lambda: read_cells("layout.xlsx"), "save it as CSV"),
        (
            lambda: options.own_gains(POWER, {}, [Path("layout.csv")], None, "km", None)["cells"],
            "--unit cannot be 'km'",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_config_goes_on_top_of_saved_gains():
    save_cells("cells.npz", cell := sample(2, 2, shadowing_db=3))
    assert read_cells("cells.npz", Config(objective="sum_rate")) == [cell.replace(objective="sum_rate")]


ROUTES = {
    "make": lambda path, env_id: gym.make(env_id, cells=path).unwrapped.config,
    "command": lambda path, env_id: options.own_gains(env_id, {}, [Path(path)], None, None, None)["cells"][0].config,
    "evaluate": lambda path, env_id: Config(**evaluate([], env_id, cells=path).config),
}


@pytest.mark.parametrize("route", ROUTES)
def test_own_files_keep_an_ids_task(route):
    np.savez("gains.npz", **blocks(sample(2, 3)))
    Path("layout.csv").write_text(LAYOUT)
    own = Config(num_channels=2, num_pairs=3, extra_loss_db=0)
    assert ROUTES[route]("gains.npz", POWER) == own.replace(power_caps_w=CAPS)
    assert ROUTES[route]("gains.npz", URBAN) == own.replace(objective="sum_rate", min_cellular_rate=2, extra_loss_db=7)
    assert ROUTES[route]("layout.csv", URBAN) == config_of(URBAN, num_channels=1, num_pairs=1)


def test_positions_follow_the_two_laws():
    Path("layout.csv").write_text(LAYOUT)
    (cell,) = read_cells("layout.csv", config_of(URBAN, fading="none", shadowing_db=0))
    assert -10 * np.log10([cell.cellular_to_enb[0], cell.pair_to_pair[0, 0]]) == pytest.approx([128.1 - 37.6, 148 - 80])


def test_an_env_plays_traces_from_a_file():
    trace = Trace.sample(Config(num_channels=2, num_pairs=3), Dynamics(num_slots=4, charge_range=(0.3, 1)), 0)
    gains = {name: np.stack([blocks(cell)[name] for cell in trace.cells], -1) for name in blocks(trace.cells[0])}
    save_traces("saved.npz", trace)
    scipy.io.savemat("own.mat", gains | {"charge": trace.charge})
    for path, extra_loss_db in (("saved.npz", 65), ("own.mat", 0)):
        env = gym.make(BATTERY, traces=path).unwrapped
        env.reset(seed=0)
        assert (env.config.power_caps_w, env.config.extra_loss_db) == (CAPS, extra_loss_db)
        np.testing.assert_equal(list(map(blocks, env.trace.cells)), list(map(blocks, trace.cells)))
        np.testing.assert_equal(env.charge, trace.charge)
        assert options.own_gains(BATTERY, {}, None, [Path(path)], None, None)["traces"] == [env.trace]
    scipy.io.savemat("own.mat", gains)
    with pytest.warns(FileWarning, match="have no charge"):
        gym.make(BATTERY, traces="own.mat")


def test_the_command_takes_options_for_each_file():
    gains = blocks(sample(2, 2, fading="per_channel"))
    last = {name: np.moveaxis(x, 0, -1) if name.startswith("pair") else x for name, x in gains.items()}
    last["G"] = last.pop("pair_to_enb")
    scipy.io.savemat("f.mat", {"a": gains, "b": {name: -10 * np.log10(x) for name, x in last.items()} | {"scale": 2}})
    files = [
        Path("f.mat,struct=a,axes=channel,tx,rx"),
        Path("f.mat,struct=b,axes=tx,rx,channel+tx,rx,unit=loss_db,pair_to_enb=G"),
    ]
    with pytest.warns(FileWarning, match=r"^f.mat: these variables are ignored: scale."):
        cells = options.own_gains(POWER, {}, files, None, None, None)["cells"]
    for cell in cells:
        for name, block in blocks(cell).items():
            np.testing.assert_allclose(block, gains[name])
    with pytest.raises(TypeError, match="Did you mean 'struct'"):
        options.own_gains(POWER, {}, [Path("f.mat,strct=a")], None, None, None)["cells"]


def test_the_command_gives_each_cell_of_positions_its_own_seed():
    Path("one.csv").write_text(LAYOUT)
    Path("two.csv").write_text("drop,type,x,y\n" + "".join(f"{n},{row}\n" for n in "ab" for row in LAYOUT.split()[1:]))
    files = [Path("two.csv"), Path("one.csv"), Path("one.csv,decimal=.,seed=9")]
    cells = options.own_gains("D2DAuction-v0", {}, files, None, "db", None)["cells"]
    assert cells == [read_cells("one.csv", seed=seed)[0] for seed in (0, 1, 2, 9)]


def test_the_command_says_that_a_channel_model_leaves_gains_alone():
    np.savez("gains.npz", **blocks(sample(1, 1)))
    Path("layout.csv").write_text(LAYOUT)
    changed = {"shadowing_db": 6, "extra_loss_db": 0}
    with pytest.warns(FileWarning, match="do not change them: shadowing_db"):
        first, second = options.own_gains(POWER, changed, [Path("gains.npz"), Path("layout.csv")], None, None, None)[
            "cells"
        ]
    assert first.config == second.config


def test_positions_that_were_read_without_the_id_get_a_warning():
    Path("layout.csv").write_text(LAYOUT)
    Path("walk.csv").write_text("slot,type,x,y\n" + "".join(f"{n},{row}\n" for n in "01" for row in LAYOUT.split()[1:]))
    for route in (gym.make, lambda env_id, **own: evaluate([], env_id, bound=False, **own)):
        with pytest.warns(FileWarning, match="default channel model.*path_loss_exponent=4.0.*pass its path"):
            route(URBAN, cells=read_cells("layout.csv"))
        with pytest.warns(FileWarning, match="batteries never run down.*pass its path"):
            route(BATTERY, traces=read_traces("walk.csv"))
    gym.make(URBAN, cells=read_cells("layout.csv", config_of(URBAN)))
    gym.make(POWER, cells=read_cells("layout.csv"))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("env_id", ["D2DLinks-v0", "D2DGaussian-v0"])
def test_the_pairs_gains_alone_replace_an_ids_scenario(env_id, route):
    np.save("H.npy", Cell.sample(config_of(env_id, num_pairs=4), 0).pair_to_pair)
    assert ROUTES[route]("H.npy", env_id) == config_of(env_id, num_pairs=4, scenario=None, fading="flat")


def test_flat_gains_of_pairs_serve_as_many_channels_as_the_user_sets():
    np.save("H.npy", sample(1, 3).pair_to_pair)
    assert gym.make(POWER, cells="H.npy").unwrapped.config.num_channels == 1
    assert gym.make(POWER, cells="H.npy", num_channels=2).unwrapped.config.num_channels == 2


def test_positions_of_pairs_alone_do_not_get_the_discs_path_loss_in_place_of_a_scenarios():
    Path("pairs.csv").write_text("tx_x,tx_y,rx_x,rx_y\n0,0,0,10\n50,0,50,20")
    with pytest.raises(ValueError, match=r"scenario.*Gaussian.*scenario=None"):
        gym.make("D2DGaussian-v0", cells="pairs.csv")
    env = gym.make("D2DLinks-v0", cells="pairs.csv").unwrapped
    env.reset(seed=0)
    assert 10 * np.log10(env.cell.pair_to_pair.diagonal()) == pytest.approx([-57.53, -63.55], abs=0.01)
    env = gym.make("D2DLinks-v0", cells="pairs.csv", scenario=None, path_loss_exponent=3).unwrapped
    env.reset(seed=0)
    assert env.cell.pair_to_pair.diagonal() == pytest.approx([10.0**-3, 20.0**-3])
