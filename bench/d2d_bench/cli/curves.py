"""`d2d-gym curves`."""

from pathlib import Path
from typing import Annotated

import typer

from d2d_bench.cli import console
from d2d_bench.reports.learning_curve import plot_learning_curves

_RUNS_HELP = "RUN or NAME=RUN, a training folder or its run.json. Runs of one name, or else one recipe, are seeds."


def curves(
    runs: Annotated[list[str], typer.Argument(help=_RUNS_HELP, show_default=False)],
    out: Annotated[Path, typer.Option(help="The figure's path; it gets .pdf, .png and .csv.")] = Path("learning_curve"),
    against: Annotated[str, typer.Option(help="The x axis: steps or seconds.")] = "steps",
) -> None:
    """Draw the learning curves of training runs, with a band over seeds and the references as lines."""
    named: dict[str, list[str]] = {}
    for spec in runs:
        name, _, run = ("", "", spec) if Path(spec).exists() or "=" not in spec else spec.partition("=")
        named.setdefault(name, []).append(run)
    plot_learning_curves(named, out, against=against)
    console.note(f"Wrote {out} as PDF, PNG and CSV")
