"""Tables as Markdown, LaTeX and CSV, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "µ": r"$\mu$", "×": r"$\times$", "–": "--"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"} | {char: f"{{{char}}}" for char in "[]*"}


class Table(NamedTuple):
    """Formatted cells. The first `text_columns` are aligned left, and the others right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def escape_markdown(text: str) -> str:
    """Return text on one line that shows as it is, also once the Markdown has become HTML."""
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:]))", r"\\\1", text)


def to_markdown(table: Table) -> str:
    """Return a table whose columns line up in plain text too."""
    lines = [list(map(escape_markdown, line)) for line in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    left = [index < table.text_columns for index in range(len(widths))]
    lines.insert(
        1, ["-" * width if text else "-" * (width - 1) + ":" for width, text in zip(widths, left, strict=True)]
    )
    padded = (
        [cell.ljust(w) if text else cell.rjust(w) for cell, w, text in zip(line, widths, left, strict=True)]
        for line in lines
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in padded)


def to_latex(table: Table) -> str:
    """Return a `tabular` for the booktabs package."""
    header, *rows = (
        " & ".join("".join(_LATEX.get(char, char) for char in cell) for cell in line) + r" \\"
        for line in (table.header, *table.rows)
    )
    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
            for cell in row
        ]
        for row in (header, *rows)
    )
    return text.getvalue()
