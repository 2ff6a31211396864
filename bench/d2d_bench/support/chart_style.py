"""What all our charts share."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from d2d_gym.support.atomic import atomic_write

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's, for any colour vision


def new_chart(panels: int = 1, size: tuple[float, float] = (6.0, 4.0)) -> tuple[Figure, list[Axes]]:
    """Return a figure, which needs no display, and its row of panels."""
    figure = Figure((size[0] * panels, size[1]), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, row


def save_chart(figure: Figure, stem: Path, formats: Iterable[str] = ("png",)) -> None:
    """Write a figure atomically in each format."""
    for suffix in formats:
        with atomic_write(stem.with_name(f"{stem.name}.{suffix}")) as file:
            figure.savefig(file, format=suffix, dpi=130)
