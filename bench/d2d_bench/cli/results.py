"""`d2d-gym results`, which makes the tables of the manual's page of results."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_baselines.toolkit import Task, best_known, task_of
from d2d_bench.cli import console, options
from d2d_bench.cli.evaluate import default_policies
from d2d_bench.evaluation.comparison import Comparison
from d2d_bench.evaluation.entry import Entry
from d2d_bench.reports import tables
from d2d_bench.reports.report import Report
from d2d_bench.support.estimates import ratio_of
from d2d_bench.support.process_pool import workers
from d2d_bench.support.table_formats import to_markdown, to_paragraph
from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.support.atomic import write_text
from d2d_gym.toolkit import IDS

_UNCAPPED = "best channels alone"
_FEWER_EPISODES = {"D2DAuctionLarge-v0": 50}  # the agent takes seconds for each
_TIMED_OPTIMA = 20


def results(
    page: Annotated[Path, typer.Option(help="The Markdown file to rewrite.")] = Path("docs/results.md"),
    env: Annotated[list[str] | None, typer.Option(help="Redo only this id's tables. Repeatable.")] = None,
    episodes: Annotated[int | None, typer.Option(help="How many, in place of each table's own count.")] = None,
    keep: Annotated[Path | None, typer.Option(help="A folder of finished episodes: play only what is new.")] = None,
    jobs: options.Jobs = 1,
) -> None:
    """Evaluate all shipped policies, and put each id's tables between <!-- ID --> and <!-- end --> in a page."""
    for env_id in [checks.choice("--env", env_id, IDS) for env_id in env or IDS]:
        comparison = Comparison.of(_policies(task_of(env_id)), env_id, episodes or _FEWER_EPISODES.get(env_id))
        with console.progress() as progress, workers(jobs, ordered=False) as starmap:
            report = comparison.run(starmap, keep and keep / env_id, progress)
            if report.reference == "optimum":  # a stored optimum has no time
                solver = Comparison.of("optimal", env_id, min(len(report.seeds), _TIMED_OPTIMA), references=False)
                seconds = solver.run(starmap, None, progress).runs["optimal"][0].per_cell["seconds"]
                timed = [run._replace(per_cell=run.per_cell | {"seconds": seconds}) for run in report.runs["optimum"]]
                report = dataclasses.replace(report, runs=report.runs | {"optimum": timed})
        if report.failures:
            raise ValueError(f"The tables of {env_id} stay as they were, because {', '.join(report.failures)} failed")
        write_text(page, _with_section(page.read_text("utf-8") if page.exists() else "", env_id, _section(report)))
        console.note(f"Wrote the tables of {env_id} to {page}")


def _policies(task: Task) -> dict[str, Any]:
    policies: dict[str, Any] = {name: name for name in default_policies(task)}
    if not task.slotted and "agent" in policies:
        policies["agent fast"] = Entry("agent", fast=True)
    if not task.slotted and task.config.fixed_power_w is None:
        policies |= {name: name for name in ("best_response", "fixed_power_auction")}
        policies |= {_UNCAPPED: _best_channels} if task.config.power_caps_w else {}
    return policies


def _best_channels(cell: Cell) -> Ints:
    return best_known(cell.replace(power_caps_w=())).assignment


def _section(report: Report) -> str:
    """Return an id's tables. The second is left out where no UE can be silent or in outage."""
    reference, shown = str(report.reference), tables.both(report)
    shown = shown if {"outage_share", "silent_share"} & set(report.details or ()) else shown[:1]
    notes = [note for name in report.rows for note in tables.row_notes(report, name)]
    if reference == "best known":
        notes.append(tables.proofs(report))
    if _UNCAPPED in report.runs:
        capped, uncapped = (report.per_cell(name, "objective") for name in (reference, _UNCAPPED))
        notes.append(
            f"Channels with caps lie {tables.percent(ratio_of(capped - uncapped, uncapped))} above the {_UNCAPPED}."
        )
    return "\n".join([to_paragraph(f"{tables.title(report)}."), *map(to_markdown, shown), *map(to_paragraph, notes)])


def _with_section(text: str, env_id: str, section: str) -> str:
    """Replace an id's section, or else add it at the end."""
    marked = f"<!-- {env_id} -->\n{section}<!-- end -->"
    place = re.search(rf"<!-- {env_id} -->(?:(?!<!--).)*<!-- end -->", text, re.DOTALL)
    return f"{text[: place.start()]}{marked}{text[place.end() :]}" if place else f"{text}\n{marked}\n"
