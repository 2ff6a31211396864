"""Drops or traces from any kind of file. Tables of positions get their gains here."""

import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from d2d_gym.cell import Cell, Positions, checked_cells, checked_positions
from d2d_gym.config import DRAWING_FIELDS, FIELDS, Config, checked_config
from d2d_gym.drawing import at_places
from d2d_gym.files import gains, plausibility
from d2d_gym.files.layouts import NodeLayout, episodes_of, layouts_of
from d2d_gym.files.messages import listing, naming, warn
from d2d_gym.files.saved import load_cells, load_traces, stacked, unstacked
from d2d_gym.files.table import CsvTable
from d2d_gym.links import BLOCKS
from d2d_gym.slots.dynamics import Dynamics, split_settings
from d2d_gym.slots.trace import Trace, checked_traces
from d2d_gym.support import checks
from d2d_gym.support.archive import format_of
from d2d_gym.support.disk import FilePath, read_text

_GEOMETRY = ("num_channels", "num_pairs", "cell_radius_m", "max_d2d_distance_m")
_NO_PATH_LOSS = {"path_loss": None, "path_loss_exponent": 0, "reference_loss_db": 0}
_NO_PATH_LOSS |= {"enb_path_loss_exponent": None, "enb_reference_loss_db": None}


def read_cells(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Cell]:
    """Read every drop of a file of gains, of positions or of `save_cells`. `docs/own-work.md` has the formats.

    Args:
        path: Gains (`.mat`, `.npz`, `.npy`), a table of positions (`.csv`, `.tsv`, `.txt`) or saved drops.
        config: The settings of the drops, but for their size. Its channel model turns positions into gains. With
            None, saved drops keep their own, gains get `extra_loss_db=0`, and positions get `Config()`.
        unit: For gains, what the values are: "linear" power gains, "amplitude" h (read as `|h|²`), "db" or "loss_db".
            By default they are linear, unless they are complex or the file says otherwise.
        struct: For gains, which of several MATLAB structs to read, as "a" or "a.b".
        axes: For gains, the axes of `pair_to_pair` in the file's order, such as "tx,rx,channel,slot".
        names: For gains, the file's own name for each block, such as `{"pair_to_pair": "G_dd"}`.
        seed: For positions, the n-th drop draws its fading and shadowing by `seed` + n.
        decimal: For positions, the decimal mark, "." or ",". It is needed only if no number settles it.

    Returns:
        The drops, in the order of the file.
    """
    return _read(path, config, None, seed, decimal, unit=unit, struct=struct, axes=axes, names=names)


def read_traces(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Trace]:
    """Read every episode of a file. `config`, `unit`, `struct`, `axes`, `names` and `decimal` are as in `read_cells`.

    Args:
        path: Gains with an axis of slots, positions with a column of slots, or a file of `save_traces`.
        dynamics: For positions, how fading and shadowing change from slot to slot, and the range of the charge.
        seed: For positions, the n-th episode draws these by `seed` + n.

    Returns:
        A trace for each episode, in the order of the file.
    """
    if not isinstance(dynamics, Dynamics | None):
        raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
    return _read(path, config, dynamics or Dynamics(), seed, decimal, unit=unit, struct=struct, axes=axes, names=names)


def read_gains(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
) -> Cell:
    """Read the one drop of gains at `path`. `config`, `unit`, `struct`, `axes` and `names` are as in `read_cells`."""
    return _only(path, gains.traces_of_gains(path, config, False, unit, struct, axes, names))


def read_positions(path: FilePath, config: Config | None = None, *, seed: int = 0, decimal: str | None = None) -> Cell:
    """Read the one drop of the table at `path`. `config`, `seed` and `decimal` are as in `read_cells`."""
    return _only(path, traces_of_positions(path, checked_config(config), None, seed, decimal))


def content_of(path: FilePath) -> Literal["cells", "traces", "gains", "positions"]:
    """Return what a file holds. Our own formats are known by their header, and the others by their suffix."""
    saved, suffix = format_of(path), Path(path).suffix.lower()
    if saved is not None:
        return "traces" if saved == "d2d-gym traces" else "cells"
    if suffix in gains.READERS:
        return "gains"
    if suffix in (".csv", ".tsv", ".txt"):
        return "positions"
    raise ValueError(
        f"{path} must be saved cells or traces, gains ({', '.join(gains.READERS)}) or positions (.csv, .tsv, .txt). "
        "From a spreadsheet, save it as CSV."
    )


def cells_under(
    source: FilePath | Iterable[Cell], settings: dict[str, Any], noted: dict[str, Any] | None = None, **options: Any
) -> list[Cell]:
    """Return a user's drops for an env's settings. Those that say how gains are drawn apply to positions alone.

    `noted` settings go into the config of a file's gains all the same, so that one set can hold them and positions.
    """
    if isinstance(source, str | os.PathLike):
        return _read_under(source, settings, None, noted or {}, options)
    return _compared(checked_cells(source), settings)


def traces_under(
    source: FilePath | Trace | Iterable[Trace],
    settings: dict[str, Any],
    noted: dict[str, Any] | None = None,
    **options: Any,
) -> list[Trace]:
    """Return a user's traces for an env's settings, as `cells_under` returns drops."""
    settings, dynamics = split_settings(settings)
    if isinstance(source, str | os.PathLike):
        traces = _read_under(source, settings, dynamics, noted or {}, options)
    else:
        _compared((traces := checked_traces(source))[0].cells, settings)
    if dynamics.charge_range and any(trace.charge is None for trace in traces):
        warn(
            "your traces have no charge, so batteries never run down. Give gains a variable named charge. For a table "
            "of positions, pass its path, or give read_traces dynamics with a charge_range."
        )
    return traces


def _compared(cells: list[Cell], settings: dict[str, Any]) -> list[Cell]:
    """Warn where positions were given the default channel model, and the settings have another."""
    model, default = [name for name in DRAWING_FIELDS if name not in _GEOMETRY], Config()
    if cells[0].positions and all(getattr(cells[0].config, name) == getattr(default, name) for name in model):  # noqa: SIM102
        if other := [f"{x}={settings[x]}" for x in model if x in settings and settings[x] != getattr(default, x)]:
            warn(
                f"your drops keep the gains of the default channel model, though this env's has {listing(other)}. To "
                "apply that to a table of positions, pass its path, or give the reader the env's config."
            )
    return cells


def _read_under(
    path: FilePath, settings: dict[str, Any], dynamics: Dynamics | None, noted: dict[str, Any], options: dict[str, Any]
) -> list[Any]:
    kept = {name: value for name, value in settings.items() if name not in DRAWING_FIELDS}
    if (content := content_of(path)) == "positions":
        return _read(path, Config(**settings), dynamics, **options)
    if content != "gains":
        return [saved.replace(**kept) for saved in _read(path, None, dynamics, **options)]
    if type(settings.get("num_channels")) is int:  # the user's, not the id's: so many channels share flat gains
        kept["num_channels"] = settings["num_channels"]
    if drawing := {name: value for name, value in noted.items() if name in DRAWING_FIELDS and name not in kept}:
        with naming(path):
            warn(f"its gains are given, so these settings do not change them: {listing(drawing)}")
    # The default extra loss makes up for what the paper's path loss leaves out, which real gains have in them.
    return _read(path, Config(extra_loss_db=0.0).replace(**kept | drawing), dynamics, **options)


def _read(
    path: FilePath,
    config: Config | None,
    dynamics: Dynamics | None,
    seed: int = 0,
    decimal: str | None = None,
    **of_gains: Any,
) -> list[Any]:
    """Return a file's traces, or with no `dynamics` its drops."""
    content, wanted = content_of(path), "traces" if dynamics else "cells"
    if content != "gains" and (misplaced := [name for name, value in of_gains.items() if value is not None]):
        raise ValueError(f"{misplaced[0]} applies to gain blocks, but {path} holds {content}")
    if content == "gains":
        traces = gains.traces_of_gains(path, config, dynamics is not None, **of_gains)
    elif content == "positions":
        traces = traces_of_positions(path, checked_config(config), dynamics, seed, decimal)
    elif content != wanted:
        raise ValueError(f"{path} holds saved {content}, not {wanted}. Use read_{content}, {content}= or --{content}.")
    else:
        given = None if config is None else checked_config(config)
        changed = {name: getattr(given, name) for name in FIELDS if given and name not in DRAWING_FIELDS}
        stored = load_traces(path) if dynamics else load_cells(path)
        return [one.replace(**changed) if changed else one for one in stored]
    return traces if dynamics else [cell for trace in traces for cell in trace.cells]


def _only(path: FilePath, traces: list[Trace]) -> Cell:
    if (count := sum(map(len, traces))) > 1:
        raise ValueError(f"{path} holds {count} drops, not one. Read them all with read_cells or --cells.")
    return traces[0].cells[0]


def traces_of_positions(
    path: FilePath, config: Config, dynamics: Dynamics | None, seed: int = 0, decimal: str | None = None
) -> list[Trace]:
    """Read a table. The n-th episode draws its fading, shadowing and charge by `seed` + n, as `Trace.sample` does.

    With no `dynamics`, each drop is an episode of its own.
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    text, seeds = read_text(path), itertools.count(checks.seed(seed))
    with naming(path):
        layouts = layouts_of(table := CsvTable(text, decimal), config.cellular_ues)
        if dynamics:
            traces = [_trace(slots, config, dynamics, next(seeds)) for slots in episodes_of(table, layouts)]
        else:
            traces = [Trace.from_cells([_cell(_positions(layout, config), config, next(seeds))]) for layout in layouts]
        plausibility.check([x.means or x.cells for x in traces], dynamics is not None, layouts[0].enb is not None)
        return traces


def _positions(layout: NodeLayout, config: Config) -> Positions:
    origin = layout.enb.place_m if layout.enb else (0.0, 0.0)
    return checked_positions(config, *(np.reshape([ue.place_m for ue in x], (-1, 2)) - origin for x in layout[-3:]))


def _cell(places: Positions, config: Config, seed: int) -> Cell:
    return Cell.from_positions(**places._asdict(), config=config, seed=seed)


def _trace(slots: list[NodeLayout], config: Config, dynamics: Dynamics, seed: int) -> Trace:
    """Let the scenario draw at the slots' places, or multiply their path gains by a trace that has no path loss."""
    places, dynamics = [_positions(layout, config) for layout in slots], dynamics.replace(num_slots=len(slots))
    channels, pairs = len(places[0].cellular), len(places[0].receivers)
    if config.scenario is not None:
        drawing, config = at_places(config, places, (channels, pairs), slotted=True)
        drawn = Trace.sample(drawing, dynamics, seed)
        cells, means = ([cell._under(config) for cell in part or ()] for part in (drawn.cells, drawn.means))
        return Trace.from_cells(cells, drawn.charge, means or None)
    config = config.replace(num_channels=channels, num_pairs=pairs)
    still = config.replace(fading="none", shadowing_db=0)
    paths = stacked([_cell(slot, still, 0) for slot in places])
    drawn = Trace.sample(config.replace(**_NO_PATH_LOSS), dynamics, seed)
    if config.fading == "per_channel":
        paths |= {name: paths[name][:, None] for name in BLOCKS[2:]}
    cells, means = (
        unstacked(paths | {name: paths[name] * factors[name] for name in BLOCKS}, config)
        for factors in (stacked(drawn.cells), stacked(drawn.means or ()))
    )
    return Trace.from_cells(cells, drawn.charge, means)
