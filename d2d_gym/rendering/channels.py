"""The objective as bars: one for each channel, or one for each pair where all have one channel to themselves."""

import numpy as np
from matplotlib.axes import Axes

from d2d_gym.outcome import Outcome
from d2d_gym.rendering import wording
from d2d_gym.rendering.style import IDLE, OUTAGE, as_rows
from d2d_gym.support.arrays import Array

_MOST_LABELLED, _MOST_WITH_CAPS = 64, 16  # rows


def reach(outcome: Outcome[float]) -> tuple[float, float]:
    """Return how far the bars go to the left, where negative terms are stacked, and to the right."""
    channels, pairs = outcome.config.num_channels, np.flatnonzero(~outcome.silent)
    rows = np.r_[:channels, pairs + 1 if wording.by_pair(outcome.config) else outcome.channel[pairs]]
    terms = outcome.term[np.r_[:channels, channels + pairs]]
    return np.bincount(rows, np.minimum(terms, 0)).min(), np.bincount(rows, np.maximum(terms, 0)).max()


def draw_channels(axes: Axes, outcome: Outcome[float], colours: Array, limits: tuple[float, float]) -> None:
    """Stack the terms of each channel's cellular UE and of its sending pairs."""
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
