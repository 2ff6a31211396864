"""A user's own drops or traces as an env plays them: which of the env's settings apply, and which cannot."""

import os
from collections.abc import Iterable
from typing import Any

from d2d_gym.cell import Cell, checked_cells
from d2d_gym.config import DRAWING_FIELDS, Config
from d2d_gym.files.formats import content_of, read_any
from d2d_gym.files.messages import listing, naming, warn
from d2d_gym.slots.dynamics import Dynamics, split_settings
from d2d_gym.slots.trace import Trace, checked_traces
from d2d_gym.support.disk import FilePath

_GEOMETRY = ("num_channels", "num_pairs", "cell_radius_m", "max_d2d_distance_m")


def cells_for_env(
    source: FilePath | Iterable[Cell], settings: dict[str, Any], noted: dict[str, Any] | None = None, **options: Any
) -> list[Cell]:
    """Return a user's drops for an env's settings. Settings that draw gains apply only to a file of positions.

    Args:
        source: A file, or the drops themselves.
        settings: The env's settings, which are fields of `Config`.
        noted: Settings that say how gains are drawn. They do not change a file of gains, but are recorded in its
            config, so that drops from files of gains and from files of positions have equal configs and can form one
            set.
        **options: As in `read_cells`.
    """
    if isinstance(source, str | os.PathLike):
        return _read_for_env(source, settings, None, noted or {}, options)
    cells = checked_cells(source)
    _warn_of_default_model(cells[0], settings)
    return cells


def traces_for_env(
    source: FilePath | Trace | Iterable[Trace],
    settings: dict[str, Any],
    noted: dict[str, Any] | None = None,
    **options: Any,
) -> list[Trace]:
    """Return a user's traces for an env's settings, as `cells_for_env` returns drops."""
    settings, dynamics = split_settings(settings)
    if isinstance(source, str | os.PathLike):
        traces = _read_for_env(source, settings, dynamics, noted or {}, options)
    else:
        traces = checked_traces(source)
        _warn_of_default_model(traces[0].cells[0], settings)
    if dynamics.charge_range and any(trace.charge is None for trace in traces):
        warn(
            "your traces have no charge, so batteries never run down. Give gains a variable named charge. For a table "
            "of positions, pass its path, or give read_traces dynamics with a charge_range."
        )
    return traces


def _warn_of_default_model(cell: Cell, settings: dict[str, Any]) -> None:
    """Warn if a drop's positions were given the default channel model, though the env's settings have another."""
    model, default = [name for name in DRAWING_FIELDS if name not in _GEOMETRY], Config()
    if not cell.positions or any(getattr(cell.config, name) != getattr(default, name) for name in model):
        return
    changed = [name for name in model if name in settings and settings[name] != getattr(default, name)]
    if changed:
        shown = listing(f"{name}={settings[name]}" for name in changed)
        warn(
            f"your drops keep the gains of the default channel model, though this env's has {shown}. To "
            "apply that to a table of positions, pass its path, or give the reader the env's config."
        )


def _read_for_env(
    path: FilePath, settings: dict[str, Any], dynamics: Dynamics | None, noted: dict[str, Any], options: dict[str, Any]
) -> list[Any]:
    kept = {name: value for name, value in settings.items() if name not in DRAWING_FIELDS}
    if (content := content_of(path)) == "positions":
        return read_any(path, Config(**settings), dynamics, **options)
    if content != "gains":
        return [saved.replace(**kept) for saved in read_any(path, None, dynamics, **options)]
    if type(settings.get("num_channels")) is int:  # an id's own value has another type, and does not count
        kept["num_channels"] = settings["num_channels"]
    if drawing := {name: value for name, value in noted.items() if name in DRAWING_FIELDS and name not in kept}:
        with naming(path):
            warn(f"its gains are given, so these settings do not change them: {listing(drawing)}")
    # The default extra loss makes up for the paper's mild path loss. Real gains need no such correction.
    return read_any(path, Config(extra_loss_db=0.0).replace(**kept | drawing), dynamics, **options)
