"""Users' names stay within their cells in CSV, Markdown and LaTeX."""

import csv
import io

import pytest

from d2d_bench.support.table_formats import Table, to_csv, to_latex, to_markdown


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n", "\x0b", "\x85", "\u2028"])
def test_a_line_end_in_a_name_starts_no_row(end):
    names = [f"x{end}=1+1", f"{end}=1+1"]
    assert list(csv.reader(io.StringIO(to_csv(names, [[-1, "y"]]), newline=""))) == [
        [names[0], f"'{names[1]}"],
        ["-1", "y"],
    ]
    for written in (to_markdown, to_latex):
        odd, plain = (written(Table(cells, [cells])).splitlines() for cells in (names, ["x", "y"]))
        assert len(odd) == len(plain)
