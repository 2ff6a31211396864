"""Charts of curves with bands, described as data."""

import math
import numbers
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from d2d_bench.support.chart_style import Look, chart, key
from d2d_bench.support.table_formats import to_csv
from d2d_gym.support.atomic import write_text

_MOST_MARKERS, _MOST_TICKS, _LABEL_WIDTH = 20, 10, 28


class Curve(NamedTuple):
    """A line through `y[point]` = (value, low, high). NaN leaves a gap in the line or in its band."""

    label: str
    x: Sequence[Any]  # numbers, or else anything that has a name
    y: Any
    look: Look


class Level(NamedTuple):
    """A straight line across a panel, or with `upright` from its bottom to its top."""

    label: str
    value: float
    look: Look
    upright: bool = False


class Panel(NamedTuple):
    """One pair of axes. The y axis reaches no lower than `floor`."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    levels: Sequence[Level] = ()
    log_x: bool = False
    floor: float = -math.inf


def save_panels(panels: Sequence[Panel], stem: Path, notes: Sequence[str] = ()) -> None:
    """Write panels as one chart, in PDF and PNG, under any notes."""
    with chart(stem, len(panels), notes=notes) as column:
        for axes, panel in zip(column, panels, strict=True):
            _draw(axes, panel)


def save_points(panels: Sequence[Panel], stem: Path, band: tuple[str, str] = ("low_95", "high_95")) -> None:
    """Write every point of the panels' curves as CSV."""
    rows = [
        [panel.y_label, curve.label, x, *("" if math.isnan(number) else float(number) for number in y)]
        for panel in panels
        for curve in panel.curves
        for x, y in zip(curve.x, curve.y, strict=True)
    ]
    write_text(
        stem.with_name(f"{stem.name}.csv"), to_csv(["quantity", "curve", panels[0].x_label, "mean", *band], rows)
    )


def _draw(axes: Axes, panel: Panel) -> None:
    points = list(dict.fromkeys(x for curve in panel.curves for x in curve.x))
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in points)
    shade = min(0.18, 0.6 / max(len(panel.curves), 1))  # so that many bands on top of each other hide no line
    for index, curve in enumerate(panel.curves):
        x = np.array(curve.x if numeric else [points.index(x) for x in curve.x], float)
        order = np.argsort(x, kind="stable")
        x, (value, low, high) = x[order], np.array(curve.y, float)[order].T
        spacing = None if len(x) <= _MOST_MARKERS else (0.03 * (index % 5), 0.15)
        axes.plot(x, value, label=key(curve.label), markevery=spacing, **curve.look.keywords())
        axes.fill_between(x, low, high, color=curve.look.colour, alpha=shade, linewidth=0)
        known = np.pad(np.isfinite(value), 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():  # a lone point has neither a line nor a band
            axes.vlines(x[alone], low[alone], high[alone], color=curve.look.colour, linewidth=0.8)
            axes.plot(x[alone], value[alone], "_", color=curve.look.colour, markersize=8, zorder=1.9)
    for level in panel.levels:
        across = axes.axvline if level.upright else axes.axhline
        across(level.value, label=key(level.label), clip_on=False, zorder=1.5, **level.look.keywords())
    axes.set(xlabel=panel.x_label, ylabel=textwrap.fill(panel.y_label, _LABEL_WIDTH))
    if numeric:
        _scale(axes, sorted(points), panel.log_x)
    else:
        axes.set_xticks(range(len(points)), [textwrap.fill(str(x), 48 // len(points) + 2) for x in points])
        axes.set_xlim(-0.3, len(points) - 0.7)
    if axes.get_ylim()[0] < panel.floor:
        top = max(axes.dataLim.ymax, 0)
        axes.set_ylim(panel.floor, top + 0.05 * (top - panel.floor))


def _scale(axes: Axes, points: list[float], log: bool) -> None:
    """Put ticks at the points themselves where they have room."""
    if log:
        if points[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=points[1])
    places = axes.xaxis.get_transform().transform(np.array(points, float))
    roomy = (np.diff(places) >= np.ptp(places) / (_MOST_TICKS + 2)).all()
    if len(points) <= _MOST_TICKS and roomy and all(len(f"{x:g}") <= 6 for x in points):
        axes.set_xticks(points)
        axes.set_xticks([], minor=True)
    elif not log:
        whole = all(float(x).is_integer() for x in points)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=whole, steps=[1, 2, 5, 10]))
    if points[-1] >= 1e5:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.update_datalim([(points[0], 0), (points[-1], 0)], updatey=False)  # a gap at either end stays in view
    axes.autoscale_view()
