"""Saved cells, and users' own gains and positions."""

import json

import numpy as np
import pytest
import scipy.io

from d2d_gym import Cell, load_cells, read_gains, read_positions, save_cells
from d2d_gym.support.atomic import atomic_write
from tests.helpers import CHANNEL_MODELS, DATA, blocks, sample

CSV = "type,id,x,y\ncellular,,100.5,-20\ncellular,,-3,40.25\ntransmitter,a,10,11\nreceiver,a,12.5,13\ntransmitter,b,-50,60\nreceiver,b,-55,61\n"  # noqa: E501
CLEAN = Cell.from_positions(
    cellular=[[100.5, -20], [-3, 40.25]], transmitters=[[10, 11], [-50, 60]], receivers=[[12.5, 13], [-55, 61]]
)


@pytest.mark.parametrize("model", [{}, *CHANNEL_MODELS[:3]])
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
    np.savez(path, header=json.dumps({"format": "d2d-gym cells", "version": 3}))
    with pytest.raises(ValueError, match="version 3"):
        load_cells(path)
    np.savez(path, header=np.array([{}]))
    with pytest.raises(ValueError, match="plain arrays"):
        load_cells(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(TypeError), atomic_write(path) as file:
        file.writelines([b"new", None])
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("form", ["npz", "row", "column", "struct"])
@pytest.mark.parametrize("size", [(3, 2), (1, 1), (1, 3), (3, 1), (2, 2)])
@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_gain_blocks(form, size, fading, tmp_path):
    gains = blocks(sample(*size, fading=fading))
    if form == "npz":
        np.savez(path := tmp_path / "gains.npz", **gains)
    else:
        content = {"gains": gains} if form == "struct" else gains
        scipy.io.savemat(path := tmp_path / "gains.mat", content, oned_as="row" if form == "row" else "column")
    assert read_gains(path) == Cell.from_gains(**gains)


def test_decibels_must_be_stated(tmp_path):
    gains, path = blocks(sample(3, 2)) | {"pair_to_enb": np.array([0.0, 0.1])}, tmp_path / "gains.mat"
    with np.errstate(divide="ignore"):
        decibels = {name: 10 * np.log10(block) for name, block in gains.items()}
    ways = [
        (decibels | {"unit": "dB"}, None),
        ({f"{name}_dB": block for name, block in decibels.items()}, None),
        (decibels, "db"),
    ]
    for content, unit in ways:
        scipy.io.savemat(path, content)
        for name, block in blocks(read_gains(path, unit=unit)).items():
            np.testing.assert_allclose(block, gains[name])
    with pytest.raises(ValueError, match="if the gains are in dB"):
        read_gains(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "damaged"), (b"text " * 40, "damaged"), (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7")],
)
def test_unreadable_matlab_files(content, message, tmp_path):
    (tmp_path / "gains.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_gains(tmp_path / "gains.mat")


def test_a_missing_block_is_named(tmp_path):
    np.savez(tmp_path / "gains.npz", cellular_to_enb=[1.0])
    with pytest.raises(ValueError, match="cellular_to_pair"):
        read_gains(tmp_path / "gains.npz")


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode(),
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("x,y\n", "x,y\n,,[m],[m]\n").encode(),
        CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.upper().replace("X,Y", " X (m) ,Y [m]").encode(),
        ("Größen, März\n\n" + CSV.replace("\n", "\n,,,\n\n")).encode("cp1252"),
        CSV.replace("-", "\u2212").replace("transmitter", "Tx").encode(),
        CSV.replace(",a,", ",,").replace(",b,", ",,").encode(),
        b"y,x,id,type,note\n61,-55,b,rx\n13,12.5,a,rx\n11,10,a,tx\n60,-50,b,tx,hi\n-20,100.5,,cellular\n40.25,-3,,cellular",
    ],
)
def test_ordinary_spreadsheets_give_the_clean_result(content, tmp_path):
    (tmp_path / "positions.csv").write_bytes(content)
    assert read_positions(tmp_path / "positions.csv") == CLEAN


def test_positions_are_relative_to_the_enb(tmp_path):
    (tmp_path / "positions.csv").write_text(CSV + "eNB,,100,-20\n")
    assert read_positions(tmp_path / "positions.csv").positions.cellular[0].tolist() == [0.5, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row is a header"),
        (CSV.replace("100.5", "100,5"), "row 2 has more fields"),
        (CSV.replace("100.5", "n/a"), "row 2: x must be a plain number"),
        (CSV.replace("40.25", '"40,25"'), "row 3: y must be"),
        (CSV.replace("100.5", "1e999"), "row 2: x must be a finite"),
        ("title\n\n" + CSV[:-4], "row 9: y must be"),
        (CSV.replace("receiver,b", "reciever,b"), "row 7.*Did you mean 'receiver'"),
        (CSV.replace("receiver,b", "receiver,c"), "row 6: this transmitter has no partner"),
        (CSV.replace(",b,", ",a,"), "row 6: this transmitter is the second"),
        (CSV.replace("id,", "x,"), "two columns for x"),
        ("type;x;y\ncellular;1.234;5\ntx;1;1\nrx;2;2", "row 2: '1.234' may have"),
    ],
)
def test_unclear_or_damaged_spreadsheets_name_the_row(text, message, tmp_path):
    (tmp_path / "positions.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_positions(tmp_path / "positions.csv")


def test_a_stated_decimal_mark_settles_it(tmp_path):
    (tmp_path / "positions.csv").write_text("type;x;y\ncellular;1,234;5\ntx;1;1\nrx;2;2")
    assert read_positions(tmp_path / "positions.csv", decimal=",").positions.cellular[0, 0] == 1.234
