"""The options that several commands share, and their parsing."""

import contextlib
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_bench.entries import Entry, import_object
from d2d_gym import ENV_IDS, Cell, Config, checks, load_cells, read_gains, read_positions
from d2d_gym.config import FIELDS
from d2d_gym.files.archive import read_npz
from d2d_gym.files.text import read_text
from d2d_gym.registration import config_of

DEFAULT_ID = ENV_IDS[0]
EnvId = Annotated[str, typer.Option("--env", help=f"One of {', '.join(ENV_IDS)}.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting. Repeatable.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", help="A TOML file of settings; --set goes on top.")]
CellFiles = Annotated[
    list[Path] | None,
    typer.Option("--cells", help="Your own cells: saved cells or gains (.npz, .mat), or positions (.csv). Repeatable."),
]
Unit = Annotated[str | None, typer.Option(help="The unit of the gains in --cells: linear or db.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark of the positions in --cells, if it is unclear.")]
Jobs = Annotated[int, typer.Option(help="How many processes to use; -1 is one for each core.")]

_ENTRY_OPTIONS = [field.name for field in dataclasses.fields(Entry) if field.name != "source"]


def settings(config_file: Path | None, changes: list[str] | None) -> dict[str, Any]:
    """Return the settings of a TOML file and of `--set`. "none" is None, and `path_loss` is `module:name`."""
    given: dict[str, Any] = {}
    if config_file is not None:
        try:
            given = tomllib.loads(read_text(config_file))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{config_file} is not valid TOML: {error}") from None
    for change in changes or ():
        name, equals, value = change.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, got {change!r}")
        given[name.strip()] = _literal(value.strip())
    checks.keywords(given, FIELDS)
    given = {
        name: None if str(value).lower() == "none" and name != "fading" else value for name, value in given.items()
    }
    if isinstance(given.get("path_loss"), str):
        if ":" not in given["path_loss"]:
            raise ValueError(f"path_loss must be module:name, got {given['path_loss']!r}")
        given["path_loss"] = import_object(given["path_loss"])
    return given


def policies(specs: list[str]) -> dict[str, list[Entry]]:
    """Parse `[NAME=]POLICY[,OPTION=VALUE...]`. Policies under one name are training seeds of one agent."""
    rows: dict[str, list[Entry]] = {}
    for spec in specs:
        head, *extras = [spec] if Path(spec).exists() else re.split(r",(?=\w+=)", spec)
        name, _, source = ("", "", head) if Path(head).exists() or "=" not in head else head.partition("=")
        options: dict[str, Any] = dict(extra.split("=", 1) for extra in extras)
        checks.keywords(options, _ENTRY_OPTIONS, "policy option")
        if "samples" in options:
            options["samples"] = _literal(options["samples"])
        if name or spec not in rows:
            rows.setdefault(name or spec, []).append(Entry(source, **options))
    return rows


def cells(
    files: list[Path] | None, env_id: str, changed: dict[str, Any], unit: str | None, decimal: str | None
) -> list[Cell] | None:
    """Read `--cells`. Own gains get no extra loss unless it is set. The n-th file of positions fades by seed n."""
    if not files:
        return None
    found = []
    for index, path in enumerate(files):
        suffix = path.suffix.lower()
        if suffix not in (".npz", ".mat", ".csv", ".tsv", ".txt"):
            raise ValueError(f"--cells takes .npz, .mat, .csv, .tsv or .txt files, got {path}")
        if suffix == ".npz" and "header" in read_npz(path):
            found += load_cells(path)
        elif suffix in (".npz", ".mat"):
            found.append(read_gains(path, Config(extra_loss_db=0.0).replace(**changed), unit=unit))
        else:
            found.append(read_positions(path, config_of(env_id, **changed), seed=index, decimal=decimal))
    return found


def _literal(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text.strip("\"'")
