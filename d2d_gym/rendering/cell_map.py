"""The map of a cell."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from d2d_gym.cell import Positions
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.style import IDLE, LEGEND, OUTAGE
from d2d_gym.support.arrays import Array

_MOST_LABELS = 160  # UEs; more would hide the picture
_SILENT, _DASHES = (0.6, 0.6, 0.6, 1.0), (0, (2.0, 1.5))
_FRAME: dict[str, Any] = {"marker": "s", "facecolors": "none", "edgecolors": [OUTAGE], "linewidths": 1.6}


def draw_map(axes: Axes, positions: Positions, outcome: Outcome[float], colours: Array, may_be_silent: bool) -> None:
    """Join each sending pair to the cellular UE whose channel it shares, by a dashed line if it is capped."""
    cellular, transmitters, receivers = positions
    config, sending = outcome.config, ~outcome.silent
    homes, silenced = outcome.channel[sending], outcome.silent & (outcome.assignment >= 0)
    radius_m = max(config.cell_radius_m, np.hypot(*np.concatenate(positions).T).max())
    labelled = len(cellular) + len(transmitters) <= _MOST_LABELS
    size = 110 if labelled else 12
    inks = np.where(silenced[:, None], _SILENT, (0.0, 0.0, 0.0, 1.0))

    axes.add_patch(Circle((0, 0), radius_m, facecolor="#f6f6f2", edgecolor="0.6", zorder=0))
    sharing, capped = np.stack([transmitters[sending], cellular[homes]], axis=1), np.isfinite(outcome.cap_w[sending])
    for chosen, style in (~capped, "solid"), (capped, _DASHES):
        lines = list(sharing[chosen])
        axes.add_collection(LineCollection(lines, colors=colours[homes[chosen]], lw=1.3, ls=style, zorder=1))
    axes.add_collection(LineCollection(list(np.stack([transmitters, receivers], axis=1)), colors=inks, lw=0.8))
    axes.scatter(0, 0, s=150, c="black", marker="^", label="eNB", zorder=2)
    _mark(axes, receivers, s=7, c=inks, zorder=2)
    fills = np.where(np.isin(np.arange(len(cellular)), homes)[:, None], colours, IDLE)
    _mark(axes, cellular, s=size, c=fills, marker="s", linewidths=0, zorder=3)
    _mark(axes, cellular[outcome.in_outage], s=2 * size, zorder=3, **_FRAME)
    fills = np.where(sending[:, None], colours[outcome.channel], 1.0)
    _mark(axes, transmitters, s=1.15 * size, c=fills, edgecolors=inks, linewidths=0.7, zorder=4)
    for group, group_inks, layer in ((cellular, ["black"] * len(cellular), 3.5), (transmitters, inks, 4.5)) * labelled:
        for index, ((x, y), ink) in enumerate(zip(group, group_inks, strict=True)):
            axes.text(x, y, str(index), color=ink, ha="center", va="center_baseline", fontsize=6.5, zorder=layer)

    axes.scatter([], [], s=7, c="black", label="receiver")
    axes.scatter([], [], s=60, color=IDLE, marker="s", label="cellular UE (channel)")
    axes.scatter([], [], s=60, c="white", edgecolors="black", label="transmitter (pair)")
    if any(config.power_caps_w):
        axes.plot([], [], color="0.3", ls=_DASHES, label="capped")
    if may_be_silent:
        axes.scatter([], [], s=60, c="white", edgecolors=[_SILENT], label="silent")
    if config.min_cellular_rate:
        axes.scatter([], [], s=60, label="in outage", **_FRAME)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=4, labelspacing=0.3, **LEGEND)
    axes.set(xlim=(-1.04 * radius_m, 1.04 * radius_m), ylim=(-1.04 * radius_m, 1.04 * radius_m), aspect="equal")
    axes.set_axis_off()


def _mark(axes: Axes, points: Array, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)
