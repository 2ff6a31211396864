"""The plots of a report. Weak policies lie many gaps below the auction, so both axes end at `_FLOOR`."""

import math

import numpy as np
from matplotlib.figure import Figure

from d2d_bench.reports import tables
from d2d_bench.reports.results import Results
from d2d_bench.support.chart_style import COLOURS, new_chart
from d2d_bench.support.estimates import Estimate

_FLOOR = -100.0


def _headline(report: Results) -> tuple[str, dict[str, Estimate]]:
    """Return gap closed, or in a report with no optimum or bound the gain over the auction."""
    figures = {name: row.gap_closed if report.reference else row.gain for name, row in report.rows.items()}
    return "gap closed (%)" if report.reference else "gain over the auction (%)", figures


def gap_closed(report: Results) -> Figure:
    """Return a bar with its interval for each policy."""
    figure, (axes,) = new_chart(size=(7.5, 1.5 + 0.34 * len(report.rows)))
    label, figures = _headline(report)
    for place, estimate in enumerate(figures.values()):
        value, low, high = 100 * np.array(estimate)
        axes.barh(
            place,
            max(value, _FLOOR),
            color=COLOURS[0] if value >= 0 else COLOURS[1],
            alpha=0.4 if value < _FLOOR else 0.9,
        )
        if value >= _FLOOR:
            axes.plot([low, high], [place, place], color="black", marker="|")
        axes.text(1.01, place, tables.percent(estimate), transform=axes.get_yaxis_transform(), va="center", fontsize=9)
    axes.set_yticks(range(len(report.rows)), list(report.rows), parse_math=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel=f"{label}, with 95% interval; pale bars run off the scale", ylim=(len(report.rows) - 0.4, -0.6))
    axes.set_xlim(left=max(_FLOOR, axes.get_xlim()[0]))
    axes.set_title(tables.title(report).replace(": ", "\n"), fontsize=11)
    return figure


def quality_against_time(report: Results) -> Figure:
    """Return each policy's gap closed against its time per allocation."""
    figure, (axes,) = new_chart(size=(8.0, 5.0))
    timed = {name: row for name, row in report.rows.items() if not math.isnan(row.seconds)}
    times_ms, points = [1e3 * row.seconds for row in timed.values()], []
    label, figures = _headline(report)
    for index, (name, row) in enumerate(timed.items()):
        value, low, high = 100 * np.array(figures[name])
        colour, marker = COLOURS[index % len(COLOURS)], "osD^"[index // len(COLOURS) % 4]
        face = "none" if value < _FLOOR else colour
        points += axes.plot(1e3 * row.seconds, max(value, _FLOOR), marker, color=colour, markerfacecolor=face, ms=8)
        if value >= _FLOOR:
            axes.vlines(1e3 * row.seconds, max(low, _FLOOR), high, color=colour)
    for level, name in [(0, "auction"), *([(100, report.reference)] if report.reference else [])]:
        axes.axhline(level, color="0.4", linewidth=0.8, linestyle="--", zorder=1)
        axes.text(0.01, level, name, va="bottom", transform=axes.get_yaxis_transform(), fontsize=8, color="0.4")
    legend = figure.legend(
        points, [f" {name}" for name in timed], loc="outside right center", frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(
        xscale="log",
        xlim=(min(times_ms) / 3, max(times_ms) * 3),
        xlabel=f"median CPU time per {'slot' if report.dynamics else 'allocation'} (ms)",
        ylabel=f"{label}; hollow marks lie below the scale",
    )
    axes.set_title(tables.title(report).replace(": ", "\n"), fontsize=11)
    return figure
