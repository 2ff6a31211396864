"""Users' own tables of positions."""

import re

import numpy as np
import pytest

from d2d_gym import Cell, Config, Dynamics, FileWarning, Trace, read_cells, read_positions, read_traces
from tests.helpers import blocks

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.FileWarning")
CSV = "type,id,x,y\ncellular,,100.5,-20\ncellular,,-3,40.25\ntransmitter,a,10,11\nreceiver,a,12.5,13\ntransmitter,b,-50,60\nreceiver,b,-55,61\n"  # noqa: E501
CLEAN = Cell.from_positions(
    cellular=[[100.5, -20], [-3, 40.25]], transmitters=[[10, 11], [-50, 60]], receivers=[[12.5, 13], [-55, 61]]
)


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
        ("1e-6,2e-9\n3e-9,2e-6\n", "Gains go in .npy"),
        (CSV.replace("100.5", '"1,100.5"'), r"row 2: x must be a plain number with '\.' as the decimal mark"),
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


ROWS = CSV.split()[1:]
SUMO = "timestep_time;" + ";".join(f"vehicle_{x}" for x in ("angle", "id", "lane", "pos", "speed", "type", "x", "y"))


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (tmp_path / "f.csv").write_text("\n".join(lines), "utf-8")
        return tmp_path / "f.csv"

    return write


def scaled(header, factor, after=""):
    rows = (row.split(",") for row in ROWS)
    return [header, *(f"{kind},{pair},{float(x) * factor},{float(y) * factor}{after}" for kind, pair, x, y in rows)]


def with_column(title, *values):
    return [f"type,id,x,y,{title}", *(f"{row},{value}" for row, value in zip(ROWS, values, strict=True))]


@pytest.mark.parametrize(
    "lines",
    [
        scaled("type,id,X_km,Y_km", 1e-3),
        scaled("Type,id,x (metres),y (metres)", 1),
        scaled("UE type,id,Pos X [cm],pos_y_cm", 100),
        scaled("type,id,x,y\n,,km,km", 1e-3),
        scaled("type,id,x,y,unit", 1 / 0.3048, ",ft"),
        scaled("type,id,x,y\n,,-,-", 1),
        with_column("z", *[1.5] * 6),
        with_column("drop", *[7] * 6),
        [
            "type,x,y",
            "BS,0,0",
            "CUE,100.5,-20",
            "CUE,-3,40.25",
            "D2D_TX,10,11",
            "DUE-Tx,-50,60",
            "D2D_RX,12.5,13",
            "d2d receiver,-55,61",
        ],
        ["type,pair_id,x,y", *ROWS[:2], "tx,1,10,11", "tx,2,-50,60", "rx,2.0,-55,61", "rx,01,12.5,13"],
        ["type,pair,x,y,id", *(f"{row},{n}" for n, row in enumerate([*ROWS[:3], ROWS[5], ROWS[4], ROWS[3]]))],
        ["pair,tx_x,tx_y,rx_x,rx_y,cue_x,cue_y", "1,10,11,12.5,13,100.5,-20", "2,-50,60,-55,61,", ",,,,,-3,40.25"],
        [
            "type,xTx,yTx,xRx,yRx",
            "cellular,100.5,-20,,",
            "cellular,-3,40.25,0,0",
            "d2d,10,11,12.5,13",
            ",-50,60,-55,61",
        ],
        ["type,x,y,rx_x,rx_y", "eNB,1,1", "cue,101.5,-19", "cue,-2,41.25", "pair,11,12,13.5,14", "pair,-49,61,-54,62"],
        [CSV, *[",,,"] * 20_000],
    ],
)
def test_layouts_and_units(lines, table):
    np.testing.assert_allclose(np.concatenate(read_positions(table(*lines)).positions), np.concatenate(CLEAN.positions))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            ["pair,tx_x,tx_y,rx_x,rx_y", "1,10,11,12,13"],
            "no row has the type cellular; found 1 transmitter, 1 receiver",
        ),
        (
            ["tx_x,tx_y,rx_x,rx_y,cue_x,cue_y", "1,1,,,5,5", ",,2,2"],
            "row 2: this transmitter has no partner in its row",
        ),
        (["Site", "type,lat,lon", "tx,52,13"], "Row 2 of 3 has type, lat, lon. Project"),
        (scaled("type,id,x (deg),y (deg)", 1), r"row 2, x \(deg\): .*Project degrees"),
        (scaled("type,id,x_km,y_km,unit", 1, ",m"), "given as both km and m"),
        (["type,id,x,y", "enb,,-,-", *ROWS], "row 2: x must be a plain number"),
        ([CSV, "enb,,0,0", "enb,,5,0"], "row 10 is a second eNB"),
        (["tx_x,tx_y,rx_x,rx_y,cue_x,cue_y", "#DIV/0!,1,2,3,4,5", "9,8,7,6,5,4"], "row 2: tx_x must be .*#DIV/0!"),
        ([CSV, "#N/A,,5,5"], "row 9: type cannot be '#N/A'"),
        ([SUMO, "0.00;90.00;veh0;e_0;5.10;13.89;DEFAULT_VEHTYPE;1.50;2.50"], "DEFAULT_VEHTYPE, so .*column named role"),
        (["id,x,y", "1,2,3"], "has id, x, y, so the UEs' roles are missing"),
        (with_column("drop", 1, "", 1, 1, "", ""), "row 3: drop is empty"),
        (with_column("drop", 1, 1, 1, 1, 2, 2), r"drop 2 \(from row 6\): no row has the type cellular"),
        (["type,x,y", *["tx,1,2"] * 20_000], "20,000 rows, but a drop has at most 4,096"),
        (["drop,type,x,y", "1,tx,1,2\n" * 500_001], "500,001 rows, and a table may have 500,000"),
        (["type,x,y", "tx,1,2", "rx,1,3", *["cellular,1,2"] * 5000], "num_channels must be .* got 5000"),
    ],
)
def test_a_refusal_gives_the_file_and_the_cause(lines, message, table):
    with pytest.raises(ValueError, match=rf"f\.csv: .*{message}"):
        read_cells(table(*lines))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (scaled("type,id,x,y", 1e-5), "within 0.0018 m.*degrees"),
        (scaled("type,id,x,y", 1000), "102 km from the eNB"),
        (["type,x,y", "cellular,400100,5800000", "tx,400000,5800090", "rx,400010,5800090"], "eNB row is missing"),
        (["type,x,y", *(f"{kind},{9 * n},{n}" for n, kind in enumerate(["cu", "tx", "rx"] * 6))], "eNB row is missing"),
        (with_column("height_m", *[1.5] * 5, 12), "heights in height_m are ignored"),
        (with_column("tx_power_dbm", *[23] * 6), "columns are ignored: tx_power_dbm"),
        ([CSV, "# a note", "#cellular,,5,5"], "skipped as they start with #: 10$"),
        (
            [
                "drop,type,x,y",
                *(f"{n},{kind},{x / n},1" for n in (1, 100) for kind, x in (("cu", 9), ("tx", 50), ("rx", 60))),
            ],
            "in drop 2 of 2, all UEs lie within",
        ),
        (with_column("time", *range(6)), "columns are ignored: time"),
        (["type,x,y,name", "cu,9,9,", "tx,1,1,T1", "tx,5,5,T2", "rx,3,2,R2", "rx,2,3,R1"], "name would match"),
        (["type,x,y", "cu,9,9", "tx,200,0", "tx,-200,0", "rx,-202,0", "rx,202,0"], "different orders"),
    ],
)
def test_implausible_tables_get_a_warning(lines, message, table):
    with pytest.warns(FileWarning) as caught:
        read_cells(table(*lines))
    # In degrees or kilometres, the pairs are also shorter than a metre.
    (said,) = (str(one.message) for one in caught if not str(one.message).startswith("Some pairs are less than 1 m"))
    assert re.search(message, said)


def test_a_column_tells_cells_apart_and_they_may_share_an_enb(table):
    path = table("type,id,x,y,Drop", "enb,,1,2,", *(f"{row},{drop}" for row in ROWS for drop in "21"))
    moved = {name: points - [1, 2] for name, points in CLEAN.positions._asdict().items()}
    assert read_cells(path, seed=4) == [Cell.from_positions(**moved, seed=seed) for seed in (4, 5)]
    with pytest.raises(ValueError, match=r"2 drops, not one.*read_cells"):
        read_positions(path)


@pytest.mark.parametrize("fading", ["flat", "per_channel"])
def test_a_table_of_a_sampled_walk_gives_its_trace(fading, table):
    config = Config(num_channels=2, num_pairs=3, fading=fading, shadowing_db=6, enb_path_loss_exponent=2.2)
    dynamics = Dynamics(num_slots=11, speed_m_s=30, charge_range=(0.3, 1))
    traces, lines = [Trace.sample(config, dynamics, seed) for seed in (3, 4)], []
    for episode, trace in enumerate(traces):
        for slot, cell in reversed(list(enumerate(trace.cells))):
            for kind, points in zip(("cellular", "tx", "rx"), cell.positions, strict=True):
                rows = [f"{episode},{slot},{kind},{9 - n},{x!r},{y!r}" for n, (x, y) in enumerate(points.tolist())]
                lines += rows[::-1] if slot else rows
    path = table("episode,slot,type,id,x,y", *lines)
    for found, trace in zip(read_traces(path, config, dynamics=dynamics, seed=3), traces, strict=True):
        assert found.config == config
        np.testing.assert_equal(found.charge, trace.charge)
        for cell, expected in zip(found.cells + found.means, trace.cells + trace.means, strict=True):
            np.testing.assert_equal(cell.positions, expected.positions)
            for name, block in blocks(cell).items():
                np.testing.assert_allclose(block, getattr(expected, name), rtol=1e-12)


def test_slots_must_be_whole(table):
    with pytest.raises(ValueError, match="needs a column named slot, but the columns are type, id, x, y"):
        read_traces(table(CSV))
    lines = ["type,id,x,y,slot", *(f"{row},{slot}" for slot in (0, 1, 5) for row in ROWS)]
    with pytest.warns(FileWarning, match="steps of 1 to 4"):
        read_traces(table(*lines))
    with pytest.raises(ValueError, match=r"same UEs.*row 10 has 1 of the type transmitter \(a\)"):
        read_traces(table(*lines[:11]))


def walk(trace):
    return [np.concatenate(cell.positions)[:, 0].tolist() for cell in trace.cells]


@pytest.mark.parametrize("time", ["2024-01-01 10:00:0{}", "2024-01-01T10:00:00.{}+01:00", "10:0{}:00"])
def test_iso_times_order_the_slots(time, table):
    rows = [f"{time.format(n)},{kind},{x + n},0" for n in (2, 0, 1) for kind, x in (("cu", 90), ("tx", 50), ("rx", 60))]
    assert walk(read_traces(table("time,type,x,y", *rows))[0]) == [[90, 50, 60], [91, 51, 61], [92, 52, 62]]
    with pytest.raises(ValueError, match="row 3: write a time as"):
        read_traces(table("time,type,x,y", *(f"01/02/2024 10:00,{row.split(',', 1)[1]}" for row in rows[:3])))


@pytest.mark.parametrize("own_column", [False, True])
def test_sumos_floating_car_data(own_column, table):
    rows = [
        f"{t}.00;90.00;veh{n};e_0;5.10;13.89;{'car' if own_column else kind};{20 * n + 14 * t}.50;-1.60"
        + f";{kind}" * own_column
        for t in range(2)
        for n, kind in enumerate(("cellular", "tx", "rx"), 1)
    ]
    assert walk(read_traces(table(SUMO + ";role" * own_column, *rows))[0]) == [[20.5, 40.5, 60.5], [34.5, 54.5, 74.5]]


def test_ues_with_no_id_that_swap_places_get_a_warning(table):
    def rows(slot, *cellular):
        return [*(f"{slot},cu,{x},9" for x in cellular), f"{slot},tx,50,0", f"{slot},rx,60,0"]

    assert walk(read_traces(table("slot,type,x,y", *rows(0, 100, 120), *rows(1, 119, 139)))[0])[1][:2] == [119, 139]
    with pytest.warns(FileWarning, match="row 7: this cellular UE jumps 201 m.*shuffled"):
        read_traces(table("slot,type,x,y", *rows(0, -100, 100), *rows(1, 99, -101)))
