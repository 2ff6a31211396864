"""The render modes of an env, and an allocation as text, in ASCII."""

from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.outcome import Outcome, solve
from d2d_gym.rendering import wording
from d2d_gym.rendering.history import History
from d2d_gym.support.arrays import Bools, Ints

FRAMES_PER_SECOND = 2
_BAR_WIDTH = 24
_RECENT_SLOTS = 16


class Viewer:
    """Shows allocations in one mode, and owns the window of mode "human"."""

    def __init__(self, mode: str | None) -> None:
        self._mode = mode
        self._window: Any = None

    def __reduce__(self) -> tuple[type["Viewer"], tuple[str | None]]:
        return Viewer, (self._mode,)  # a copy opens its own window

    def show(self, cell: Cell, assignment: Ints, history: History | None = None) -> Any:
        """Return text or an RGB array, or update the window."""
        if self._mode is None:
            gym.logger.warn("render() does nothing without a render_mode; pass one to gym.make")
            return None
        if self._mode == "ansi":
            return describe(solve(cell, assignment), history)
        from d2d_gym.rendering import picture

        scene = picture.Scene(cell, assignment, history)
        if self._mode == "rgb_array":
            return picture.render({"": scene})
        import matplotlib.pyplot as plt

        if self._window is None:
            self._window = plt.figure(figsize=picture.SIZE_INCHES, dpi=picture.DPI)
        if self._window.canvas.required_interactive_framework is None:  # no display
            print(describe(solve(cell, assignment), history))
        else:
            self._window.clear()
            picture.draw(self._window, scene)
            plt.pause(1 / FRAMES_PER_SECOND)
        return None

    def close(self) -> None:
        """Close the window."""
        if self._window is not None:
            import matplotlib.pyplot as plt

            plt.close(self._window)
            self._window = None


def describe(outcome: Outcome[float], history: History | None = None) -> str:
    """Return a line for each channel, with its value and its pairs; over slots, also one for each pair.

    Where the pairs have one channel to themselves, each sending pair has a line instead.
    """
    config, placed, sending = outcome.config, outcome.assignment >= 0, np.flatnonzero(~outcome.silent)
    caps = {pair: wording.milliwatts(outcome.cap_w[pair]) for pair in np.flatnonzero(wording.is_capped(outcome))}
    if wording.by_pair(config):
        first, last = "pair", "cap" if caps else ""
        rows = [(int(pair), outcome.term[1 + pair], caps.get(pair, "")) for pair in sending]
    else:
        first, last = "channel", "pairs"
        names = np.array([f"{pair}[{caps[pair]}]" if pair in caps else str(pair) for pair in sending])
        rows = [
            (channel, value, " ".join(names[outcome.channel[sending] == channel]))
            for channel, value in enumerate(outcome.channel_objective)
        ]
    longest = max([0.0, *(value for _, value, _ in rows)]) or 1.0
    lines = [wording.headline(outcome, history, 1)]
    quantity = wording.words(config)[0] if history is None or history.pays_rates else "reward"
    lines.append(f"{first:>7} {quantity:>10} {'':{_BAR_WIDTH}} {last}".rstrip())
    for index, value, note in rows:
        bar = "#" * round(_BAR_WIDTH * value / longest)
        lines.append(f"{index:>7} {value:>10,.1f} {bar:{_BAR_WIDTH}} {note}".rstrip())
    lines += _listed("cellular UEs in outage", outcome.in_outage & config.cellular_ues)
    lines += _listed("silent", placed & outcome.silent) + _listed("waiting", ~placed)
    return "\n".join(lines if history is None else lines + _by_pair(history, config)) + "\n"


def _listed(title: str, marked: Bools) -> list[str]:
    return [f"{title}: {' '.join(map(str, np.flatnonzero(marked)))}"] if marked.any() else []


def _by_pair(history: History, config: Config) -> list[str]:
    channels, caps_w, recent = config.num_channels, history.caps_w(config), slice(-_RECENT_SLOTS, None)
    names = np.array(
        [f"{c % channels}/{c // channels}" if c >= channels else str(c) for c in range(config.num_choices)]
    )
    marks, width = np.where(caps_w[recent] == 0, ".", names[history.choices[recent]]), max(map(len, names))
    keys = []
    if history.cap_w is None:
        keys = [f"/{level} {wording.milliwatts(cap_w)}" for level, cap_w in enumerate(config.power_caps_w, 1) if cap_w]
    keys.append(". silent")
    for series, run_out in history.run_out.items():
        marks[run_out[recent]] = series.mark
        keys.append(f"{series.mark} {series.at_zero}")
    columns = {
        series.label: [format(value, series.spec) if np.isfinite(value) else "unlimited" for value in values[-1]]
        for series, values in history.series.items()
    }
    steps = "probes" if history.of_probes else "slots"
    rows = [["pair", *columns, f"channel in the latest {steps} ({', '.join(keys)})"]]
    for pair, (slots, *left) in enumerate(zip(marks.T, *columns.values(), strict=True)):
        rows.append([str(pair), *left, " ".join(mark.ljust(width) for mark in slots)])
    return [
        " ".join([pair.rjust(7), *(text.rjust(10) for text in left), slots]).rstrip() for pair, *left, slots in rows
    ]
