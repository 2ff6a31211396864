"""The slots so far: each pair's choices and charge, and what each slot gave."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from d2d_gym.config import Config
from d2d_gym.rendering import wording
from d2d_gym.rendering.history import History
from d2d_gym.rendering.style import LEGEND, as_rows, tidy
from d2d_gym.support.arrays import Array

_MOST_COLUMNS = 1000  # a longer episode shows every n-th slot
_ROW_PIXELS, _BAR_PIXELS = 14, 12
_EMPTY = (0.87, 0.87, 0.87, 1.0)


def draw_choices(axes: Axes, history: History, config: Config, colours: Array) -> None:
    """Draw a row for each pair. A slot's colour is its channel, its height the cap, and a line the charge."""
    played, pairs = history.choices.shape
    every = max(1, -(-played // _MOST_COLUMNS))
    if played:
        pixels = _pixels(history, config, colours, every)
        axes.imshow(pixels, aspect="auto", interpolation="nearest", extent=(0, played, pairs - 0.5, -0.5))
    keys: list[Patch | Line2D] = [
        Patch(color=colour, label=f"channel {channel}" if channel == 0 else str(channel))
        for channel, colour in enumerate(colours[: 8 * (len(colours) <= 8)])
    ]
    if (limited := np.flatnonzero(np.isfinite(history.charge[0]))).size:
        slots = np.r_[0:played:every, played]
        shares = history.charge[slots][:, limited] / (history.charge[0, limited].max() or 1.0)
        heights = limited + 0.5 - shares * _BAR_PIXELS / _ROW_PIXELS
        lines = [np.column_stack([slots, height]) for height in heights.T]
        width = min(0.9, 18 / pairs)
        axes.add_collection(LineCollection(lines, colors="black", lw=width))
        axes.scatter(np.full(limited.size, played), heights[-1], s=5 * width**2, c="black", clip_on=False)
        keys += [Line2D([], [], color="black", lw=0.9, label="charge"), Patch(color=_EMPTY, label="empty")]
    notes = ["lower bar: lower cap"] * any(config.power_caps_w) + ["gap: silent"] * (0 in config.power_caps_w)
    if keys:
        title = {"title": "; ".join(notes), "title_fontsize": 8}
        axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=6, **LEGEND | title)
    if pairs <= 64:
        axes.hlines(np.arange(pairs) + 0.5, 0, played, colors="0.75", lw=0.5)
    as_rows(axes, pairs, "pair")
    _count_slots(axes, history)
    axes.tick_params(labelbottom=False)


def draw_objectives(axes: Axes, history: History, config: Config, limits: tuple[float, float]) -> None:
    """Draw each slot's objective, so that the area is the episode's."""
    axes.stairs(history.objectives, fill=True, color="0.45")
    axes.set(ylim=limits, xlabel="slot")
    axes.set_ylabel(wording.total_name(config), fontsize=9)
    _count_slots(axes, history)
    tidy(axes)


def _count_slots(axes: Axes, history: History) -> None:
    axes.set_xlim(0, min(history.num_slots, max(len(history.choices), _MOST_COLUMNS)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _pixels(history: History, config: Config, colours: Array, every: int) -> Array:
    """Return RGBA rows, `_ROW_PIXELS` for each pair, with a column for every so many slots."""
    caps_w = np.array([np.inf, *config.power_caps_w])
    ranks = (caps_w[:, None] >= caps_w[caps_w > 0]).sum(axis=1)
    choices, sent, empty = (x[::every].T[:, None] for x in (history.choices, history.sent(config), history.empty))
    bars = np.ceil(_BAR_PIXELS * ranks / ranks.max())[choices // config.num_channels]
    above = np.arange(_ROW_PIXELS)[::-1, None]
    palette = np.round(255 * np.array([*colours, _EMPTY, (1, 1, 1, 1)])).astype(np.uint8)
    blank = np.where(empty & (above < _BAR_PIXELS), -2, -1)
    picks = np.where(sent & (above < bars), choices % config.num_channels, blank)
    return np.asarray(palette[picks.reshape(-1, picks.shape[-1])])
