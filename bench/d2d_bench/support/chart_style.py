"""The print style of all our charts, and the one look that a policy has in each of them."""

import contextlib
import itertools
import textwrap
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from d2d_gym.support.atomic import atomic_write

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
_BLUE, _RED, _GREEN, _PINK, _ORANGE, _SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
_INDIGO, _WINE, _OLIVE, _GREY = "#332288", "#882255", "#999933", "#777777"
SOLID, DASHED, DOTTED, DASH_DOT = (), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2)
_LONG, _DASH_DOTS = (8, 1.5), (4, 1.2, 1, 1.2, 1, 1.2)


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
        (("matching", "hold", "silent"), Look(_OLIVE, "<", DOTTED, hollow=True)),
        (("best_response", "paced_rule"), Look(_WINE, ">", DASHED, hollow=True)),
        (("history_rule", "backoff_rule"), Look("#44aa99", "h", _LONG, hollow=True)),
        (("agent",), Look(_RED, "o")),
    )
    for name in names
}
_COLOURS = (_INDIGO, _WINE, _OLIVE, "#117733", "#aa4499", "#44aa99", "#cc6677", "#663300", "#ee3377")
_SHAPES = tuple(itertools.product("s^vD<>PX*pdh", (SOLID, _LONG, DASHED, DOTTED, DASH_DOT, _DASH_DOTS)))


def looks_of(names: Iterable[str]) -> dict[str, Look]:
    """Return each policy's look, which follows from its name alone unless two of these would be alike in grey."""
    looks = {name: _LOOKS.get(name) for name in names}
    taken: dict[str, Look] = {}
    for name in sorted(looks, key=lambda name: (looks[name] is None, name)):
        number, look = zlib.crc32(name.encode(errors="replace")), looks[name]
        for step in range(len(_SHAPES)):
            if look is not None and all(look[1:] != other[1:] for other in taken.values()):
                break
            look = Look(_COLOURS[number % len(_COLOURS)], *_SHAPES[(number + step) % len(_SHAPES)])
        taken[name] = look or Look(_GREY)
    return {name: taken[name] for name in looks}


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
