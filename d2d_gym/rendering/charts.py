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
from d2d_gym.support.arrays import Array

IDLE, OUTAGE = (0.72, 0.72, 0.72, 1.0), (0.7, 0.0, 0.0, 1.0)
LEGEND: dict[str, Any] = {
    "fontsize": 8,
    "frameon": False,
    "columnspacing": 0.8,
    "handletextpad": 0.3,
    "handlelength": 1.3,
}
_MOST_LABELLED, _MOST_WITH_CAPS = 64, 16  # rows
_MOST_COLUMNS = 1000  # a longer episode shows every n-th slot
_ROW_PIXELS, _BAR_PIXELS = 14, 12
_EMPTY, _DELIVERED, _WHITE = (0.87, 0.87, 0.87, 1.0), (0.9, 0.96, 0.88, 1.0), (1.0, 1.0, 1.0, 1.0)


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
    """Stack the terms of each channel's cellular UE and of its sending pairs. Links alone get a bar each."""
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
        cap = wording.milliwatts(outcome.cap_w[pair]) * bool(capped[pair])
        if by_pair and cap and count <= _MOST_LABELLED:
            axes.text(span / 100, row, cap, va="center", fontsize=6.5)
        elif not by_pair and count <= _MOST_LABELLED and abs(width) > span / 25:
            fits = cap and width > span / 9 and count <= _MOST_WITH_CAPS
            label = f"{pair}\n{cap}" if fits else f"{pair}{'*' * bool(cap)}"
            starred |= label.endswith("*")
            axes.text(starts[-1] + width / 2, row, label, ha="center", va="center", fontsize=6.5)
    edge = 0.6 * (not by_pair)
    axes.barh(rows, widths, 0.86, np.array(starts), color=colours[outcome.channel[pairs]], ec="white", lw=edge)
    name, unit, _ = wording.words(config)
    parts = ": cellular UE in grey, then its pairs" if config.cellular_ues else " of each pair"
    penalty = ", less its penalty" * (not callable(config.objective))
    notes = ["* capped"] * starred + [f"red: in outage{penalty}"] * wording.has_floor(config)
    axes.set_xlabel(f"{name}{unit}{parts}\n{'; '.join(notes)}".rstrip(), fontsize=8 if notes else 9)
    axes.set_xlim(limits)
    as_rows(axes, count, "pair" if by_pair else "channel")


def draw_choices(axes: Axes, history: History, config: Config, colours: Array) -> None:
    """Draw a row for each pair. A slot's colour is its channel, and its height the cap; lines show what is left."""
    played, pairs = history.choices.shape
    every = max(1, -(-played // _MOST_COLUMNS))
    if played:
        pixels = _pixels(history, config, colours, every)
        axes.imshow(pixels, aspect="auto", interpolation="nearest", extent=(0, played, pairs - 0.5, -0.5))
    keys: list[Patch | Line2D] = [
        Patch(color=colour, label=f"channel {channel}" if channel == 0 else str(channel))
        for channel, colour in enumerate(colours[: 8 * (len(colours) <= 8)])
    ]
    if limited := np.isfinite(history.charge[0]).any():
        keys += [_run_down(axes, history.charge, every, "charge", "-"), Patch(color=_EMPTY, label="empty")]
    if history.payload is not None:
        line = _run_down(axes, history.payload, every, "payload", "--" if limited else "-")
        keys += [line, Patch(color=_DELIVERED, label="delivered")]
    continuous = history.cap_w is not None
    notes = ["lower bar: lower cap"] * (any(config.power_caps_w) or continuous)
    notes += ["gap: silent"] * (0 in config.power_caps_w or continuous)
    if keys:
        columns = 4 if limited and history.payload is not None else 6
        title = {"title": "; ".join(notes), "title_fontsize": 8}
        axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=columns, **LEGEND | title)
    if pairs <= 64:
        axes.hlines(np.arange(pairs) + 0.5, 0, played, colors="0.75", lw=0.5)
    as_rows(axes, pairs, "pair")
    _count_slots(axes, history)
    axes.tick_params(labelbottom=False)


def draw_objectives(axes: Axes, history: History, config: Config, limits: tuple[float, float]) -> None:
    """Draw each slot's objective, so that the area is the episode's."""
    axes.stairs(history.objectives, fill=True, color="0.45")
    axes.set(ylim=limits, xlabel="slot")
    if history.objectives.size and (last := history.objectives[-1]) < limits[0]:
        note = f"last slot: {last:,.0f}, as progress\non unfinished payloads is lost"
        axes.text(1, 1, note, transform=axes.transAxes, ha="right", va="top", fontsize=7)
    axes.set_ylabel(wording.total_name(config) if history.payload is None else "reward", fontsize=9)
    _count_slots(axes, history)
    tidy(axes)


def draw_mean_rates(axes: Axes, history: History, config: Config, highest: float) -> None:
    """Draw each pair's mean rate up to each slot, which is what an objective over the episode scores."""
    assert history.mean_rates is not None
    every, mbit_s = 1 + len(history.choices) // _MOST_COLUMNS, history.mean_rates * config.bandwidth_hz / 1e6
    slots = np.arange(len(mbit_s))[::every] + 1
    axes.plot(slots, np.where(mbit_s > 0, mbit_s, np.nan)[::every], color="0.25", lw=0.6, alpha=0.7)
    axes.set(ylim=np.array([1e-3, 1]) * highest * config.bandwidth_hz / 1e6, yscale="log", xlabel="slot")
    starved = (mbit_s[-1:] == 0).sum()
    axes.set_ylabel("each pair's mean rate (Mbit/s)" + f"\n{starved} have sent nothing" * bool(starved), fontsize=9)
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
    axes.set_xlim(0, min(history.num_slots, max(len(history.choices), _MOST_COLUMNS)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _pixels(history: History, config: Config, colours: Array, every: int) -> Array:
    """Return RGBA rows, `_ROW_PIXELS` for each pair, with a column for every so many slots."""
    by_slot: list[Array] = [history.choices, history.caps_w(config), history.empty, history.delivered]
    choices, caps_w, empty, delivered = (values[::every].T[:, None] for values in by_slot)
    if history.cap_w is None:  # levels lie decades apart, so they are drawn by rank
        levels_w = np.unique([np.inf, *filter(None, config.power_caps_w)])
        shares = np.searchsorted(levels_w, caps_w, side="right") / len(levels_w)
    else:
        shares = np.sqrt(np.minimum(caps_w / full_power_w(config), 1))
    above = np.arange(_ROW_PIXELS)[::-1, None]
    palette = np.round(255 * np.array([*colours, _DELIVERED, _EMPTY, _WHITE])).astype(np.uint8)
    blank = np.where(above < _BAR_PIXELS, np.where(delivered, -3, np.where(empty, -2, -1)), -1)
    picks = np.where(above < _BAR_PIXELS * shares, choices % config.num_channels, blank)
    return np.asarray(palette[picks.reshape(-1, picks.shape[-1])])
