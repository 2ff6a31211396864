"""Users' own gain blocks: one cell, many cells and traces."""

import contextlib
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from d2d_gym import Cell, Config, Dynamics, FileWarning, Trace, read_cells, read_gains, read_traces
from d2d_gym.links import BLOCKS
from tests.helpers import blocks, sample

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.FileWarning")
GAINS = {name: block * 1e-6 for name, block in blocks(sample(4, 3)).items()}
DECIBELS = {f"{name}_db": 10 * np.log10(block) for name, block in GAINS.items()}
LOSSES = {name: -block for name, block in DECIBELS.items()}
GAPS = scipy.sparse.csc_array(np.triu(DECIBELS["pair_to_pair_db"]))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mat(content):
    scipy.io.savemat("f.mat", content)
    return "f.mat"


def npz(content):
    np.savez("f.npz", **content)
    return "f.npz"


def objects(entries):
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return array


def stack(entries, axis=0):
    return {name: np.stack([entry[name] for entry in entries], axis) for name in entries[0]}


def channel_last(gains):
    return {name: np.moveaxis(x, 0, -1) if name.startswith("pair") else x for name, x in gains.items()}


def drawn(count, channels, pairs, first=0, **settings):
    return [blocks(sample(channels, pairs, seed, **settings)) for seed in range(first, first + count)]


def ambiguous(expected=True, message="can be read as .* or as .* The first is taken"):
    return pytest.warns(FileWarning, match=message) if expected else contextlib.nullcontext()


def assert_gains(cells, expected):
    assert len(cells) == len(expected)
    for (cell, gains), name in itertools.product(zip(cells, expected, strict=True), BLOCKS):
        np.testing.assert_allclose(getattr(cell, name), gains[name], rtol=1e-12, strict=True)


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
    with ambiguous(fading == "per_channel" and size == (2, 2)):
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
    [
        (b"", "damaged"),
        (b"text " * 40, "damaged"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "damaged"),
        (b"# Created by Octave 8.4.0\n", "Octave.*-v7"),
    ],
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
    ("content", "options"),
    [
        (LOSSES, {"unit": "loss_db"}),
        (LOSSES | {"Units": "loss_dB"}, {}),
        ({name.replace("_db", "_loss_db"): block for name, block in LOSSES.items()}, {}),
        ({name: np.sqrt(block) * np.exp(2j) for name, block in GAINS.items()}, {}),
        ({name: -np.sqrt(block) for name, block in GAINS.items()}, {"unit": "amplitude"}),
        (GAINS | {"pair_to_pair": scipy.sparse.csc_array(GAINS["pair_to_pair"])}, {}),
        (GAINS | {"power": {"value": 23, "unit": "dBm"}, "K": 4, "comment": "mine"}, {}),
        ({"a": LOSSES, "b": GAINS}, {"struct": "b"}),
        ({"run": {"gains": dict(zip(BLOCKS, DECIBELS.values(), strict=True))}, "unit": "dB"}, {}),
        ({"a": dict(list(GAINS.items())[:2]), "b": dict(list(GAINS.items())[2:])}, {}),
        ({name: block.T for name, block in GAINS.items()}, {"axes": "receiver, transmitter"}),
        ({name: block.T for name, block in GAINS.items()} | {"axes": objects(["rx", "tx"])}, {}),
    ],
)
def test_ways_to_write_one_cell(content, options):
    assert_gains([read_gains(mat(content), **options)], [GAINS])


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_objects_beside_the_blocks_are_never_unpickled():
    assert_gains(read_cells(npz(GAINS | {"params": {"trap": Trap()}})), [GAINS])
    with pytest.raises(ValueError, match=r"gains \(not a plain array.*lacks cellular_to_enb"):
        read_cells(npz({"gains": Trap()}))
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOSSES, 'looks like path loss.*unit="loss_db".*FILE,unit=loss_db'),
        ({"indoor": GAINS, "outdoor": GAINS}, "each of indoor, outdoor.*struct="),
        (GAINS | {"other": GAINS}, r"\(the top level\), other"),
        (DECIBELS | {"pair_to_pair_db": GAPS}, "sparse and in dB"),
        (DECIBELS | {"pair_to_pair_db": objects([GAPS] * 4)}, "sparse and in dB"),
        (DECIBELS | {"pair_to_enb_db": np.ones(3) * 1j}, "complex, so it cannot be in dB"),
        (GAINS | {"cellular_to_pair": GAINS["cellular_to_pair"].T}, r"cellular_to_pair \(3, 4\).*transposed"),
        (GAINS | {"pair_to_enb": np.ones(5)}, r"pair_to_enb \(1, 5\).*must be \(K,\), \(K, D\), \(D,\)"),
        (GAINS | {"cellular_to_enb": np.ones((2, 7))}, r"\(2, 7\).*must be \(K,\), \(K, D\)"),
        (GAINS | {"axes": "slot,tx,rx,channel"}, r"needs \(slots, K\), \(slots, K, D\), \(slots, D, K\)"),
        (GAINS | {"axes": "time,tx,rx"}, "axes must name each axis"),
        (GAINS | {"unit": "dBm"}, "unit cannot be 'dbm'"),
        (GAINS | DECIBELS, "exactly one of cellular_to_enb and cellular_to_enb_db"),
        ({"H": np.eye(3), "s": {"G": 1}}, "holds H, s.G, and lacks cellular_to_enb, cellular_to_pair"),
        ({"cells": objects([GAINS, GAINS | {"pair_to_enb": [1, np.nan, 1]}])}, r"entry 2: pair_to_enb\[0, 1\]"),
    ],
)
def test_a_refusal_gives_the_file_and_the_cause(content, message):
    with pytest.raises(ValueError, match=f"^f.mat: .*{message}"):
        read_cells(mat(content))


@pytest.mark.parametrize(
    ("content", "config", "message"),
    [
        (dict(zip(BLOCKS, LOSSES.values(), strict=True)), None, "1 or more.*loss_db"),
        (GAINS | {"unit": "dB"}, None, "1 or more.*stated unit"),
        (DECIBELS | {"pair_to_pair_db": GAPS.toarray()}, None, "pair_to_pair are exactly 1"),
        (GAINS, Config(), "below the noise.*extra_loss_db=65"),
        ({name: block**2 for name, block in GAINS.items()}, None, "below the noise.*squared twice"),
        (GAINS | {"pair_to_pair": np.roll(np.eye(3), 1, 0) * 1e-8 + 1e-12}, None, "different orders"),
        (GAINS | {"noise_dBm": -114, "charge": [1, 2, 3]}, None, "ignored: noise_dBm, charge"),
        (GAINS | {"p": {"max_power_w": 1, "unit": "amplitude"}}, None, "ignored: p.max_power_w, p.unit"),
    ],
)
def test_implausible_gains_get_a_warning(content, config, message):
    with pytest.warns(FileWarning, match=message):
        read_cells(mat(content), config)


def test_the_channel_may_come_last():
    (gains,) = drawn(1, 4, 3, fading="per_channel")
    assert_gains(read_cells(mat(channel_last(gains))), [gains])
    (gains,) = drawn(1, 3, 3, fading="per_channel")
    with pytest.raises(ValueError, match=r'axes="channel,tx,rx" .* or as axes="tx,rx,channel\+tx,rx"'):
        read_cells(mat(channel_last(gains)))
    with ambiguous(message=r'or as axes="tx,rx,channel\+rx,channel"'):  # cellular_to_pair is square
        assert_gains(read_cells("f.mat", axes="tx,rx,channel"), [gains])
    assert_gains(read_cells("f.mat", axes="tx,rx,channel+tx,rx"), [gains])
    last = mat({name: np.moveaxis(x, 0, -1) for name, x in gains.items()})
    assert_gains(read_cells(last, axes="tx,rx,channel+rx,channel"), [gains])


def test_the_channel_last_in_every_block_is_not_taken_for_drops_of_one_channel():
    (gains,) = drawn(1, 4, 6, fading="per_channel")
    with pytest.raises(ValueError, match=r'"tx,rx,cell" \(drops: 4, channels: 1.*"tx,rx,channel" \(channels: 4'):
        read_cells(mat({name: np.moveaxis(x, 0, -1) for name, x in gains.items()}))


@pytest.mark.parametrize("place", [["tx"], ["channel"], ["tx", "channel"]], ids="+".join)
def test_stated_axes_are_obeyed_in_any_order(place):
    slots, ours = drawn(5, 4, 3, fading="per_channel"), ["slot", "channel", "tx", "rx"]
    gains = stack(slots)
    for axes in itertools.permutations(ours):
        content = {}
        for name, block in gains.items():
            own = ["slot", *(place if name.startswith("cellular") else ours[1:3]), "rx"][
                : None if "_pair" in name else -1
            ]
            if len(own) > block.ndim:  # each cellular UE on every channel, of which only its own counts
                block = np.stack(
                    [block * np.where(np.arange(4) == k, 1, 7).reshape(4, *[1] * (block.ndim - 2)) for k in range(4)], 2
                )
            content[name] = block.transpose([own.index(axis) for axis in axes if axis in own])
        assert_gains(read_traces(mat(content), axes=",".join(axes))[0].cells, slots)


def test_a_refusal_names_the_reading_in_which_every_block_has_channels():
    gains = stack([channel_last(x) for x in drawn(5, 4, 3, fading="per_channel")], -1)
    gains |= {name: np.stack([gains[name]] * 4, -2) for name in BLOCKS[:2]}
    with pytest.raises(ValueError, match=r'"tx,rx,channel,slot" \(slots: 5, channels: 4, pairs: 3\)'):
        read_traces(mat(gains))


def test_every_slot_is_judged_and_an_odd_one_is_named():
    slots = [DECIBELS] * 4 + [{name: 0 * block for name, block in DECIBELS.items()}]
    with pytest.warns(FileWarning, match="in slot 5 of 5, all gains of pair_to_pair are 1, or 0 dB") as caught:
        read_traces(mat(stack(slots, -1)))
    assert len(caught) == 1
    with pytest.warns(FileWarning, match="in drop 2 of 5 and 1 more, .*squared twice"):
        read_cells(npz(stack([{name: x**power for name, x in GAINS.items()} for power in (1, 2, 1, 2, 1)])))


def test_the_pairs_gains_alone_have_no_cellular_ues():
    among = stack(drawn(5, 4, 3, fading="per_channel"))["pair_to_pair"]
    expected, last = [Cell.from_gains(pair_to_pair=x) for x in among], among.transpose(2, 3, 1, 0)
    np.save("H.npy", among)
    for path in ("H.npy", mat({"H": last, "K": 4}), npz({"pair_to_pair": among})):
        assert read_cells(path) == expected
    np.testing.assert_allclose(read_gains(mat({"PL_loss_dB": -10 * np.log10(among[0, 0])})).pair_to_pair, among[0, 0])
    with ambiguous(message='"cell,tx,rx" .* or as axes="channel,tx,rx"'):
        assert len(read_cells(npz({"H": among[0]}))) == 4
    means = {"pair_to_pair": among, "mean_pair_to_pair": among[0, 0]}
    (trace,) = read_traces(npz(means), axes="slot,channel,tx,rx")
    assert trace.cells == expected
    np.testing.assert_equal(trace.means[4].pair_to_pair, among[0, 0])
    np.save("H.npy", np.array([Trap()]))
    with pytest.raises(ValueError, match="plain array"):
        read_cells("H.npy")
    assert not Path("unpickled").exists()


def test_variables_may_have_the_users_names():
    names = dict(zip(DECIBELS, ("G_cb", "G_cd", "G_db", "G_dd"), strict=True))
    own = {names[name]: block for name, block in DECIBELS.items()}
    for content in (own, {"s": own}, {"cells": objects([own])}):
        assert_gains(read_cells(mat(content), names=names), [GAINS])
    for wrong, message in [
        (None, r"holds G_cb, .* names=.*FILE,pair_to_pair=G"),
        (names | {"pair_to_pair_db": "G_d"}, "the variable for pair_to_pair_db cannot be 'G_d'"),
        ({"G_dd": "pair_to_pair"}, "Unknown block 'G_dd'"),
        ("G_dd", "names must be a dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_cells(mat(own), names=wrong)


@pytest.mark.parametrize("write", [npz, mat])
@pytest.mark.parametrize("size", [(4, 3), (3, 3), (1, 3), (3, 1)])
@pytest.mark.parametrize("fading", ["flat", "per_channel"])
@pytest.mark.parametrize("axis", [0, -1])
def test_stacked_cells_and_slots(write, size, fading, axis):
    cells = drawn(5, *size, fading=fading)
    path = write(stack(cells, axis))
    # Channels first and drops last have the shapes of drops first and channels last.
    with ambiguous(fading == "per_channel" and (size == (3, 3) or (size, axis) == ((4, 3), -1))):
        assert_gains(read_cells(path), cells)
        assert read_traces(path) == [Trace.from_cells(read_cells(path))]
        with pytest.raises(ValueError, match=r"holds 5 drops.*read_cells"):
            read_gains(path)


def test_struct_arrays_and_cell_arrays_are_sets_of_cells():
    cells = drawn(5, 4, 3)
    records = np.array([tuple(gains.values()) for gains in cells], [(name, object) for name in BLOCKS])
    for content in (
        {"cells": records},
        {"cells": objects(cells)},
        {"cells": objects([{"gains": gains, "n": 1} for gains in cells])},
        {name: objects([gains[name] for gains in cells]) for name in BLOCKS},
    ):
        assert_gains(read_cells(mat(content)), cells)
        assert_gains(read_traces("f.mat")[0].cells, cells)


def test_equal_lengths_need_the_axes_stated_unless_the_gains_confirm_the_documented_order():
    cells, either = drawn(3, 3, 3), r'as axes="slot,tx,rx" .* or as axes="tx,rx,slot"'
    with ambiguous(message=either):
        assert_gains(read_traces(mat(stack(cells)))[0].cells, cells)
    with pytest.raises(ValueError, match=either):
        read_traces(mat(stack(cells, -1)))
    assert_gains(read_traces("f.mat", axes="tx,rx,slot")[0].cells, cells)
    with pytest.raises(ValueError, match=f"{either}.* State"):
        read_traces(mat({name: np.full_like(block, 1e-9) for name, block in stack(cells).items()}))


def test_one_cell_is_no_trace():
    with pytest.raises(ValueError, match="no axis of slots"):
        read_traces(npz(drawn(1, 4, 3, fading="per_channel")[0]))


def test_episodes_with_means_and_charge():
    config = Config(num_channels=4, num_pairs=3, fading="per_channel")
    traces = [Trace.sample(config, Dynamics(num_slots=5, charge_range=(0.3, 1)), seed) for seed in range(2)]
    episodes = [stack(list(map(blocks, trace.cells))) for trace in traces]
    means = [{f"mean_{k}": x for k, x in stack(list(map(blocks, trace.means))).items()} for trace in traces]
    whole = [gains | mean | {"charge": x.charge} for gains, mean, x in zip(episodes, means, traces, strict=True)]
    backwards = {name: block.T for name, block in stack(whole).items()}
    for path, axes in ((npz(stack(whole)), None), (mat(backwards), "rx,tx,channel,slot,episode")):
        for found, trace in zip(read_traces(path, axes=axes), traces, strict=True):
            assert_gains(found.cells + found.means, list(map(blocks, trace.cells + trace.means)))
            np.testing.assert_equal(found.charge, trace.charge)
    assert read_traces(mat({"episodes": objects(whole)})) == read_traces("f.npz")

    with pytest.raises(ValueError, match=r"more from slot to slot.*axes=slot,episode,channel,tx,rx"):
        read_traces(npz(stack(episodes, 1)))
    with pytest.raises(ValueError, match=r"channel,tx,rx,slot,episode.* or .*channel,tx,rx,episode,slot"):
        read_traces(npz(stack([stack(list(map(blocks, trace.cells)), -1) for trace in traces], -1)))
    with pytest.raises(ValueError, match=r"charge must be \(2, 3\) or \(3,\).*got \(4,\)"):
        read_traces(npz(stack(episodes) | {"charge": np.ones(4)}))


def test_one_flat_mean_serves_every_slot_and_channel():
    means = {f"mean_{name}": block for name, block in DECIBELS.items()}
    (trace,) = read_traces(npz(stack(drawn(5, 4, 3, fading="per_channel")) | means))
    assert_gains(trace.means, [GAINS] * 5)


def write_hdf5(path, content):
    """Write as MATLAB's -v7.3 does: axes reversed, text as uint16, and a struct array as fields of references."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, inner in value.items():
                put(node, key, inner)
        elif isinstance(value, list):
            node = group.create_group(name)
            for key in value[0]:
                references = [put(hidden, f"{key}{n}", entry[key]).ref for n, entry in enumerate(value)]
                node.create_dataset(key, data=np.array([references], h5py.ref_dtype).T)
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
            node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            array = np.array([list(map(ord, value))], "u2") if isinstance(value, str) else np.atleast_2d(value)
            parts = array.view([("real", float), ("imag", float)]) if np.iscomplexobj(array) else array
            node = group.create_dataset(name, data=parts.T)
            node.attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        hidden = file.create_group("#refs#")
        for name, value in content.items():
            put(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def test_matlab_7_3(monkeypatch):
    cells = drawn(5, 4, 3)
    for content, expected in [
        (GAINS | {"pair_to_pair": scipy.sparse.csc_array(GAINS["pair_to_pair"])}, [GAINS]),
        ({"s": dict(zip(BLOCKS, DECIBELS.values(), strict=True)) | {"unit": "dB"}}, [GAINS]),
        ({name: np.sqrt(block) * np.exp(1j) for name, block in GAINS.items()}, [GAINS]),
        ({"cells": cells}, cells),
        (stack(cells, -1), cells),
    ]:
        assert_gains(read_cells(write_hdf5("f.mat", content)), expected)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match=r"'matlab' extra.*-v7"):
        read_cells("f.mat")


def test_the_warning_on_a_stack_of_square_matrices_names_the_transposed_order():
    drops = [sample(1, 3, seed).pair_to_pair * 1e-6 for seed in range(5)]
    np.save("H.npy", np.transpose(drops, (0, 2, 1)))
    with pytest.warns(FileWarning, match="cell,tx,rx.*write rx,tx for tx,rx"):
        read_cells("H.npy")
    np.testing.assert_array_equal([cell.pair_to_pair for cell in read_cells("H.npy", axes="cell,rx,tx")], drops)
