"""The map of a drop beside its channels, or beside its slots so far. No display is needed."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase

from d2d_gym.cell import Cell
from d2d_gym.outcome import solve
from d2d_gym.rendering import wording
from d2d_gym.rendering.cell_map import draw_map, has_streets
from d2d_gym.rendering.charts import (
    channel_colours,
    draw_channels,
    draw_choices,
    draw_objectives,
    draw_series,
    reach,
)
from d2d_gym.rendering.history import History
from d2d_gym.support.arrays import Array, Ints

SIZE_INCHES = (9.6, 5.6)
DPI = 100
# Left, bottom, width and height of the map and of the chart.
_BESIDE = (0.0, 0.085, 0.56, 0.86), (0.62, 0.11, 0.36, 0.81)
_STACKED = (0.02, 0.5, 0.96, 0.46), (0.13, 0.06, 0.83, 0.385)
_CHART_ALONE = (0.12, 0.11, 0.84, 0.81)

Limits = tuple[float, float]


class Scene(NamedTuple):
    """One moment of an episode."""

    cell: Cell
    assignment: Ints
    history: History | None = None

    @property
    def sums_up(self) -> bool:
        """Whether one map can stand for the whole episode, as it can for a drop, a single slot, or streets."""
        return (
            self.history is None
            or self.history.of_probes
            or self.history.num_steps == 1
            or has_streets(self.cell.config)
        )


def limits_of(scenes: Iterable[Scene]) -> Limits:
    """Return a range of the objective that holds the charts of all these scenes."""
    values = np.concatenate(
        [reach(solve(cell, choices)) if history is None else _in_view(history) for cell, choices, history in scenes]
    )
    return 1.03 * values.min(initial=0.0), 1.03 * values.max(initial=0.0) or 1.0


def _in_view(history: History) -> Array:
    """Return the values that the lower chart must have room for.

    With payloads, the last slot takes back the pay for unfinished payloads. That loss would dwarf the other slots, so
    it counts as 0 here.
    """
    if history.panel:  # it is drawn instead
        return history.series[history.panel].ravel()
    takes_back = not history.pays_rates and len(history.objectives) == history.num_steps
    return np.append(history.objectives[:-1], max(history.objectives[-1], 0)) if takes_back else history.objectives


def render(scenes: Mapping[str, Scene], limits: Limits | None = None, *, maps: bool = True) -> Array:
    """Return an RGB picture of one scene, or of several side by side, under their titles."""
    many, limits = len(scenes) > 1, limits or limits_of(scenes.values())
    tall = maps and next(iter(scenes.values())).cell.positions is not None
    figure = Figure((4.8 * len(scenes), 9.6 if tall else 5.6) if many else SIZE_INCHES, DPI)
    canvas = FigureCanvasAgg(figure)
    for panel, (title, scene) in zip(figure.subfigures(1, len(scenes), squeeze=False)[0], scenes.items(), strict=True):
        draw(panel, scene, title=title, stacked=many, limits=limits, maps=maps)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def draw(
    figure: FigureBase,
    scene: Scene,
    *,
    title: str = "",
    stacked: bool = False,
    limits: Limits | None = None,
    maps: bool = True,
) -> None:
    """Draw one scene. A drop with no positions has no map."""
    cell, assignment, history = scene
    outcome, config, limits = solve(cell, assignment), cell.config, limits or limits_of([scene])
    headline = wording.headline(outcome, history)
    figure.suptitle(
        f"{title}: {headline}" if title else headline, y=0.985, size=10 if stacked else 12, parse_math=False
    )
    colours, chart = channel_colours(config.num_channels), _CHART_ALONE
    if maps and (positions := cell.positions) is not None:
        area, chart = _STACKED if stacked else _BESIDE
        may_be_silent = 0 in config.power_caps_w or (history is not None and history.run_out)
        draw_map(figure.add_axes(area), positions, outcome, colours, bool(may_be_silent))
    if history is None:
        draw_channels(figure.add_axes(chart), outcome, colours, limits)
        return
    left, bottom, width, height = chart
    low = 0.45 if history.panel else 0.22  # the lower chart's share of the height
    upper = left, bottom + (low + 0.03) * height, width, (0.88 - low) * height
    draw_choices(figure.add_axes(upper), history, config, colours)
    lower = figure.add_axes((left, bottom, width, low * height))
    if history.panel:
        draw_series(lower, history, history.panel, limits[1])
    else:
        draw_objectives(lower, history, config, limits)
