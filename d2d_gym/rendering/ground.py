"""What a map stands on: the cell's disc, or the area and the streets of a scenario."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle

from d2d_gym.cell import Positions
from d2d_gym.config import Config

_GROUND: dict[str, Any] = {"facecolor": "#f6f6f2", "edgecolor": "0.6", "zorder": 0}
_LANES: dict[str, Any] = {"color": "0.75", "lw": 2.5, "zorder": 0.5}


def has_streets(config: Config) -> bool:
    """Tell whether the scenario is `Streets`, or a user's that has its `lanes_m` and `extent_m`."""
    return hasattr(config.scenario, "lanes_m")


def draw_ground(axes: Axes, positions: Positions, config: Config) -> None:
    """Draw the area in which UEs may lie, and a scale. That of a user's scenario is a square round all of them."""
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
