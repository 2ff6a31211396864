"""Each channel's share of the objective, as a bar."""

import numpy as np
from matplotlib.axes import Axes

from d2d_gym.outcome import Outcome
from d2d_gym.rendering import wording
from d2d_gym.rendering.style import IDLE, OUTAGE, as_rows
from d2d_gym.support.arrays import Array

_MOST_LABELLED = 64  # channels


def reach(outcome: Outcome[float]) -> tuple[float, float]:
    """Return how far the bars go to the left, which only a penalty does, and to the right."""
    penalised = np.minimum(outcome.term[: outcome.config.num_channels], 0)
    return penalised.min(), (outcome.channel_objective - penalised).max()


def draw_channels(axes: Axes, outcome: Outcome[float], colours: Array, limits: tuple[float, float]) -> None:
    """Stack the terms of each channel's cellular UE and of its sending pairs."""
    channels, pairs = outcome.config.num_channels, np.flatnonzero(~outcome.silent)
    homes, widths, caps_w = outcome.channel[pairs], outcome.term[channels + pairs], outcome.cap_w[pairs]
    span = limits[1] - limits[0]
    ends, starts = np.maximum(outcome.term[:channels], 0), []
    for pair, home, width, cap_w in zip(pairs, homes, widths, caps_w, strict=True):
        starts.append(ends[home])
        ends[home] += width
        if channels <= _MOST_LABELLED and width > span / 25:
            fits = np.isfinite(cap_w) and width > span / 9 and channels <= 16
            label = f"{pair}\n{wording.milliwatts(cap_w)}" if fits else f"{pair}{'*' * bool(np.isfinite(cap_w))}"
            axes.text(ends[home] - width / 2, home, label, ha="center", va="center", fontsize=6.5)
    fills = np.where(outcome.in_outage[:, None], OUTAGE, IDLE)
    axes.barh(np.arange(channels), outcome.term[:channels], color=fills, height=0.86)
    axes.barh(homes, widths, left=np.array(starts), color=colours[homes], edgecolor="white", linewidth=0.6, height=0.86)
    name, unit = wording.TERMS[outcome.config.objective]
    notes = ["* capped"] * any(outcome.config.power_caps_w)
    notes += ["red: in outage, less its penalty"] * bool(outcome.config.min_cellular_rate)
    label = f"{name} ({unit}): cellular UE in grey, then its pairs\n{'; '.join(notes)}"
    axes.set_xlabel(label.rstrip(), fontsize=8 if notes else 9)
    axes.set_xlim(limits)
    as_rows(axes, channels, "channel")
