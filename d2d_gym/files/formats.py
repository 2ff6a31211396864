"""Telling the kinds of files apart, and handing each to its reader."""

from pathlib import Path
from typing import Any, Literal

from d2d_gym.config import DRAWING_FIELDS, FIELDS, Config, checked_config
from d2d_gym.files import gains
from d2d_gym.files.positions import traces_of_positions
from d2d_gym.files.saved import load_cells, load_traces
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.archive import format_of
from d2d_gym.support.disk import FilePath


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


def read_any(
    path: FilePath,
    config: Config | None,
    dynamics: Dynamics | None,
    seed: int = 0,
    decimal: str | None = None,
    **of_gains: Any,
) -> list[Any]:
    """Return a file's traces, or with no `dynamics` its drops. The options are those of `read_traces`."""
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
