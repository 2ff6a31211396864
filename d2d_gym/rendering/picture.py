"""The map of a cell beside the utility of its channels. No display is needed."""

from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from d2d_gym.cell import Cell, Positions
from d2d_gym.outcome import Outcome, solve
from d2d_gym.support.arrays import Array, Ints

SIZE_INCHES, DPI = (9.6, 5.6), 100
_MOST_LABELS = 160  # UEs; more would hide the picture
_IDLE = (0.72, 0.72, 0.72, 1.0)

Scene = tuple[Cell, Ints]


def render(scenes: Mapping[str, Scene], utility_limit: float | None = None) -> Array:
    """Return an RGB picture of one scene, or of several side by side, under their titles."""
    many = len(scenes) > 1
    tall = next(iter(scenes.values()))[0].positions is not None
    figure = Figure((4.8 * len(scenes), 9.6 if tall else 5.6) if many else SIZE_INCHES, DPI)
    canvas = FigureCanvasAgg(figure)
    for panel, (title, scene) in zip(figure.subfigures(1, len(scenes), squeeze=False)[0], scenes.items(), strict=True):
        draw(panel, *scene, title=title, stacked=many, utility_limit=utility_limit)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def draw(
    figure: FigureBase,
    cell: Cell,
    assignment: Ints,
    *,
    title: str = "",
    stacked: bool = False,
    utility_limit: float | None = None,
) -> None:
    """Draw one scene. A cell with no positions shows its channels alone."""
    outcome = solve(cell, assignment)
    summary = f"total utility {outcome.total_utility:,.0f}"
    figure.suptitle(f"{title}: {summary}" if title else summary, y=0.985, parse_math=False)
    colours = mpl.colormaps["turbo"](0.08 + 0.86 * (np.arange(cell.config.num_channels) * 0.381966 % 1))
    colours[:, :3] = 0.75 * colours[:, :3] + 0.25  # light enough for black labels
    bars = (0.12, 0.1, 0.84, 0.82)
    if (positions := cell.positions) is not None:
        area, bars = (
            ((0.02, 0.48, 0.96, 0.48), (0.12, 0.055, 0.84, 0.39))
            if stacked
            else ((0, 0.06, 0.56, 0.88), (0.62, 0.1, 0.36, 0.82))
        )
        _draw_map(figure.add_axes(area), positions, outcome, colours)
    _draw_channels(figure.add_axes(bars), outcome, colours, utility_limit)


def _draw_map(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array) -> None:
    cellular, transmitters, receivers = positions
    assignment, placed = outcome.assignment, outcome.assignment >= 0
    shared = np.isin(np.arange(len(cellular)), assignment)
    pair_colours = np.where(placed[:, None], colours[assignment], 1.0)
    radius_m = max(outcome.config.cell_radius_m, np.hypot(*np.concatenate(positions).T).max())
    labelled = len(cellular) + len(transmitters) <= _MOST_LABELS
    size = 110 if labelled else 12

    axes.add_patch(Circle((0, 0), radius_m, facecolor="#f6f6f2", edgecolor="0.6", zorder=0))
    sharing = np.stack([transmitters[placed], cellular[assignment[placed]]], axis=1)
    axes.add_collection(LineCollection(list(sharing), colors=pair_colours[placed], linewidths=1.3, zorder=1))
    axes.add_collection(
        LineCollection(list(np.stack([transmitters, receivers], axis=1)), colors="black", linewidths=0.8)
    )
    axes.scatter(0, 0, s=150, c="black", marker="^", label="eNB", zorder=2)
    axes.scatter(
        cellular[:, 0],
        cellular[:, 1],
        s=size,
        c=np.where(shared[:, None], colours, _IDLE),
        marker="s",
        linewidths=0,
        zorder=3,
    )
    axes.scatter(
        transmitters[:, 0],
        transmitters[:, 1],
        s=1.15 * size,
        c=pair_colours,
        edgecolors="black",
        linewidths=0.7,
        zorder=4,
    )
    axes.scatter(receivers[:, 0], receivers[:, 1], s=7, c="black", label="receiver", zorder=2)
    axes.scatter([], [], s=60, color=_IDLE, marker="s", label="cellular UE (channel)")
    axes.scatter([], [], s=60, c="white", edgecolors="black", label="transmitter (pair)")
    for group, layer in ((cellular, 3), (transmitters, 4)) if labelled else ():
        for index, (x, y) in enumerate(group):
            axes.text(x, y, str(index), ha="center", va="center_baseline", fontsize=6.5, zorder=layer + 0.5)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0.01),
        ncols=4,
        fontsize=8,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.2,
    )
    axes.set(xlim=(-1.04 * radius_m, 1.04 * radius_m), ylim=(-1.04 * radius_m, 1.04 * radius_m), aspect="equal")
    axes.set_axis_off()


def _draw_channels(axes: Axes, outcome: Outcome[float], colours: Array, utility_limit: float | None) -> None:
    channels = outcome.config.num_channels
    pairs = np.flatnonzero(outcome.assignment >= 0)
    homes, widths = outcome.assignment[pairs], outcome.utility[channels + pairs]
    limit = 1.03 * (utility_limit or outcome.channel_utility.max()) or 1.0
    ends, starts = outcome.utility[:channels].copy(), []
    for pair, home, width in zip(pairs, homes, widths, strict=True):
        starts.append(ends[home])
        ends[home] += width
        if channels <= 64 and width > limit / 25:
            axes.text(ends[home] - width / 2, home, str(pair), ha="center", va="center_baseline", fontsize=6.5)
    axes.barh(np.arange(channels), outcome.utility[:channels], color=_IDLE, height=0.86)
    axes.barh(homes, widths, left=np.array(starts), color=colours[homes], edgecolor="white", linewidth=0.6, height=0.86)
    axes.set(xlim=(0, limit), ylim=(channels - 0.4, -0.6), ylabel="channel")
    axes.set_xlabel("utility (bit/s/Hz × h): cellular UE in grey, then its pairs", fontsize=9)
    if channels <= 32:
        axes.set_yticks(range(channels))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.tick_params(labelsize=7)
    axes.spines[["top", "right"]].set_visible(False)
