"""Our charts: their print style, the one look that a policy has in each, and curves with bands described as data."""

import contextlib
import itertools
import math
import numbers
import textwrap
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from d2d_bench.support.table_formats import to_csv
from d2d_gym.support.disk import atomic_write, write_text

COLUMN_INCHES = 3.5  # of IEEE's journals
_PRINT: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3.2,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.3,
    "legend.labelspacing": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "text.parse_math": False,  # users' names stay text
    "pdf.fonttype": 42,  # TrueType, as publishers refuse Matplotlib's default of Type 3
    "savefig.dpi": 200,
}

# From the palettes of Okabe and Ito and of Paul Tol.
_BLUE = "#0072b2"
_RED = "#d55e00"
_GREEN = "#009e73"
_PINK = "#cc79a7"
_ORANGE = "#e69f00"
_SKY = "#56b4e9"
_INDIGO = "#332288"
_WINE = "#882255"
_OLIVE = "#999933"
_GREY = "#777777"
SOLID = ()
DASHED = (4, 1.5)
DOTTED = (1, 1.2)
DASH_DOT = (5, 1.2, 1, 1.2)
_LONG = (8, 1.5)
_DASH_DOTS = (4, 1.2, 1, 1.2, 1, 1.2)
_MOST_MARKERS = 20
_MOST_TICKS = 10
_LABEL_WIDTH = 28


class Look(NamedTuple):
    """How a line is drawn. Its marker and dashes tell it from the others in grey."""

    colour: str
    marker: str = ""
    dashes: tuple[float, ...] = SOLID
    hollow: bool = False

    def keywords(self) -> dict[str, Any]:
        """Return the look as Matplotlib's `plot` takes it."""
        face = "white" if self.hollow else self.colour
        return {"color": self.colour, "marker": self.marker, "linestyle": (0, self.dashes), "markerfacecolor": face}


# For lines that stand for something else than a policy.
PLAIN_LOOKS = (Look(_INDIGO, "s"), Look(_WINE, "^", DASHED), Look(_OLIVE, "D", DASH_DOT))
# Our references have hollow markers and broken lines. Names that share a look belong to different ids.
_LOOKS = {
    name: look
    for names, look in (
        (("optimum", "best known", "best_known", "teacher", "hindsight bound"), Look("black")),
        (("auction", "fplinq", "weighted_fplinq"), Look(_BLUE, "o", DASHED, hollow=True)),
        (("greedy", "strongest_first"), Look(_ORANGE, "s", DASH_DOT, hollow=True)),
        (("random",), Look(_GREY, "x", DOTTED, hollow=True)),
        (("local_search",), Look(_GREEN, "^", _LONG, hollow=True)),
        (("myopic", "all_on", "local_rule", "selfish_rule"), Look(_PINK, "v", _DASH_DOTS, hollow=True)),
        (("fixed_power_auction", "fplinq_with_gap", "predictive"), Look(_SKY, "D", _DASH_DOTS, hollow=True)),
        (("wmmse", "continuous_wmmse", "priced", "paced"), Look(_INDIGO, "p", DASH_DOT, hollow=True)),
        (("matching", "hold", "silent", "max_weight"), Look(_OLIVE, "<", DOTTED, hollow=True)),
        (("best_response", "paced_rule", "no_echo_rule"), Look(_WINE, ">", DASHED, hollow=True)),
        (("history_rule", "backoff_rule"), Look("#44aa99", "h", _LONG, hollow=True)),
        (("echo_rule",), Look("#aa4499", "P", DASHED, hollow=True)),
        (("agent",), Look(_RED, "o")),
    )
    for name in names
}
_COLOURS = (_INDIGO, _WINE, _OLIVE, "#117733", "#aa4499", "#44aa99", "#cc6677", "#663300", "#ee3377")
_LIKE_MARKERS = (set("^v<>"), set("Dd"), set("oph"), set("PX"))  # hard to tell apart at the size of print
_SHAPES = tuple(itertools.product("s^vD<>PX*pdh", (SOLID, _LONG, DASHED, DOTTED, DASH_DOT, _DASH_DOTS)))


def looks_of(names: Iterable[str]) -> dict[str, Look]:
    """Return each policy's look. It follows from the name alone, unless two of these could be taken for each other."""
    names = list(names)
    taken: dict[str, Look] = {}
    for name in sorted(set(names), key=lambda name: (name not in _LOOKS, name)):
        # min keeps the first of the least confusable looks, which is the name's own unless another policy's is like it.
        taken[name] = min(
            _candidates(name), key=lambda look: max((_likeness(look, x) for x in taken.values()), default=0)
        )
    return {name: taken[name] for name in names}


def _candidates(name: str) -> list[Look]:
    """Return the looks that a policy may get, its own first."""
    number = zlib.crc32(name.encode(errors="replace"))
    colour = _COLOURS[number % len(_COLOURS)]
    others = [Look(colour, *_SHAPES[(number + step) % len(_SHAPES)]) for step in range(len(_SHAPES))]
    return [_LOOKS[name], *others] if name in _LOOKS else others


def _likeness(one: Look, other: Look) -> int:
    """Return 2 for looks that are the same in grey or as points, 1 for one colour with like markers, or else 0."""
    if one._replace(colour=other.colour) == other or (one.colour, one.marker) == (other.colour, other.marker):
        return 2
    return int(one.colour == other.colour and any({one.marker, other.marker} <= alike for alike in _LIKE_MARKERS))


@contextlib.contextmanager
def chart(stem: Path, panels: int = 1, inches: float | None = None, notes: Iterable[str] = ()) -> Iterator[list[Axes]]:
    """Provide panels, one above the other and a column wide, and then write them as `stem`.pdf and `stem`.png.

    Whatever has a label in any panel goes into one legend below them. `inches` is the height without it, and
    without the `notes` above them.
    """
    with style.context(["default", _PRINT]):
        layout = ConstrainedLayoutEngine()
        lines = [line for note in notes for line in textwrap.wrap(note, 76)]
        figure = Figure((COLUMN_INCHES, (inches or 0.6 + 1.6 * panels) + 0.1 * len(lines)), layout=layout)
        if lines:
            figure.suptitle("\n".join(lines), x=0.01, ha="left", size=6)
        column = list(figure.subplots(panels, squeeze=False)[:, 0])
        yield column
        for axis in (axis for axes in column for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() != "linear"):
            axis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        _add_legend(figure)
        layout.execute(figure)
        figure.set_layout_engine(None)  # or each format would be laid out and drawn twice
        for ending, metadata in ("pdf", {"CreationDate": None}), ("png", {}):
            with atomic_write(stem.with_name(f"{stem.name}.{ending}")) as file:
                figure.savefig(file, format=ending, metadata=metadata)


def key(name: str) -> str:
    """Return a label for the legend, which would skip one that begins with an underscore."""
    return f" {name}"


def _add_legend(figure: Figure) -> None:
    """Use as many columns as fit, and make the figure taller by the legend's height."""
    keys = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    for columns in range(min(len(keys), 3), 0, -1):
        legend = figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns, borderaxespad=0.1)
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width <= COLUMN_INCHES or columns == 1:
            figure.set_size_inches(max(COLUMN_INCHES, width), figure.get_figheight() + height)
            return
        legend.remove()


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
        top = axes.dataLim.ymax if axes.dataLim.ymax > panel.floor else max(0, panel.floor / 2)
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
