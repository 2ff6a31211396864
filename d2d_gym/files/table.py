"""Parsing a table of positions as spreadsheets and scripts save it: its header, its rows and its numbers."""

import contextlib
import csv
import functools
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from d2d_gym.config import MAX_SIZE
from d2d_gym.files.messages import listing, warn
from d2d_gym.support import checks

# The words that a table may use for each kind of node, in lower case and without punctuation.
KINDS = {
    "enb": ("enb", "enodeb", "gnb", "gnodeb", "bs", "basestation"),
    "cellular": ("cellular", "cellularue", "cellularuser", "cue", "cu"),
    "transmitter": ("transmitter", "tx", "sender", "dt"),
    "receiver": ("receiver", "rx", "dr"),
    "pair": ("pair", "d2d", "due", "link"),
}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048, "mi": 1609.344, "miles": 1609.344}
ROLES_MISSING = (
    "the UEs' roles are missing. In a column named role, give each UE one of cellular, transmitter and receiver, or "
    "in SUMO name the vehicle types so. A column named pair can match the two ends of each pair."
)
_KIND_OF = {word: kind for kind, words in KINDS.items() for word in words}
_END = "|".join(word for word, kind in _KIND_OF.items() if kind != "pair")
_PLACE = "(?:pos|position|coord|coordinate|loc|location)?"
_UNIT = "|".join((*METRES, "(?:kilo|centi|milli)?met(?:re|er)s?", "deg(?:ree)?s?"))
_COORDINATE = re.compile(
    rf"(?:d2d|due)?({_END})?{_PLACE}(x|y|z|easting|northing|h|height|alt|altitude|elevation){_PLACE}({_END})?"
    rf"(?:(?:in)?({_UNIT}))?"
)
_AXES = {"x": "x", "easting": "x", "y": "y", "northing": "y"}
_NUMBERED = "(?:id|idx|index|no|nr|num|number)?"
# The titles that a column of each role may have, as patterns.
_ROLES = {
    "type": "type|role|kind|(?:node|ue|device|user)(?:type|role)",
    "id": "id",
    "pair": f"(?:d2d)?(?:pair|link){_NUMBERED}",
    "name": f"name|(?:ue|node|user|device|vehicle){_NUMBERED}",
    "cell": f"(?:cell|drop|snapshot|reali[sz]ation|run|trial|scenario|episode|instance){_NUMBERED}",
    "slot": f"(?:(?:time)?(?:slot|step)|frame){_NUMBERED}|(?:t|time|timestamp|datetime)(?:s|ms)?",
    "unit": "units?",
    "harmless": r"|unnamed\d*|index|row|no|(?:note|comment|remark|label|description|colou?r|date)s?"
    "|vehicle(?:angle|edge|lane|pos|slope|speed)",
}
_SUMO = {"timesteptime": "slot", "vehicletype": "type", "vehiclex": "x", "vehicley": "y", "vehiclez": "z"}
MAX_ROWS = 500_000
MAX_TITLE_ROWS = 1000  # above the header
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#\S+[!?]|#N[/.]?[ABDV]|###+")  # such as #DIV/0! and #N/A


class Column(NamedTuple):
    """What a column holds: its role, and for a coordinate any end of a pair and any unit that its title names.

    The role is a key of `_ROLES`, "x", "y", "z" or "unknown".
    """

    role: str
    end: str = ""
    unit: str = ""


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower().replace("°", "deg"))


def columns_of(titles: list[str]) -> list[Column]:
    """Return what the titles mean. A title of SUMO's floating-car data counts if no other column has its role."""
    words = list(map(_letters, titles))
    plain = list(map(_column_of, words))
    roles = {column.role for column in plain}
    sumo = {word: Column("harmless" if role in roles else role) for word, role in _SUMO.items()}
    return [sumo.get(word, column) for word, column in zip(words, plain, strict=True)]


def _column_of(word: str) -> Column:
    if match := _COORDINATE.fullmatch(word):
        return Column(_AXES.get(match[2], "z"), _KIND_OF.get(match[1] or match[3], ""), match[4] or "")
    return Column(next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, word)), "unknown"))


def kind_of(text: str) -> str | None:
    """Return the key of `KINDS` for an entry of the type column."""
    word = _letters(text)
    return _KIND_OF.get(word) or _KIND_OF.get(re.sub("^(d2d|due)(?=[trs])", "", word))


def is_unit(text: str) -> bool:
    """Whether a field is a unit of length or of angle."""
    return bool(re.fullmatch(_UNIT, _letters(text)))


def metres_in(unit: str) -> float:
    """Return the length of a unit, in m."""
    short = re.sub("^(?:(k)ilo|(c)enti|(m)illi)?met(?:re|er)s?$", r"\1\2\3m", _letters(unit))
    if short not in METRES:
        raise ValueError(f"the unit cannot be {unit!r}. Allowed: {', '.join(METRES)}. Project degrees to metres first.")
    return METRES[short]


class CsvRow(NamedTuple):
    """The fields of a row, as many as the header has, and its number in the file."""

    number: int
    fields: list[str]


class CsvTable:
    """The rows under the first header that names positions."""

    def __init__(self, text: str, decimal: str | None) -> None:
        lines = text.split("\n")
        self._header_row, self._delimiter, self.titles = _header(lines)
        self.columns = columns_of(self.titles)
        self._index: dict[tuple[str, str], int] = {}
        for index, (role, end, _) in enumerate(self.columns):
            first = self._index.setdefault((role, end), index)
            if first != index and role in ("type", "id", "pair", "unit", "x", "y"):
                raise ValueError(
                    f"row {self._header_row} has two columns for {role}: {self.titles[first]} and {self.titles[index]}"
                )
        self._check_length(lines[self._header_row :])
        self._coordinates = self.where("x", "y")
        self.rows = list(self._body(lines[self._header_row :]))
        self._units = [""] * len(self.columns)
        if self.rows and self._gives_units(self.rows[0]):
            self._units = [field if is_unit(field) else "" for field in self.rows.pop(0).fields]
        self.decimal = decimal or self._decimal_mark()

    def where(self, *roles: str) -> list[int]:
        """Return the indices of the columns that have any of some roles."""
        return [index for index, column in enumerate(self.columns) if column.role in roles]

    def disown(self, role: str) -> None:
        """Treat the columns of a role as unknown columns from now on."""
        self.columns = [Column("unknown") if column.role == role else column for column in self.columns]

    def text(self, row: CsvRow, role: str, end: str = "") -> str:
        """Return a field, which is empty if there is no such column."""
        return row.fields[self._index[role, end]] if (role, end) in self._index else ""

    def number(self, row: CsvRow, index: int) -> float:
        """Return a field as a number."""
        field = row.fields[index]
        if not _NUMBER.fullmatch(field) or ("," if self.decimal == "." else ".") in field:
            raise ValueError(
                f"row {row.number}: {self.titles[index]} must be a plain number with {self.decimal!r} as the decimal "
                f"mark and no thousands separator, got {field!r}"
            )
        return checks.number(f"row {row.number}: {self.titles[index]}", float(field.replace(",", ".")), -1e15, 1e15)

    def time(self, row: CsvRow, index: int) -> float:
        """Return a field that orders slots: a number, or an ISO 8601 time in seconds."""
        if ":" in (field := row.fields[index]):
            with contextlib.suppress(ValueError):
                moment = datetime.fromisoformat(f"1970-01-01 {field}" if field[2:3] == ":" else field)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            raise ValueError(f"row {row.number}: write a time as 2024-01-31 10:00:00.5 or as a number, got {field!r}")
        return self.number(row, index)

    def metres(self, row: CsvRow, axis: str, end: str) -> float:
        """Return a coordinate, in the unit of its title, of a row of units, or of a column of units."""
        index = self._index[axis, end]
        try:
            scale = _scale(self.columns[index].unit, self._units[index], self.text(row, "unit"))
        except ValueError as error:
            raise ValueError(f"row {row.number}, {self.titles[index]}: {error}") from None
        return self.number(row, index) * scale

    def _check_length(self, lines: list[str]) -> None:
        count = sum(1 for line in lines if line.strip(_DELIMITERS + ' "') and not line.startswith("#"))
        if count > 4 * MAX_SIZE and not self.where("cell", "slot"):
            raise ValueError(
                f"it has {count:,} rows, but a drop has at most {MAX_SIZE:,} cellular UEs and {MAX_SIZE:,} pairs. "
                "If these are many drops, tell them apart by a column named drop."
            )
        if count > MAX_ROWS:
            raise ValueError(f"it has {count:,} rows, and a table may have {MAX_ROWS:,}. Split it into several files.")

    def _body(self, lines: list[str]) -> Iterator[CsvRow]:
        delimiter, width, end = self._delimiter, len(self.titles), self._header_row
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        header, commented = [title.lower() for title in self.titles], []
        for raw in reader:
            number, end = end + 1, self._header_row + reader.line_num
            fields = [_tidy(field) if field else "" for field in raw]
            if not any(fields) or [field.lower() for field in fields] == header:
                continue
            if fields[0].startswith("#") and not (_SPREADSHEET_ERROR.fullmatch(fields[0]) and any(fields[1:])):
                if any(_NUMBER.fullmatch(field) for index, field in enumerate(fields) if index in self._coordinates):
                    commented.append(str(number))
                continue
            if any(fields[width:]):
                raise ValueError(
                    f"row {number} has more fields than the header; is {delimiter!r} also inside a number?"
                )
            if end > number and any(field.count("\n") and field.count(delimiter) > 1 for field in fields):
                raise ValueError(f"row {number} opens a quote that swallows the rows below it")
            yield CsvRow(number, (fields + [""] * width)[:width])
        if commented:
            warn(f"these rows have coordinates, but are skipped as they start with #: {listing(commented)}")

    def _gives_units(self, row: CsvRow) -> bool:
        fields = [row.fields[index] for index in self._coordinates]
        is_ue = kind_of(self.text(row, "type")) is not None
        return not is_ue and any(fields) and all(is_unit(field) or field in ("", "-") for field in fields)

    def _decimal_mark(self) -> str:
        fields = ((row.number, row.fields[index]) for row in self.rows for index in self._coordinates)
        marked = [(number, x) for number, x in fields if ("," in x or "." in x) and _NUMBER.fullmatch(x)]
        for _, field in marked:
            if not _MAYBE_THOUSANDS.fullmatch(field):
                return "," if "," in field else "."
        for number, field in marked:
            if self._delimiter != "," or "," in field:
                raise ValueError(
                    f"row {number}: {field!r} may have a decimal mark or a thousands separator. "
                    "State the decimal mark with decimal= or --decimal."
                )
        return "."


def _tidy(field: str) -> str:
    plain = unicodedata.normalize("NFKC", field).replace("\u2212", "-")
    return plain.strip(" \t\n\u200b\ufeff").removeprefix("'")


@functools.lru_cache(64)
def _scale(*units: str) -> float:
    scales = {metres_in(unit) for unit in units if unit} or {1.0}
    if len(scales) > 1:
        raise ValueError(f"the unit is given as both {' and '.join(filter(None, units))}")
    return scales.pop()


def ends_of(columns: list[Column]) -> list[str]:
    """Return the kinds of node for which the columns give both x and y. "" is the kind that the type column names."""
    with_x, with_y = ([column.end for column in columns if column.role == axis] for axis in "xy")
    return [end for end in with_x if end in with_y]


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Find the header below any title, with whichever delimiter splits it."""
    nearest: tuple[int, int, list[str]] = (-1, 0, [])
    for number, line in enumerate(lines[:MAX_TITLE_ROWS], 1):
        worth_a_look = line.strip() and (number <= 10 or re.search("x|easting", line, re.IGNORECASE))
        for delimiter in _DELIMITERS if worth_a_look else "":
            titles = list(map(_tidy, next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))))
            columns = columns_of(titles)
            ends = ends_of(columns)
            if len(ends) > 1 or (ends and Column("type") in columns):
                return number, delimiter, titles
            known = sum(column.role not in ("unknown", "harmless") for column in columns)
            nearest = max(nearest, (known, number, titles), key=lambda entry: entry[0])
    _, number, titles = nearest
    found = f"Row {number} of {len(lines) - (not lines[-1]):,} has {listing(titles)}" if titles else "The file is empty"
    if ends_of(columns_of(titles)) == [""]:
        raise ValueError(f"{found}, so {ROLES_MISSING}")
    in_degrees = any(title.lower().startswith(("lat", "lon", "lng")) for title in titles)
    cure = "Project latitude and longitude to metres first" if in_degrees else "Gains go in .npy, .npz or .mat files"
    raise ValueError(
        "no row is a header with the columns type, x and y, or with tx_x, tx_y, rx_x and rx_y, split by commas, "
        f"semicolons or tabs. {found}. {cure}."
    )
