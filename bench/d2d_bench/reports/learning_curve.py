"""Learning curves, from the `run.json` of training runs."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from d2d_bench.support.chart_style import COLOURS, new_chart, save_chart

_LINE_STYLES = ("--", "-", ":", "-.")


def plot_learning_curves(runs: Sequence[Path], stem: Path) -> None:
    """Plot the validation scores of runs on the same cells or traces, with a line for each of their references."""
    from d2d_agents.toolkit import read_record

    records = [read_record(path) for path in runs]
    references = records[0]["references"]
    in_view = [*references.values(), *(record["best"]["objective"] for record in records)]
    gap = max(max(in_view) - references["auction"], abs(references["auction"]) / 200) or 1.0
    figure, row = new_chart(2, (5.0, 3.8))
    for axes, x_name, x_label in zip(row, ("steps", "seconds"), ("env steps", "training time (s)"), strict=True):
        for record, colour in zip(records, itertools.cycle(COLOURS)):
            x, y = ([point[name] for point in record["curve"]] for name in (x_name, "objective"))
            axes.plot(x, y, "o-", markersize=3, color=colour, label=record["plan"]["recipe"])
        for (name, value), style in zip(references.items(), itertools.cycle(_LINE_STYLES)):
            axes.axhline(value, color="black", linewidth=1, linestyle=style, label=name)
        axes.set(xlabel=x_label, ylim=(min(in_view) - gap / 2, max(in_view) + gap / 5))
    row[0].set_ylabel("validation score")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(records[0]["plan"]["env_id"])
    save_chart(figure, stem)
