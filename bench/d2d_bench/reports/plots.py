"""The plots of a report. Weak policies lie many gaps below the baseline, so the scale of gaps ends at `_FLOOR`."""

import math
from pathlib import Path

import numpy as np

from d2d_bench.reports.results import Results
from d2d_bench.support.chart_style import chart, key, looks_of
from d2d_gym.support.arrays import Floats

_FLOOR = -100.0


def save_plots(report: Results, folder: Path) -> None:
    """Write each plot as PDF and PNG."""
    _gap_closed(report, folder / "gap_closed")
    _quality_against_time(report, folder / "quality_against_time")


def _headline(report: Results) -> tuple[str, dict[str, Floats]]:
    """Return gap closed, or in a report with no optimum or bound the gain over the baseline, in %."""
    figures = {name: row.gap_closed if report.reference else row.gain for name, row in report.rows.items()}
    label = "gap closed (%)" if report.reference else "gain over the auction (%)"
    return label, {name: 100 * np.array(figure) for name, figure in figures.items()}


def _gap_closed(report: Results, stem: Path) -> None:
    """Draw a bar with its interval for each policy."""
    (label, figures), looks = _headline(report), looks_of(report.rows)
    with chart(stem, inches=0.6 + 0.17 * len(figures)) as (axes,):
        for place, (name, (value, low, high)) in enumerate(figures.items()):
            axes.barh(place, max(value, _FLOOR), color=looks[name].colour, alpha=0.25 if value < _FLOOR else 0.7)
            if value >= _FLOOR:
                axes.plot([low, high], [place, place], color="black", marker="|", linewidth=0.8)
            if not math.isnan(value):
                axes.text(1.02, place, f"{value:.1f}", transform=axes.get_yaxis_transform(), va="center", fontsize=7)
        axes.set_yticks(range(len(figures)), list(figures))
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel=label, ylim=(len(figures) - 0.4, -0.6))
        axes.set_xlim(left=max(_FLOOR, axes.get_xlim()[0]))


def _quality_against_time(report: Results, stem: Path) -> None:
    """Draw each policy's headline figure against its time."""
    (label, figures), looks = _headline(report), looks_of(report.rows)
    with chart(stem) as (axes,):
        for name, (value, low, high) in figures.items():
            time_ms, look = 1e3 * report[name].seconds, looks[name]
            if name == report.reference:
                axes.axhline(value, label=key(name), **look.keywords())
                continue
            note = f" ({value:.0f}%)" * bool(value < _FLOOR)
            point = look._replace(marker=look.marker or "*").keywords()
            point.update(linestyle="", markersize=5)
            axes.plot(time_ms, max(value, _FLOOR), label=key(name + note), **point)
            axes.vlines(time_ms, max(low, _FLOOR), max(high, _FLOOR), color=look.colour, linewidth=0.8)
        axes.axhline(0, color="0.4", linewidth=0.6, zorder=1)
        times_ms = [1e3 * row.seconds for row in report.rows.values() if row.seconds > 0] or [1.0]
        axes.set(xscale="log", xlim=(min(times_ms) / 4, max(times_ms) * 4), ylabel=label)
        axes.set_xlabel(f"median CPU time per {'slot' if report.dynamics else 'episode'} (ms)")
