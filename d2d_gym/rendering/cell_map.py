"""The map of a drop, and what it stands on: the cell's disc, or the area and the streets of a scenario."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from d2d_gym.cell import Positions
from d2d_gym.config import Config
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.charts import IDLE, LEGEND, OUTAGE
from d2d_gym.rendering.wording import is_capped
from d2d_gym.support.arrays import Array

_MOST_LABELS = 160  # with more UEs than this, labels would hide the picture
_BLACK = (0.0, 0.0, 0.0, 1.0)
_SILENT = (0.6, 0.6, 0.6, 1.0)  # the grey of a silent pair
_DASHES = (0, (2.0, 1.5))  # the line style of a capped pair
_FRAME: dict[str, Any] = {"marker": "s", "facecolors": "none", "edgecolors": [OUTAGE], "linewidths": 1.6}
_GROUND: dict[str, Any] = {"facecolor": "#f6f6f2", "edgecolor": "0.6", "zorder": 0}
_LANES: dict[str, Any] = {"color": "0.75", "lw": 2.5, "zorder": 0.5}


def draw_map(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array, may_be_silent: bool) -> None:
    """Draw the UEs where they are, in the colours of their channels. A dashed line belongs to a capped pair."""
    config = outcome.config
    labelled = len(positions.cellular) + len(positions.transmitters) <= _MOST_LABELS
    draw_pairs = _links if not config.cellular_ues else _vehicle_links if has_streets(config) else _sharing_pairs
    draw_pairs(axes, positions, outcome, colours, labelled)
    if config.cellular_ues:
        _cellular_ues(axes, positions.cellular, outcome, colours, labelled)
    if any(config.power_caps_w) or is_capped(outcome).any():
        axes.plot([], [], color="0.3", ls=_DASHES, label="capped")
    if may_be_silent or outcome.silent[outcome.assignment >= 0].any():
        look: dict[str, Any] = {"ls": "", "ms": 7} if draw_pairs is _sharing_pairs else {"ms": 0}
        axes.plot([], [], color=_SILENT, marker="o", mfc="white", label="silent", **look)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0.01),
        ncols=4 if draw_pairs is _sharing_pairs else 5,
        labelspacing=0.3,
        **LEGEND,
    )
    _draw_ground(axes, positions, config)


def _cellular_ues(axes: Axes, places: Array, outcome: Outcome[float], colours: Array, labelled: bool) -> None:
    """Draw the eNB and the cellular UEs. A UE that has its channel to itself is grey, unless it is a vehicle."""
    vehicles, size = has_streets(outcome.config), 110 if labelled else 12
    shared = np.isin(np.arange(len(places)), outcome.channel[~outcome.silent]) | vehicles
    axes.scatter(0, 0, s=150, c="black", marker="^", zorder=2, clip_on=False)
    axes.scatter([], [], s=60, c="black", marker="^", label="eNB")
    _mark(axes, places, s=size, c=np.where(shared[:, None], colours, IDLE), marker="s", linewidths=0, zorder=3)
    _mark(axes, places[outcome.in_outage], s=2 * size, zorder=3, **_FRAME)
    if labelled:
        _number(axes, places, [_BLACK] * len(places), zorder=3.5)
    axes.scatter([], [], s=60, color=IDLE, marker="s", label=f"{'vehicle' if vehicles else 'cellular UE'} (channel)")
    if outcome.config.min_cellular_rate:
        axes.scatter([], [], s=60, label="in outage", **_FRAME)


def _sharing_pairs(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array, labelled: bool) -> None:
    """Join each sending pair to the cellular UE whose channel it shares."""
    cellular, transmitters, receivers = positions
    sending, inks = ~outcome.silent, _inks(outcome)
    _join(axes, transmitters, cellular[outcome.channel], outcome, colours, lw=1.3)
    axes.add_collection(LineCollection(list(np.stack([transmitters, receivers], axis=1)), colors=inks, lw=0.8))
    _mark(axes, receivers, s=7, c=inks, zorder=2)
    fills = np.where(sending[:, None], colours[outcome.channel], 1.0)
    _mark(axes, transmitters, s=126 if labelled else 14, c=fills, edgecolors=inks, linewidths=0.7, zorder=4)
    if labelled:
        _number(axes, transmitters, inks, zorder=4.5)
    axes.scatter([], [], s=60, c="white", edgecolors="black", label="transmitter (pair)")
    axes.scatter([], [], s=7, c="black", label="receiver")


def _links(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array, labelled: bool) -> None:
    """Draw pairs that have the channels to themselves, with marks so small that short links show."""
    _, transmitters, receivers = positions
    sending, inks, size = ~outcome.silent, _inks(outcome), 24 if labelled else 6
    _join(axes, transmitters, receivers, outcome, colours, lw=2.6 if labelled else 1.3)
    ends = np.stack([transmitters, receivers], axis=1)
    axes.add_collection(LineCollection(list(ends[~sending]), colors=inks[~sending], lw=0.6, zorder=1))
    fills = np.where(sending[:, None], colours[outcome.channel], 1.0)
    _mark(axes, transmitters, s=size, c=fills, edgecolors=inks, linewidths=0.7, zorder=2)
    _mark(axes, receivers, s=size / 5, c=inks, zorder=3)
    if labelled:
        away = (transmitters - receivers) / np.maximum(np.hypot(*(transmitters - receivers).T), 1e-9)[:, None]
        _number(axes, transmitters, inks, 8 * away)
    axes.scatter([], [], s=24, c="white", edgecolors="black", label="transmitter (pair)")
    axes.scatter([], [], s=5, c="black", label="receiver")
    axes.plot([], [], color=colours[0], lw=2.6, label="sending")


def _vehicle_links(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array, labelled: bool) -> None:
    """Draw an arrow from vehicle to vehicle for each pair. Arrows bend, so that opposite arrows do not overlap."""
    inks = np.where(outcome.silent[:, None], _inks(outcome), colours[outcome.channel])
    for start, end, ink, capped in zip(
        positions.transmitters, positions.receivers, inks, is_capped(outcome), strict=True
    ):
        style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 10, "connectionstyle": "arc3,rad=0.25"}
        gaps: dict[str, Any] = dict.fromkeys(("shrinkA", "shrinkB"), 7 if labelled else 2)
        axes.add_patch(FancyArrowPatch(start, end, color=ink, lw=1.5, ls=_DASHES if capped else "-", **style | gaps))
    axes.plot([], [], color="0.3", marker=">", markersize=4, label="pair")


def _join(axes: Axes, starts: Array, ends: Array, outcome: Outcome[float], colours: Array, lw: float) -> None:
    """Draw a line for each sending pair."""
    lines, capped = np.stack([starts, ends], axis=1), is_capped(outcome)
    for chosen, style in (~outcome.silent & ~capped, "solid"), (capped, _DASHES):
        inks = colours[outcome.channel[chosen]]
        axes.add_collection(LineCollection(list(lines[chosen]), colors=inks, lw=lw, ls=style, zorder=1))


def _inks(outcome: Outcome[float]) -> Array:
    """Return grey for each pair that was placed and is silent, and black for the others."""
    return np.where((outcome.silent & (outcome.assignment >= 0))[:, None], _SILENT, _BLACK)


def _mark(axes: Axes, points: Array, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _number(axes: Axes, points: Array, inks: Any, offsets_pt: Any = 0.0, zorder: float = 4) -> None:
    style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": 6.5, "zorder": zorder}
    for index, (point, ink, offset) in enumerate(zip(points, inks, 0 * points + offsets_pt, strict=True)):
        axes.annotate(str(index), point, offset, textcoords="offset points", color=ink, **style)


def has_streets(config: Config) -> bool:
    """Tell whether the scenario is `Streets`, or a user's scenario that also has `lanes_m` and `extent_m`."""
    return hasattr(config.scenario, "lanes_m")


def _draw_ground(axes: Axes, positions: Positions, config: Config) -> None:
    """Draw the area in which UEs may lie, and a scale bar.

    For a scenario with no `extent_m`, the area is a square round all UEs.
    """
    scenario: Any = config.scenario
    points = np.concatenate([*positions, np.zeros((int(config.cellular_ues), 2))])  # the eNB stands at the origin
    if scenario is None:
        radius_m = max(config.cell_radius_m, np.hypot(*points.T).max())
        corners = np.array([[-radius_m, -radius_m], [radius_m, radius_m]])
        axes.add_patch(Circle((0, 0), radius_m, **_GROUND))
    else:
        if hasattr(scenario, "extent_m"):
            corners = np.reshape(scenario.extent_m, (2, 2)).T
        else:
            middle, side_m = (points.min(0) + points.max(0)) / 2, 1.1 * np.ptp(points, axis=0).max() or 1.0
            corners = middle + np.array([[-0.5], [0.5]]) * side_m
        axes.add_patch(Rectangle(tuple(corners[0]), *np.ptp(corners, axis=0), **_GROUND))
    if has_streets(config):
        (x_m, y_m), (x_ends_m, y_ends_m) = scenario.lanes_m(), corners.T
        axes.vlines(x_m, y_ends_m[0], y_ends_m[1], **_LANES)
        axes.hlines(y_m, x_ends_m[0], x_ends_m[1], **_LANES)
    points = np.concatenate([points, corners])
    (left, bottom), (right, top), span_m = points.min(0), points.max(0), np.ptp(points, axis=0).max()
    margin_m = 0.025 * span_m
    axes.set(xlim=(left - margin_m, right + margin_m), ylim=(bottom - 2.5 * margin_m, top + margin_m), aspect="equal")
    axes.set_axis_off()
    decade_m = 10 ** np.floor(np.log10(span_m / 4))
    scale_m = decade_m * max(step for step in (1, 2, 5) if step * decade_m <= span_m / 4)
    axes.plot([left, left + scale_m], [bottom - 1.5 * margin_m] * 2, color="0.3", lw=1, marker="|", markersize=4)
    axes.text(left + scale_m + margin_m / 2, bottom - 1.5 * margin_m, f"{scale_m:g} m", fontsize=7, va="center")
