"""The options that several commands share, and their parsing."""

import ast
import contextlib
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_baselines.toolkit import check_fit
from d2d_bench.evaluation.entry import REFERENCES, Entry, import_module, import_object
from d2d_gym.support import checks
from d2d_gym.support.text_files import read_text
from d2d_gym.toolkit import (
    DYNAMICS_FIELDS,
    FIELDS,
    IDS,
    NAMES,
    UNITS,
    cells_for_env,
    content_of,
    settings_of,
    slot_keywords_of,
    traces_for_env,
)

DEFAULT_ID = next(iter(IDS))
_FILE_OPTIONS = ("unit", "struct", "axes", "decimal", "seed")
_FILE_HELP = (
    "Your own {}: saved ones or gains (.mat, .npz, .npy), or positions (.csv), then any ,OPTION=VALUE. Repeatable. "
    f"Options: {', '.join(_FILE_OPTIONS)}, and a block's name for its variable, as in pair_to_pair=H."
)
CellFiles = Annotated[list[Path] | None, typer.Option("--cells", metavar="FILE", help=_FILE_HELP.format("drops"))]
TraceFiles = Annotated[
    list[Path] | None, typer.Option("--traces", metavar="FILE", help=_FILE_HELP.format("episodes over slots"))
]
Unit = Annotated[str | None, typer.Option(help=f"The unit of your own gains: {', '.join(UNITS)}.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark of your own positions, if it is unclear.")]


def _registered(env_id: str) -> str:
    """Import the module of `module:Id`, and return the id."""
    module, _, name = env_id.rpartition(":")
    if module:
        import_module(module)
    return name


_ID_HELP = (
    f"{', '.join(IDS)}, or an id of d2d_gym.register. evaluate and sweep also take any Gymnasium id. module:Id imports "
    "the module first."
)
EnvId = Annotated[str, typer.Option("--env", metavar="ID", help=_ID_HELP, callback=_registered)]
Episodes = Annotated[int | None, typer.Option(help="How many of the suite's seeds to play. By default all.")]
Bound = Annotated[bool, typer.Option(help="Find the optimum, or the hindsight bound of a slotted id.")]
Baseline = Annotated[str | None, typer.Option(help="The row to compare with. By default the id's own.")]
References = Annotated[bool, typer.Option(help="Show the id's references, and not only the baseline.")]
Ray = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")]
_SET_HELP = (
    "Change a field of Config or Dynamics, or one such as scenario.side_m=250 or objective.penalty=2. On a wrapper's "
    "id it is a keyword of gym.make. A list has commas, and a function is module:name. Repeatable."
)
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help=_SET_HELP)]
ConfigFile = Annotated[Path | None, typer.Option("--config", help="A TOML file of settings; --set goes on top.")]
Jobs = Annotated[int, typer.Option(help="How many processes to use; -1 is one for each core.")]

ENTRY_OPTIONS = [field.name for field in dataclasses.fields(Entry) if field.name != "source"]
_POLICY_HELP = (
    "Each is [NAME=]POLICY[,OPTION=VALUE...]. A policy is module:name, a model file, a training folder, agent, or a "
    f"reference: {', '.join(REFERENCES)}. Policies of one NAME are training seeds. Options: {', '.join(ENTRY_OPTIONS)}."
)
Policies = Annotated[list[str] | None, typer.Argument(metavar="POLICIES", help=_POLICY_HELP, show_default=False)]
Fast = Annotated[bool, typer.Option("--fast", help="Let one-shot agents run their network less, and search briefly.")]


def settings(config_file: Path | None, changes: list[str] | None, env_id: str = DEFAULT_ID) -> dict[str, Any]:
    """Return the settings of a TOML file and of `--set`.

    "none" is None or no caps, a list has commas between its numbers, and a function is `module:name`.
    """
    given: dict[str, Any] = {}
    if config_file is not None:
        try:
            given = tomllib.loads(read_text(config_file).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{config_file} is not valid TOML: {error}") from None
    for name in checks.PLUGINS:
        if isinstance(given.get(name), dict):  # TOML reads scenario.side_m as a table
            given |= {name if key == "name" else f"{name}.{key}": value for key, value in given.pop(name).items()}
    for change in changes or ():
        name, equals, value = change.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, got {change!r}")
        given[name.strip()] = _literal(value.strip())
    if env_id in IDS:
        checks.keywords(given, (*FIELDS, *DYNAMICS_FIELDS))
    given = {
        name: None if str(value).lower() == "none" and name != "fading" else value for name, value in given.items()
    }
    if isinstance(caps := given.get("power_caps_w", ()), int | float | None):
        given["power_caps_w"] = () if caps is None else (caps,)
    for name in ("path_loss", *checks.PLUGINS):
        if isinstance(text := given.get(name), str) and ":" in text:
            given[name] = import_object(text)
        elif isinstance(text, str) and env_id in IDS and name != "objective":
            raise ValueError(f"{name} must be module:name, got {text!r}")
    return given


def policies(specs: list[str]) -> dict[str, list[Entry]]:
    """Parse `[NAME=]POLICY[,OPTION=VALUE...]`. Policies under one name are training seeds of one agent."""
    rows: dict[str, list[Entry]] = {}
    for spec in specs:
        head, *extras = [spec] if Path(spec).exists() else re.split(r",(?=\w+=)", spec)
        name, _, source = ("", "", head) if Path(head).exists() or "=" not in head else head.partition("=")
        options: dict[str, Any] = dict(extra.split("=", 1) for extra in extras)
        checks.keywords(options, ENTRY_OPTIONS, "policy option")
        options = {option: _option(option, text) for option, text in options.items()}
        if name or spec not in rows:
            rows.setdefault(name or spec, []).append(Entry(source, **options))
    return rows


def shipped_agents(env_id: str) -> list[str]:
    """Return "agent", which names an id's best shipped agent, and the names of the id's other shipped agents."""
    from d2d_agents.toolkit import shipped

    others = [name for name in shipped() if name.startswith(f"{env_id}/")]
    return ["agent", *others] if env_id in shipped() else others


def _option(name: str, text: str) -> object:
    if name == "wrappers":
        return [] if text.lower() in ("none", "[]") else import_object(text)
    if name == "vec_normalize":
        return False if text.lower() in ("none", "false") else text
    return _literal(text)


def _literal(text: str) -> object:
    for read in (int, float, ast.literal_eval):
        with contextlib.suppress(SyntaxError, TypeError, ValueError):
            return read(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def own_gains(
    env_id: str, changed: dict[str, Any], cells: CellFiles, traces: TraceFiles, unit: Unit, decimal: Decimal
) -> dict[str, Any]:
    """Read the files of `--cells` or `--traces` under an id's settings, and return them as keywords of `evaluate`.

    Each drop that a file gives by its positions gets its own seed for the fading.
    """
    check_fit(env_id, changed, cells, traces)
    if not (paths := cells or traces):
        return {"cells": None, "traces": None}
    if unit is not None:
        checks.choice("--unit", unit.lower(), UNITS)
    reader, of_id = (cells_for_env, settings_of(env_id)) if cells else (traces_for_env, slot_keywords_of(env_id))
    found, seed = list[Any](), 0
    for path, options in map(_parsed, paths):
        content = content_of(path)
        shared = {"seed": seed, "decimal": decimal, "unit": unit if content == "gains" else None}
        own = reader(path, of_id | changed, changed, **shared | options)
        found += own
        seed += len(own) if content == "positions" else 1
    return {"cells": cells and found, "traces": traces and found}


def _parsed(file: Path) -> tuple[Path, dict[str, Any]]:
    """Parse `FILE[,OPTION=VALUE...]`."""
    path, *extras = [str(file)] if file.exists() else re.split(r",(?=\w+=)", str(file))
    options: dict[str, Any] = dict(extra.split("=", 1) for extra in extras)
    checks.keywords([name for name in options if name not in NAMES], (*_FILE_OPTIONS, *NAMES[:4]), "file option")
    options["names"] = {name: options.pop(name) for name in NAMES if name in options} or None
    if options.get("seed", "").isdecimal():
        options["seed"] = int(options["seed"])
    return Path(path), options
