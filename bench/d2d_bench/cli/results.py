"""`d2d-gym results`, which makes the tables of the manual's page of results."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from d2d_baselines.toolkit import best_known
from d2d_bench.cli import console, options
from d2d_bench.evaluation.comparison import evaluate
from d2d_bench.evaluation.entry import Entry
from d2d_bench.reports import tables
from d2d_bench.reports.report import Report
from d2d_bench.reports.results import BOUND
from d2d_bench.support.estimates import bootstrap
from d2d_bench.support.table_formats import to_markdown, to_paragraph
from d2d_gym import SLOT_ENV_IDS, Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.support.atomic import write_text

_UNCAPPED = "best channels alone"
_ON_EVERY_CELL = ("local_search", "myopic", "best_response", "fixed_power_auction", "random")
# How many episodes each table has, and the policies that only it has.
_TABLES = {
    "D2DAuction-v0": (1000, ["optimal", "matching"]),
    "D2DAuctionSmall-v0": (1000, ["optimal", "matching"]),
    "D2DAuctionDense-v0": (1000, ["optimal"]),
    "D2DAuctionLarge-v0": (200, []),
    "D2DAuctionAsPrinted-v0": (1000, ["matching"]),
    "D2DPower-v0": (1000, ["optimal", _UNCAPPED]),
    "D2DUrban-v0": (1000, ["optimal"]),
    "D2DBattery-v0": (200, []),
    "D2DDelayed-v0": (200, []),
}


def results(
    page: Annotated[Path, typer.Option(help="The Markdown file to rewrite.")] = Path("docs/results.md"),
    env: Annotated[str | None, typer.Option(help="Redo only this id's tables.")] = None,
    episodes: Annotated[int | None, typer.Option(help="How many, in place of each table's own count.")] = None,
    jobs: options.Jobs = 1,
) -> None:
    """Evaluate all shipped policies, and put each id's tables between <!-- ID --> and <!-- end --> in a page."""
    for env_id in _TABLES if env is None else [checks.choice("--env", env, _TABLES)]:
        with console.progress() as progress:
            count = _TABLES[env_id][0] if episodes is None else episodes
            report = evaluate(_policies(env_id), env_id, count, jobs=jobs, on_progress=progress)
        if report.failures:
            raise ValueError(f"The tables of {env_id} stay as they were, because {', '.join(report.failures)} failed")
        write_text(page, _with_section(page.read_text("utf-8") if page.exists() else "", env_id, _section(report)))
        console.note(f"Wrote the tables of {env_id} to {page}")


def _policies(env_id: str) -> dict[str, Any]:
    names = options.shipped_agents(env_id)
    if env_id not in SLOT_ENV_IDS:
        names += ["agent fast", *_ON_EVERY_CELL, *_TABLES[env_id][1]]
    own = {"agent fast": Entry("agent", fast=True), _UNCAPPED: _best_channels}
    return {name: own.get(name, name) for name in names}


def _best_channels(cell: Cell) -> Ints:
    return best_known(cell.replace(power_caps_w=())).assignment


def _section(report: Report) -> str:
    reference, runs = str(report.reference), dict(report.runs)
    if solver := runs.pop("optimal", None):  # it is there for its time, which a stored optimum lacks
        (stored,) = runs[reference]
        runs[reference] = [stored._replace(per_cell=stored.per_cell | {"seconds": solver[0].per_cell["seconds"]})]
    report = dataclasses.replace(report, runs=runs)
    parts = [to_paragraph(f"{tables.title(report)}."), to_markdown(tables.standing(report))]
    if report.dynamics or tables.is_protective(report):
        parts.append(to_markdown(tables.radio(report)))
    if reference != BOUND and not all(report.proven):
        parts.append(to_paragraph(tables.proofs(report)))
    if _UNCAPPED in runs:
        both = np.array([report.per_cell(name, "objective") for name in (reference, _UNCAPPED)])
        (gain,) = bootstrap(lambda means: means[:1] / means[1] - 1, both)
        parts.append(f"Channels with caps lie {tables.percent(gain)} above the {_UNCAPPED}.\n")
    return "\n".join(parts)


def _with_section(text: str, env_id: str, section: str) -> str:
    """Replace an id's section, or else add it at the end."""
    marked = f"<!-- {env_id} -->\n{section}<!-- end -->"
    place = re.search(rf"<!-- {env_id} -->(?:(?!<!--).)*<!-- end -->", text, re.DOTALL)
    return f"{text[: place.start()]}{marked}{text[place.end() :]}" if place else f"{text}\n{marked}\n"
