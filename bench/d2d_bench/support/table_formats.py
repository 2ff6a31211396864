"""Tables as Markdown, LaTeX and CSV, in which users' text stays text."""

import csv
import re
import types
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pylatexenc.latexencode import unicode_to_latex
from rich.cells import cell_len

_LATEX = {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}"} | {char: f"{{{char}}}" for char in "[]*`"}
_FORMULA = re.compile(r"\s*[=+@-]")
# What pdfLaTeX sets with no package: most of Latin, Greek and the usual signs.
_TYPESETTABLE = re.compile("(?![«»ÐÞðþĄąĐđĘęĮįŉŊŋŲųΐ])[ -žΆ-ώ–—“”†‡•…‰⁰-₎€™←→↑↓↔⇒∂∆∇∈∑−√∞≈≠≡≤≥≪≫\u2018\u2019]")


class Table(NamedTuple):
    """Formatted cells. The first `text_columns` are aligned left, and the others right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def folded(heading: str) -> list[str]:
    """Return a heading in one line or two, so that the longer is as short as can be."""
    ways = [[heading[: gap.start()], heading[gap.end() :]] for gap in re.finditer(" ", heading)]
    return min([[heading], *ways], key=lambda lines: max(map(len, lines)))


def widths(table: Table) -> list[int]:
    """Return how many characters wide each column is, under a folded heading."""
    return [
        max(map(cell_len, [*folded(heading), *cells]))
        for heading, *cells in zip(table.header, *table.rows, strict=True)
    ]


def split(table: Table, room: int) -> list[Table]:
    """Return a table in parts of at most `room` characters, with gaps of two. Each part repeats the first column."""
    sizes, groups = widths(table), [[0]]
    for index in range(1, len(sizes)):
        if len(groups[-1]) > 1 and sum(sizes[i] + 2 for i in [*groups[-1], index]) > room:
            groups.append([0])
        groups[-1].append(index)
    return [
        Table(
            header=[table.header[i] for i in group],
            rows=[[row[i] for i in group] for row in table.rows],
            text_columns=sum(i < table.text_columns for i in group),
        )
        for group in groups
    ]


def escape_markdown(text: str) -> str:
    """Return text on one line that shows as it is, also once the Markdown has become HTML."""
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:]))", r"\\\1", text)


def to_paragraph(text: str) -> str:
    """Return a line of Markdown that cannot be taken for a heading or a list."""
    return re.sub(r"^(\d+(?=[.)])|(?=[#+-]))", r"\1\\", escape_markdown(text)) + "\n"


def escape_latex(text: str) -> str:
    """Return ASCII that compiles with no package. A character that would need one is shown as its code point."""

    def code_point(char: str) -> str:
        return f"(U+{ord(char):04X})"

    def convert(char: str) -> str:
        if not _TYPESETTABLE.match(char):
            return code_point(char)
        return _LATEX.get(char) or unicode_to_latex(char, unknown_char_policy=code_point, unknown_char_warning=False)

    return "".join(map(convert, unicodedata.normalize("NFC", text)))


def to_markdown(table: Table) -> str:
    """Return a table whose columns line up in plain text too."""
    lines = [list(map(escape_markdown, line)) for line in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    left = [index < table.text_columns for index in range(len(widths))]
    rule = ["-" * width if text else "-" * (width - 1) + ":" for width, text in zip(widths, left, strict=True)]
    lines.insert(1, rule)
    padded = (
        [cell.ljust(w) if text else cell.rjust(w) for cell, w, text in zip(line, widths, left, strict=True)]
        for line in lines
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in padded)


def to_latex(table: Table) -> str:
    """Return a `tabular` for the booktabs package."""
    stacks = [
        r"\shortstack[r]{" + r"\\".join(rf"\strut {escape_latex(x)}" for x in folded(one)) + "}" for one in table.header
    ]
    body = (
        [escape_latex(cell) if index < table.text_columns else _latex_number(cell) for index, cell in enumerate(row)]
        for row in table.rows
    )
    header, *rows = (" & ".join(line) + r" \\" for line in (stacks, *body))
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


def _latex_number(cell: str) -> str:
    """Return a cell of figures with true minus signs."""
    return re.sub(r"(?<!-)-(?=\d)", "$-$", escape_latex(cell))


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    lines: list[str] = []
    writer = csv.writer(types.SimpleNamespace(write=lines.append))  # with CR LF as its line end, it quotes CR and LF
    writer.writerows(
        [f"'{x}" if isinstance(x, str) and _FORMULA.match(x) else x for x in row] for row in (header, *rows)
    )
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)
