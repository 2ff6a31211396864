"""The charts beside the map: a drop's objective as bars, or the slots so far and what each gave."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from d2d_gym.config import Config, full_power_w
from d2d_gym.outcome import Outcome
from d2d_gym.rendering import wording
from d2d_gym.rendering.history import History
from d2d_gym.slots.features import Series
from d2d_gym.support.arrays import Array

IDLE = (0.72, 0.72, 0.72, 1.0)
OUTAGE = (0.7, 0.0, 0.0, 1.0)
LEGEND: dict[str, Any] = {
    "fontsize": 8,
    "frameon": False,
    "columnspacing": 0.8,
    "handletextpad": 0.3,
    "handlelength": 1.3,
}
_MOST_LABELLED = 64  # with more rows, bars get no labels
_MOST_WITH_CAPS = 16  # with more rows, a star stands for a bar's cap
_MOST_COLUMNS = 1000  # a longer episode shows every n-th slot
_MOST_NAMED_PROBES = 6
_ROW_PIXELS = 14
_BAR_PIXELS = 12
_LINE_STYLES = ("-", "--", ":")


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


def reach(outcome: Outcome[float]) -> tuple[float, float]:
    """Return how far the bars go to the left, where negative terms are stacked, and to the right."""
    channels, pairs = outcome.config.num_channels, np.flatnonzero(~outcome.silent)
    rows = np.r_[:channels, pairs + 1 if wording.by_pair(outcome.config) else outcome.channel[pairs]]
    terms = outcome.term[np.r_[:channels, channels + pairs]]
    return np.bincount(rows, np.minimum(terms, 0)).min(), np.bincount(rows, np.maximum(terms, 0)).max()


def draw_channels(axes: Axes, outcome: Outcome[float], colours: Array, limits: tuple[float, float]) -> None:
    """Draw a bar for each channel, which stacks the terms of its cellular UE and of its sending pairs.

    With one channel and no cellular UE, each pair gets a bar of its own.
    """
    config, pairs = outcome.config, np.flatnonzero(~outcome.silent)
    channels, by_pair, capped = config.num_channels, wording.by_pair(config), wording.is_capped(outcome)
    count, rows = (config.num_pairs, pairs) if by_pair else (channels, outcome.channel[pairs])
    widths, span = outcome.term[channels + pairs], limits[1] - limits[0]
    ends, starts, starred = np.zeros((2, count)), [], False  # to the right and to the left
    if config.cellular_ues:
        axes.barh(range(count), outcome.term[:count], 0.86, color=np.where(outcome.in_outage[:, None], OUTAGE, IDLE))
        ends = np.array([np.maximum(outcome.term[:count], 0), np.minimum(outcome.term[:count], 0)])
    for pair, row, width in zip(pairs, rows, widths, strict=True):
        starts.append(ends[int(width < 0), row])
        ends[int(width < 0), row] += width
        cap = wording.milliwatts(outcome.cap_w[pair]) if capped[pair] else ""
        if by_pair and cap and count <= _MOST_LABELLED:
            axes.text(span / 100, row, cap, va="center", fontsize=6.5)
        elif not by_pair and count <= _MOST_LABELLED and abs(width) > span / 25:
            fits = cap and width > span / 9 and count <= _MOST_WITH_CAPS
            label = f"{pair}\n{cap}" if fits else f"{pair}*" if cap else str(pair)
            starred |= label.endswith("*")
            axes.text(starts[-1] + width / 2, row, label, ha="center", va="center", fontsize=6.5)
    edge = 0.0 if by_pair else 0.6
    axes.barh(rows, widths, 0.86, np.array(starts), color=colours[outcome.channel[pairs]], ec="white", lw=edge)
    name, unit, _ = wording.words(config)
    parts = ": cellular UE in grey, then its pairs" if config.cellular_ues else " of each pair"
    notes = ["* capped"] if starred else []
    if wording.has_floor(config):
        notes.append("red: in outage" if callable(config.objective) else "red: in outage, less its penalty")
    axes.set_xlabel(f"{name}{unit}{parts}\n{'; '.join(notes)}".rstrip(), fontsize=8 if notes else 9)
    axes.set_xlim(limits)
    as_rows(axes, count, "pair" if by_pair else "channel")


def draw_choices(axes: Axes, history: History, config: Config, colours: Array) -> None:
    """Draw a row for each pair, in which a slot's colour is the pair's channel and its height is the pair's cap.

    Lines show the charge or the payload that the pair has left.
    """
    played, pairs = history.choices.shape
    every = max(1, -(-played // _MOST_COLUMNS))
    if played:
        pixels = _pixels(history, config, colours, every)
        axes.imshow(pixels, aspect="auto", interpolation="nearest", extent=(0, played, pairs - 0.5, -0.5))
    keys: list[Patch | Line2D] = [
        Patch(color=colour, label=f"channel {channel}" if channel == 0 else str(channel))
        for channel, colour in enumerate(colours if len(colours) <= 8 else [])
    ]
    styles = iter(_LINE_STYLES)
    for series, values in history.series.items():
        if not series.panel:
            keys.append(_run_down(axes, values, every, series.label, next(styles)))
        if series.at_zero:
            keys.append(Patch(color=series.colour, label=series.at_zero))
    continuous, notes = history.cap_w is not None, []
    if any(config.power_caps_w) or continuous:
        notes.append("lower bar: lower cap")
    if 0 in config.power_caps_w or continuous:
        notes.append("gap: silent")
    if keys:
        columns = 4 if len(history.run_out) > 1 else 6
        title = {"title": "; ".join(notes), "title_fontsize": 8}
        axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=columns, **LEGEND | title)
    if pairs <= 64:
        axes.hlines(np.arange(pairs) + 0.5, 0, played, colors="0.75", lw=0.5)
    as_rows(axes, pairs, "pair")
    _count_slots(axes, history)
    axes.tick_params(labelbottom=False)


def draw_objectives(axes: Axes, history: History, config: Config, limits: tuple[float, float]) -> None:
    """Draw each step's objective. If the steps are slots, the area under the curve is the episode's objective."""
    axes.stairs(history.objectives, fill=True, color="0.45")
    axes.set(ylim=limits, xlabel="" if history.of_probes else "slot")
    if history.objectives.size and (last := history.objectives[-1]) < limits[0]:
        note = f"last slot: {last:,.0f}, as progress\non unfinished payloads is lost"
        axes.text(1, 1, note, transform=axes.transAxes, ha="right", va="top", fontsize=7)
    axes.set_ylabel(wording.total_name(config) if history.pays_rates else "reward", fontsize=9)
    _count_slots(axes, history)
    if history.of_probes and history.num_steps <= _MOST_NAMED_PROBES:
        names = [*(f"probe {number}" for number in range(1, history.num_steps)), "slot"]
        axes.set_xticks(np.arange(history.num_steps) + 0.5, names)
        for step, objective in enumerate(history.objectives):
            axes.text(
                step + 0.5, objective / 2, wording.total(objective), ha="center", va="center", color="white", size=7
            )
    elif history.of_probes:
        axes.set_xlabel("probe, and last the slot")
    tidy(axes)


def draw_series(axes: Axes, history: History, series: Series, highest: float) -> None:
    """Draw each pair's value after each slot: as a line on a logarithmic axis, or else as the shade of a row."""
    values, label = history.series[series], series.panel or series.label
    every = 1 + len(history.choices) // _MOST_COLUMNS
    if series.logarithmic:
        if len(values) > 1 and (starved := (values[-1] == 0).sum()):
            label += f"\n{starved} have sent nothing"
        shown = np.where(values > 0, values, np.nan)[::every]
        axes.plot(np.arange(len(values))[::every], shown, color="0.25", lw=0.6, alpha=0.7)
        axes.set(yscale="log", ylim=(1e-3 * highest, highest))
        axes.set_ylabel(label, fontsize=9)
    else:
        moments, pairs = values.shape
        extent = (0, moments, pairs - 0.5, -0.5)
        shades = axes.imshow(
            values[::every].T, "Reds", aspect="auto", interpolation="nearest", vmin=0, vmax=highest, extent=extent
        )
        scale = axes.figure.colorbar(shades, axes.inset_axes((0.68, -0.17, 0.3, 0.035)), orientation="horizontal")
        scale.ax.tick_params(labelsize=6, length=2, pad=1)
        scale.set_label(label, fontsize=7, labelpad=1)
        as_rows(axes, pairs, "pair")
    axes.set_xlabel("slot")
    _count_slots(axes, history)
    tidy(axes)


def _run_down(axes: Axes, left: Array, every: int, label: str, style: str) -> Line2D:
    """Draw `left[slot, pair]` in the row of each pair that has a limit, and return its key for the legend."""
    limited, played = np.flatnonzero(np.isfinite(left[0])), len(left) - 1
    slots, width = np.r_[0:played:every, played], min(0.9, 18 / left.shape[1])
    heights = limited + 0.5 - left[slots][:, limited] / (left[0, limited].max() or 1.0) * _BAR_PIXELS / _ROW_PIXELS
    lines = [np.column_stack([slots, height]) for height in heights.T]
    axes.add_collection(LineCollection(lines, colors="black", lw=width, ls=style))
    axes.scatter(np.full(limited.size, played), heights[-1], s=5 * width**2, c="black", clip_on=False)
    return Line2D([], [], color="black", lw=0.9, ls=style, label=label)


def _count_slots(axes: Axes, history: History) -> None:
    axes.set_xlim(0, min(history.num_steps, max(len(history.choices), _MOST_COLUMNS)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _pixels(history: History, config: Config, colours: Array, every: int) -> Array:
    """Return RGBA rows, `_ROW_PIXELS` for each pair, with a column for every so many slots."""
    shades = ["white", *(series.colour for series in history.run_out)]
    shade = np.zeros_like(history.choices)  # of the part of a slot that no bar covers
    for number, run_out in enumerate(history.run_out.values(), 1):
        shade[run_out] = number
    by_slot: list[Array] = [history.choices, history.caps_w(config), shade]
    choices, caps_w, shade = (values[::every].T[:, None] for values in by_slot)
    if history.cap_w is None:  # levels lie decades apart, so they are drawn by rank
        levels_w = np.unique([np.inf, *filter(None, config.power_caps_w)])
        shares = np.searchsorted(levels_w, caps_w, side="right") / len(levels_w)
    else:
        shares = np.sqrt(np.minimum(caps_w / full_power_w(config), 1))
    above = np.arange(_ROW_PIXELS)[::-1, None]
    palette = np.round(255 * np.array([*colours, *mpl.colors.to_rgba_array(shades)])).astype(np.uint8)
    blank = len(colours) + np.where(above < _BAR_PIXELS, shade, 0)
    picks = np.where(above < _BAR_PIXELS * shares, choices % config.num_channels, blank)
    return np.asarray(palette[picks.reshape(-1, picks.shape[-1])])
