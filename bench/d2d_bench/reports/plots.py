"""The plots of a report. Weak policies lie many gaps below the auction, so both axes end at `_FLOOR`."""

import math

import numpy as np
from matplotlib.figure import Figure

from d2d_bench.reports import tables
from d2d_bench.reports.results import Results
from d2d_bench.support.chart_style import COLOURS, new_chart

_FLOOR = -100.0


def gap_closed(report: Results) -> Figure:
    """Return a bar with its interval for each policy."""
    figure, (axes,) = new_chart(size=(7.5, 1.3 + 0.34 * len(report.rows)))
    for place, row in enumerate(report.rows.values()):
        value, low, high = 100 * np.array(row.gap_closed)
        axes.barh(
            place,
            max(value, _FLOOR),
            color=COLOURS[0] if value >= 0 else COLOURS[1],
            alpha=0.4 if value < _FLOOR else 0.9,
        )
        if value >= _FLOOR:
            axes.plot([low, high], [place, place], color="black", marker="|")
        axes.text(1.01, place, tables.gap_closed(row), transform=axes.get_yaxis_transform(), va="center", fontsize=9)
    axes.set_yticks(range(len(report.rows)), list(report.rows), parse_math=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(
        xlabel="gap closed (%), with 95% interval; pale bars run off the scale", ylim=(len(report.rows) - 0.4, -0.6)
    )
    axes.set_xlim(left=_FLOOR)
    axes.set_title(tables.title(report), fontsize=11)
    return figure


def quality_against_time(report: Results) -> Figure:
    """Return each policy's gap closed against its time per allocation."""
    figure, (axes,) = new_chart(size=(8.0, 4.6))
    timed = {name: row for name, row in report.rows.items() if not math.isnan(row.seconds)}
    times_ms, points = [1e3 * row.seconds for row in timed.values()], []
    for index, row in enumerate(timed.values()):
        value, low, high = 100 * np.array(row.gap_closed)
        colour, marker = COLOURS[index % len(COLOURS)], "osD^"[index // len(COLOURS) % 4]
        face = "none" if value < _FLOOR else colour
        points += axes.plot(1e3 * row.seconds, max(value, _FLOOR), marker, color=colour, markerfacecolor=face, ms=8)
        if value >= _FLOOR:
            axes.vlines(1e3 * row.seconds, max(low, _FLOOR), high, color=colour)
    for level, name in ((0, "auction"), (100, report.reference)):
        axes.axhline(level, color="0.4", linewidth=0.8, linestyle="--", zorder=1)
        axes.text(0.01, level + 2, name, transform=axes.get_yaxis_transform(), fontsize=8, color="0.4")
    legend = figure.legend(
        points, [f" {name}" for name in timed], loc="outside right center", frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(
        xscale="log",
        xlim=(min(times_ms) / 3, max(times_ms) * 3),
        xlabel="median time per allocation (ms)",
        ylabel="gap closed (%); hollow marks lie below the scale",
    )
    axes.set_title(tables.title(report), fontsize=11)
    return figure
