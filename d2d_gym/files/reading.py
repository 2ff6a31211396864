"""Cells or traces from any kind of file."""

from pathlib import Path
from typing import Any, Literal

from d2d_gym.cell import Cell
from d2d_gym.config import DRAWING_FIELDS, FIELDS, Config, checked_config
from d2d_gym.files.gains import cells_of_gains, traces_of_gains
from d2d_gym.files.messages import listing, warn
from d2d_gym.files.positions import cells_of_positions, traces_of_positions
from d2d_gym.files.saved import load_cells, load_traces
from d2d_gym.slots.dynamics import Dynamics, split_settings
from d2d_gym.slots.trace import Trace
from d2d_gym.support.archive import format_of
from d2d_gym.support.atomic import FilePath


def read_cells(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Cell]:
    """Read every cell of a file: saved cells, gains (`.npz`, `.mat`) or a table of positions. See `docs/files.md`.

    With no `config`, saved cells keep their own, and gains get no extra loss.

    For gains: `unit` is "linear", "amplitude", "db" or "loss_db"; `struct` picks one of several MATLAB structs; `axes`
    names the axes of `pair_to_pair`, as in "tx,rx,channel", where the shapes leave a doubt.

    For positions: the n-th cell fades by `seed` + n, and `decimal` is "." or "," where the numbers leave a doubt.
    """
    content = _checked_content(path, "cells", unit=unit, struct=struct, axes=axes)
    if content == "gains":
        return cells_of_gains(path, config, unit, struct, axes)
    if content == "positions":
        return cells_of_positions(path, config, seed, decimal)
    cells = load_cells(path)
    return cells if config is None else [cell.replace(**_beside_gains(config)) for cell in cells]


def read_traces(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Trace]:
    """Read every episode of a file: saved traces, gains with an axis of slots, or positions with a column of slots.

    The options are those of `read_cells`. For positions, `dynamics` draws the fading, the shadowing and the charge.
    """
    if not isinstance(dynamics, Dynamics | None):
        raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
    content = _checked_content(path, "traces", unit=unit, struct=struct, axes=axes)
    if content == "gains":
        return traces_of_gains(path, config, unit, struct, axes)
    if content == "positions":
        return traces_of_positions(path, config, dynamics or Dynamics(), seed, decimal)
    traces = load_traces(path)
    return traces if config is None else [trace.replace(**_beside_gains(config)) for trace in traces]


def content_of(path: FilePath) -> Literal["cells", "traces", "gains", "positions"]:
    """Return what a file holds. Our own formats are known by their header, and the others by their suffix."""
    saved, suffix = format_of(path), Path(path).suffix.lower()
    if saved is not None:
        return "traces" if saved == "d2d-gym traces" else "cells"
    if suffix in (".npz", ".mat"):
        return "gains"
    if suffix in (".csv", ".tsv", ".txt"):
        return "positions"
    raise ValueError(
        f"{path} must be saved cells or traces, named gain blocks (.npz, .mat) or positions (.csv, .tsv, .txt). "
        "From a spreadsheet, save it as CSV."
    )


def cells_under(
    path: FilePath, settings: dict[str, Any], noted: dict[str, Any] | None = None, **options: Any
) -> list[Cell]:
    """Read cells for an env's settings. Those that say how gains are drawn apply to positions alone.

    `noted` settings go into the config of gains all the same, so that one set can hold them and positions.
    """
    config, kept = _config_under(path, settings, noted)
    cells = read_cells(path, config, **options)
    return cells if config else [cell.replace(**kept) for cell in cells]


def traces_under(
    path: FilePath, settings: dict[str, Any], noted: dict[str, Any] | None = None, **options: Any
) -> list[Trace]:
    """Read traces for an env's settings, as `cells_under` reads cells."""
    settings, dynamics = split_settings(settings)
    config, kept = _config_under(path, settings, noted)
    traces = read_traces(path, config, dynamics=dynamics, **options)
    if dynamics.charge_range and any(trace.charge is None for trace in traces):
        warn(path, "it gives no charge, so batteries never run down: charge_range applies only to drawn episodes")
    return traces if config else [trace.replace(**kept) for trace in traces]


def _config_under(
    path: FilePath, settings: dict[str, Any], noted: dict[str, Any] | None
) -> tuple[Config | None, dict[str, Any]]:
    kept = {name: value for name, value in settings.items() if name not in DRAWING_FIELDS}
    if (content := content_of(path)) != "gains":
        return Config(**settings) if content == "positions" else None, kept
    if drawing := {name: value for name, value in (noted or {}).items() if name in DRAWING_FIELDS}:
        warn(path, f"its gains are given, so these settings do not change them: {listing(drawing)}")
    # The default extra loss makes up for what the paper's path loss leaves out, which real gains have in them.
    return Config(extra_loss_db=0.0).replace(**kept | drawing), kept


def _beside_gains(config: Config) -> dict[str, Any]:
    config = checked_config(config, Config())
    return {name: getattr(config, name) for name in FIELDS if name not in DRAWING_FIELDS}


def _checked_content(path: FilePath, wanted: str, **of_gains: str | None) -> str:
    content = content_of(path)
    if content in ("cells", "traces") and content != wanted:
        raise ValueError(f"{path} holds saved {content}, not {wanted}. Use read_{content}, {content}= or --{content}.")
    for name, value in of_gains.items():
        if value is not None and content != "gains":
            raise ValueError(f"{name} applies to gain blocks, but {path} holds {content}")
    return content
