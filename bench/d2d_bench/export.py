"""The files of a report."""

from collections.abc import Iterator
from pathlib import Path

from d2d_bench import tables
from d2d_bench.markup import to_csv, to_latex
from d2d_bench.report import Report
from d2d_gym.support.atomic import FilePath, write_text


def save_report(report: Report, folder: FilePath) -> None:
    """Write `results.json`, `cells.csv`, `table.md`, `table.tex` and two plots."""
    from d2d_bench import charts, plots  # Matplotlib is slow to import

    out = Path(folder)
    write_text(out / "results.json", report.to_json())
    columns = [name for name in report.runs[report.reference][0].per_cell if name != "assignment"]
    write_text(
        out / "cells.csv", to_csv(["policy", "run", "seed", *columns, "assignment"], _cell_rows(report, columns))
    )
    write_text(out / "table.md", tables.markdown(report))
    write_text(out / "table.tex", "\n".join(map(to_latex, (tables.standing(report), tables.radio(report)))))
    charts.save_chart(plots.gap_closed(report), out / "gap_closed")
    charts.save_chart(plots.quality_against_time(report), out / "quality_against_time")


def _cell_rows(report: Report, columns: list[str]) -> Iterator[list[object]]:
    for name in report.rows:
        for index, run in enumerate(report.runs[name]):
            for cell, seed in enumerate(report.seeds):
                assignment = " ".join(map(str, run.per_cell["assignment"][cell]))
                yield [name, index, seed, *(run.per_cell[column][cell] for column in columns), assignment]
