"""A user's own gain blocks, from NumPy or MATLAB: one cell, many cells, or cells over time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from d2d_gym.cell import BLOCKS, Cell
from d2d_gym.config import Config
from d2d_gym.files import variables
from d2d_gym.files.axes import Layout, checked_axes, layout_of
from d2d_gym.files.doubts import doubts_of_gains, own_links
from d2d_gym.files.matlab import read_mat
from d2d_gym.files.messages import listing, naming, option, warn
from d2d_gym.files.stacks import unstacked
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.archive import read_plain_arrays
from d2d_gym.support.arrays import Array
from d2d_gym.support.atomic import FilePath


class _Part(NamedTuple):
    """What the file, a struct or an entry of a struct array holds."""

    traces: list[Trace]
    has_slots: bool


def read_gains(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
) -> Cell:
    """Read the four blocks of one cell, by their names, from an `.npz` or `.mat` file. The options are `read_cells`'s.

    Real gains are linear unless they are stated to be in dB: by `unit="db"`, by a variable `unit` in the file, or by
    `_db` at the end of a block's name.
    """
    first, *others = cells_of_gains(path, config, unit, struct, axes)
    if others:
        raise ValueError(f"{path} holds {1 + len(others)} cells, not one. Read them all with read_cells or --cells.")
    return first


def cells_of_gains(
    path: FilePath, config: Config | None, unit: str | None, struct: str | None, axes: str | None
) -> list[Cell]:
    """Read every cell of a file of gains."""
    parts = _parts(path, config, unit, struct, axes, over_time=False)
    return [cell for part in parts for trace in part.traces for cell in trace.cells]


def traces_of_gains(
    path: FilePath, config: Config | None, unit: str | None, struct: str | None, axes: str | None
) -> list[Trace]:
    """Read a file of gains over time. The entries of a struct array are episodes, or slots if none has slots."""
    parts = _parts(path, config, unit, struct, axes, over_time=True)
    traces = [trace for part in parts for trace in part.traces]
    if any(part.has_slots for part in parts):
        return traces
    with naming(path):
        if len(parts) == 1:
            raise ValueError(
                f"it holds {len(traces)} cell with no axis of slots. Stack the slots along a first or last axis of "
                "every block, or read it with read_cells or --cells."
            )
        means = [cell for trace in traces for cell in trace.means or ()]
        if any(trace.charge is not None and not np.array_equal(trace.charge, traces[0].charge) for trace in traces):  # type: ignore[arg-type]
            raise ValueError("charge differs from slot to slot, but must be what each pair starts with")
        return [Trace.from_cells([trace.cells[0] for trace in traces], traces[0].charge, means or None)]


def _parts(
    path: FilePath, config: Config | None, unit: str | None, struct: str | None, axes: str | None, over_time: bool
) -> list[_Part]:
    if unit is not None:
        unit = checks.choice("unit", unit.lower() if isinstance(unit, str) else unit, variables.UNITS)
    found = read_mat(path) if Path(path).suffix.lower() == ".mat" else read_plain_arrays(path)
    with naming(path):
        scopes, parts = variables.scopes_with_blocks(found, struct), []
        for number, scope in enumerate(scopes.ravel("F"), 1):
            with naming(f"entry {number}" if scopes.size > 1 else ""):
                parts.append(_part(scope, config, variables.unit_of(scope, unit), axes, over_time))
        if over_time and scopes.squeeze().ndim > 1 and not parts[0].has_slots:
            raise ValueError(
                f"either axis of a struct array of shape {scopes.shape} may be the slots. Make it a vector of "
                "episodes, each with its slots stacked."
            )
    if ignored := variables.unused(found, scopes.flat[0], over_time):
        warn(path, f"these variables are ignored: {listing(ignored)}. Settings come from the config, or from --set.")
    for doubt in doubts_of_gains(parts[0].traces[0].cells[0]):
        warn(path, doubt)
    return parts


def _part(scope: variables.Scope, config: Config | None, unit: str | None, axes: str | None, over_time: bool) -> _Part:
    read = {name: variables.linear_block(scope, name, unit) for name in BLOCKS}
    blocks = {name: gains for name, (gains, _) in read.items()}
    axes = variables.stated_text(scope, "axes") if axes is None else axes
    layout = layout_of(blocks, None if axes is None else checked_axes(axes, over_time), over_time)
    episodes = _episodes(blocks, layout, config)
    first = episodes[0][0]
    if read["pair_to_pair"][1] == "db" and 10 < own_links(first) < np.median(first.cellular_to_pair):
        raise ValueError(
            f"this looks like path loss, not gain: the pairs' own links are at +{10 * np.log10(own_links(first)):.0f} "
            f"dB, and the others are higher still. State a loss with {option('unit', 'loss_db')}, or with _loss_db "
            "after each name."
        )
    charges: list[Array | None] = [None] * len(episodes)
    means: list[list[Cell] | None] = [None] * len(episodes)
    if over_time and (charge := variables.statement(scope, "charge")) is not None:
        own = _layout_within("charge", {"charge": charge}, [layout, layout.without("episode")])
        charges = list(np.broadcast_to(own.arranged("charge", charge)[:, 0], (len(episodes), layout.sizes["tx"])))
    if over_time and variables.has_means(scope):
        blocks = {name: variables.linear_block(scope, f"mean_{name}", unit)[0] for name in BLOCKS}
        fewer = [(), ("channel",), ("slot",), ("slot", "channel")]
        own = _layout_within("the mean blocks", blocks, [layout.without(*axes) for axes in fewer])
        means = [cells * (len(episodes[0]) // len(cells)) for cells in _episodes(blocks, own, config)]
    return _Part(list(map(Trace.from_cells, episodes, charges, means)), "slot" in layout.axes)


def _episodes(blocks: dict[str, Array], layout: Layout, config: Config | None) -> list[list[Cell]]:
    arranged = [layout.arranged(name, blocks[name]) for name in BLOCKS]
    return [unstacked(dict(zip(BLOCKS, episode, strict=True)), config) for episode in zip(*arranged, strict=True)]


def _layout_within(what: str, arrays: dict[str, Array], layouts: list[Layout]) -> Layout:
    for layout in layouts:
        if layout.fits(arrays):
            return layout
    wanted = dict.fromkeys(", ".join(str(layout.shape(name)) for name in arrays) for layout in layouts)
    found = ", ".join(str(values.shape) for values in arrays.values())
    raise ValueError(f"the shape of {what} must be {' or '.join(wanted)} to go with the gains, got {found}")
