"""`--cells`, `--traces` and their options."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_baselines.toolkit import check_fit
from d2d_gym.support import checks
from d2d_gym.toolkit import NAMES, UNITS, cells_under, content_of, settings_of, slot_keywords_of, traces_under

_OPTIONS = ("unit", "struct", "axes", "decimal", "seed")
_HELP = (
    "Your own {}: saved ones or gains (.mat, .npz, .npy), or positions (.csv), then any ,OPTION=VALUE. Repeatable. "
    f"Options: {', '.join(_OPTIONS)}, and a block's name for its variable, as in pair_to_pair=H."
)
CellFiles = Annotated[list[Path] | None, typer.Option("--cells", metavar="FILE", help=_HELP.format("drops"))]
TraceFiles = Annotated[
    list[Path] | None, typer.Option("--traces", metavar="FILE", help=_HELP.format("episodes over slots"))
]
Unit = Annotated[str | None, typer.Option(help=f"The unit of your own gains: {', '.join(UNITS)}.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark of your own positions, if it is unclear.")]


def read(
    env_id: str, changed: dict[str, Any], cells: CellFiles, traces: TraceFiles, unit: Unit, decimal: Decimal
) -> dict[str, Any]:
    """Return the `cells` and the `traces` under an id's settings. No two drops of positions fade by the same seed."""
    check_fit(env_id, changed, cells, traces)
    if not (paths := cells or traces):
        return {"cells": None, "traces": None}
    if unit is not None:
        checks.choice("--unit", unit.lower(), UNITS)
    reader, settings = (cells_under, settings_of(env_id)) if cells else (traces_under, slot_keywords_of(env_id))
    found, seed = list[Any](), 0
    for path, options in map(_parsed, paths):
        content = content_of(path)
        shared = {"seed": seed, "decimal": decimal, "unit": unit if content == "gains" else None}
        own = reader(path, settings | changed, changed, **shared | options)
        found += own
        seed += len(own) if content == "positions" else 1
    return {"cells": cells and found, "traces": traces and found}


def _parsed(file: Path) -> tuple[Path, dict[str, Any]]:
    """Parse `FILE[,OPTION=VALUE...]`."""
    path, *extras = [str(file)] if file.exists() else re.split(r",(?=\w+=)", str(file))
    options: dict[str, Any] = dict(extra.split("=", 1) for extra in extras)
    checks.keywords([name for name in options if name not in NAMES], (*_OPTIONS, *NAMES[:4]), "file option")
    options["names"] = {name: options.pop(name) for name in NAMES if name in options} or None
    if options.get("seed", "").isdecimal():
        options["seed"] = int(options["seed"])
    return Path(path), options
