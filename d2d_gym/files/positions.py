"""Positions from CSV: a row for each UE, with the columns `type`, `x`, `y` and, if wanted, `id`."""

import csv
import io
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from d2d_gym.cell import MAX_COORDINATE_M, Cell
from d2d_gym.config import Config
from d2d_gym.support import checks
from d2d_gym.support.atomic import FilePath
from d2d_gym.support.text import read_text

_COLUMNS = {"type": "type", "role": "type", "kind": "type", "id": "id", "x": "x", "xm": "x", "y": "y", "ym": "y"}
_TYPES = {"tx": "transmitter", "rx": "receiver"} | {
    name: name for name in ("cellular", "transmitter", "receiver", "enb")
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    number: int
    kind: str
    id: str
    x: str
    y: str


def read_positions(path: FilePath, config: Config | None = None, *, seed: int = 0, decimal: str | None = None) -> Cell:
    """Read positions in metres and apply the config's channel model, as `Cell.from_positions` does.

    `decimal` is "." or ",". It is needed only where the file's numbers could be read both ways.
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    text = read_text(path)
    try:
        rows, delimiter = _rows(text)
        decimal = decimal or _decimal_mark(rows, delimiter)
        groups = {kind: [row for row in rows if row.kind == kind] for kind in _TYPES.values()}
        groups["receiver"] = _receivers_in_order(groups)
        points = {kind: np.array([_point(row, decimal) for row in group]) for kind, group in groups.items()}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    origin = points["enb"] if groups["enb"] else 0.0
    cellular, transmitters, receivers = (points[kind] - origin for kind in ("cellular", "transmitter", "receiver"))
    return Cell.from_positions(
        cellular=cellular, transmitters=transmitters, receivers=receivers, config=config, seed=seed
    )


def _tidy(field: str) -> str:
    plain = unicodedata.normalize("NFKC", field).replace("\u2212", "-")
    return plain.strip(" \t\n\u200b\ufeff").removeprefix("'")


def _column(title: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[\W_]", "", _tidy(title).lower()))


def _rows(text: str) -> tuple[list[_Row], str]:
    """Find the header below any title, with whichever delimiter splits it, and return the rows under it."""
    lines = text.split("\n")
    for skipped, line in enumerate(lines):
        for delimiter in ",;\t|":
            header = [
                _column(title) for title in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
            if {"type", "x", "y"} <= set(header):
                return _body(lines, skipped + 1, header, delimiter), delimiter
    raise ValueError("no row is a header with the columns type, x and y (in metres)")


def _body(lines: list[str], header_row: int, header: list[str | None], delimiter: str) -> list[_Row]:
    for name in ("type", "id", "x", "y"):
        if header.count(name) > 1:
            raise ValueError(f"row {header_row} has two columns for {name}")
    reader = csv.reader(io.StringIO("\n".join(lines[header_row:])), delimiter=delimiter, skipinitialspace=True)
    rows: list[_Row] = []
    end = header_row
    for raw in reader:
        number, end = end + 1, header_row + reader.line_num
        fields = list(map(_tidy, raw))
        if not any(fields) or fields[0].startswith("#") or list(map(_column, fields)) == header:
            continue
        if any(fields[len(header) :]):
            raise ValueError(f"row {number} has more fields than the header; is {delimiter!r} also inside a number?")
        if any(field.count("\n") and field.count(delimiter) > 1 for field in fields):
            raise ValueError(f"row {number} opens a quote that swallows the rows below it")
        named = dict(zip(header, fields, strict=False))
        kind, pair, x, y = (named.get(name, "") for name in ("type", "id", "x", "y"))
        if not rows and {_tidy(field).strip("()[]").lower() for field in (x, y)} == {"m"}:
            continue  # a row of units
        if kind.lower() not in _TYPES:
            raise ValueError(f"row {number}: type cannot be {kind!r}. {checks.suggestion(kind.lower(), _TYPES)}")
        rows.append(_Row(number, _TYPES[kind.lower()], pair, x, y))
    return rows


def _decimal_mark(rows: list[_Row], delimiter: str) -> str:
    marked = [(row.number, field) for row in rows for field in (row.x, row.y) if "," in field or "." in field]
    clear = [field for _, field in marked if not _MAYBE_THOUSANDS.fullmatch(field)]
    if clear:
        return "," if "," in clear[0] else "."
    for number, field in marked:
        if delimiter != "," or "," in field:
            raise ValueError(
                f"row {number}: {field!r} may have a decimal mark or a thousands separator. "
                "State the decimal mark with decimal= or --decimal."
            )
    return "."


def _point(row: _Row, decimal: str) -> list[float]:
    point = []
    for name, field in (("x", row.x), ("y", row.y)):
        if not _NUMBER.fullmatch(field) or ("," if decimal == "." else ".") in field:
            raise ValueError(
                f"row {row.number}: {name} must be a plain number of metres with {decimal!r} as the decimal mark "
                f"and no thousands separator, got {field!r}"
            )
        value = float(field.replace(",", "."))
        point.append(checks.number(f"row {row.number}: {name}", value, -MAX_COORDINATE_M, MAX_COORDINATE_M))
    return point


def _receivers_in_order(groups: dict[str, list[_Row]]) -> list[_Row]:
    """Match receivers to transmitters: by id where the pairs have ids, and otherwise in order."""
    transmitters, receivers = groups["transmitter"], groups["receiver"]
    for kind in ("cellular", "transmitter", "receiver"):
        if not groups[kind]:
            raise ValueError(f"no row has the type {kind}")
    if len(groups["enb"]) > 1:
        raise ValueError(f"row {groups['enb'][1].number} is a second eNB; a cell has one")
    if not any(row.id for row in transmitters + receivers):
        if spare := transmitters[len(receivers) :] + receivers[len(transmitters) :]:
            raise ValueError(f"row {spare[0].number}: this {spare[0].kind} has no partner")
        return receivers
    for group, partners in ((transmitters, receivers), (receivers, transmitters)):
        seen, wanted = set(), {row.id for row in partners}
        for row in group:
            if row.id in seen or row.id not in wanted:
                cause = "is the second with" if row.id in seen else "has no partner with"
                raise ValueError(f"row {row.number}: this {row.kind} {cause} the id {row.id!r}")
            seen.add(row.id)
    by_id = {row.id: row for row in receivers}
    return [by_id[row.id] for row in transmitters]
