"""Learning curves, from the `run.json` of training runs."""

from collections.abc import Sequence
from pathlib import Path

from d2d_bench.support.chart_style import COLOURS, new_chart, save_chart
from d2d_gym.support.archive import checked_header


def plot_learning_curves(runs: Sequence[Path], stem: Path) -> None:
    """Plot the validation utility of runs on the same cells, between lines for the auction and the optimum."""
    from d2d_agents.toolkit import FORMAT, VERSION

    records = [checked_header(path.read_text("utf-8"), FORMAT, VERSION, path) for path in runs]
    auction, optimum = records[0]["auction"], records[0]["optimum"]
    figure, row = new_chart(2, (5.0, 3.8))
    for axes, x_name, x_label in zip(row, ("steps", "seconds"), ("env steps", "training time (s)"), strict=True):
        for index, record in enumerate(records):
            x, y = ([point[name] for point in record["curve"]] for name in (x_name, "total_utility"))
            axes.plot(x, y, "o-", markersize=3, color=COLOURS[index % len(COLOURS)], label=record["plan"]["recipe"])
        axes.axhline(optimum, color="black", linewidth=1, label="optimum")
        axes.axhline(auction, color="black", linewidth=1, linestyle="--", label="auction")
        gap = max(optimum - auction, auction / 200)
        lowest = min(auction, *(record["best"]["total_utility"] for record in records))
        axes.set(xlabel=x_label, ylim=(lowest - 1.2 * gap, auction + 1.2 * gap))
    row[0].set_ylabel("total utility on validation cells")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(records[0]["plan"]["env_id"])
    save_chart(figure, stem)
