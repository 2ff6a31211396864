"""The colours and frames that the panels share."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from d2d_gym.support.arrays import Array

IDLE, OUTAGE = (0.72, 0.72, 0.72, 1.0), (0.7, 0.0, 0.0, 1.0)
LEGEND: dict[str, Any] = {
    "fontsize": 8,
    "frameon": False,
    "columnspacing": 0.8,
    "handletextpad": 0.3,
    "handlelength": 1.3,
}


def channel_colours(num_channels: int) -> Array:
    """Return an RGBA row for each channel, light enough for black labels."""
    if num_channels <= 4:  # these can be told apart in any colour blindness
        return mpl.colors.to_rgba_array(["#56b4e9", "#e69f00", "#2fb08c", "#cc79a7"][:num_channels])
    colours: Array = mpl.colormaps["turbo"](0.08 + 0.86 * (np.arange(num_channels) * 0.381966 % 1))
    colours[:, :3] = 0.75 * colours[:, :3] + 0.25
    return colours


def as_rows(axes: Axes, count: int, label: str) -> None:
    """Make the y axis count rows from the top."""
    axes.set(ylim=(count - 0.4, -0.6), ylabel=label)
    if count <= 32:
        axes.set_yticks(range(count))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    tidy(axes)


def tidy(axes: Axes) -> None:
    """Take away what a small panel does not need."""
    axes.tick_params(labelsize=7)
    axes.spines[["top", "right"]].set_visible(False)
