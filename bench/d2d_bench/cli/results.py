"""`d2d-gym results`, which makes the tables of the manual's page of results."""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from d2d_baselines.toolkit import ALL_SLOT_BASELINES, RowRule, Task, best_known, task_of
from d2d_bench.cli import console, options
from d2d_bench.cli.evaluate import default_policies
from d2d_bench.evaluation.comparison import Comparison
from d2d_bench.evaluation.entry import Entry, load
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports import tables
from d2d_bench.reports.report import Report
from d2d_bench.reports.results import CEILINGS
from d2d_bench.support.estimates import ratio_of
from d2d_bench.support.messages import OnProgress
from d2d_bench.support.process_pool import Mapper, workers
from d2d_bench.support.table_formats import Table, to_markdown, to_paragraph
from d2d_gym import Cell, SlotView
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.support.disk import claimed, write_text
from d2d_gym.toolkit import IDS

_UNCAPPED = "best channels alone"
_UNTRAINED = "untrained fast"
_ROOM = "room"
_TIMED_OPTIMA = 20


def results(
    page: Annotated[Path, typer.Option(help="The Markdown file to rewrite.")] = Path("docs/results.md"),
    env: Annotated[
        list[str] | None,
        typer.Option(help="The id whose tables to redo, or room. Repeatable.", show_default="those in the page"),
    ] = None,
    episodes: Annotated[int | None, typer.Option(help="How many, in place of each table's own count.")] = None,
    keep: Annotated[Path | None, typer.Option(help="A folder of finished episodes: play only what is new.")] = None,
    jobs: options.Jobs = 1,
) -> None:
    """Evaluate all shipped policies, and put each id's tables between <!-- ID --> and <!-- end --> in a page.

    After <!-- room --> goes one table of how much room each id leaves, which follows from the page's other tables.
    """
    marked = re.findall(r"<!-- (\S+-v\d+) -->", _text_of(page))
    chosen = [checks.choice("--env", env_id, [*IDS, _ROOM]) for env_id in env or marked or [*IDS, _ROOM]]
    for env_id in (env_id for env_id in chosen if env_id != _ROOM):
        with console.progress() as progress, workers(jobs) as starmap:
            run = functools.partial(_run, env_id, starmap, progress, keep and keep / env_id)
            section = _section(task_of(env_id), run, episodes or IDS[env_id].results_episodes)
        write_text(page, _with_section(_text_of(page), env_id, section))
        console.note(f"Wrote the tables of {env_id} to {page}")
    if _ROOM in chosen or _place_of(_ROOM, _text_of(page)):
        write_text(page, _with_section(text := _text_of(page), _ROOM, _room(text)))


def _room(text: str) -> str:
    """Return what the ceiling adds to the best policy that learns nothing, and the best policy to a local rule."""
    local = ["best_response", *(name for name, make in ALL_SLOT_BASELINES.items() if isinstance(make(), RowRule))]
    header = ["id", "best that learns nothing", "ceiling", "room", "best local rule", "best central policy", "room"]
    lines = []
    for env_id in IDS:
        if (place := _place_of(env_id, text)) and "\n\n|" in place[0]:
            first_table = place[0].split("\n\n")[1]
            rows = re.findall(r"^\| ([^|]+?)(?: \[\d+])* +\| +(-?\d[\d.e+]*)", first_table, re.MULTILINE)
            played = [row for row in rows if row[0] not in CEILINGS]
            rules = [row for row in played if not row[0].startswith("agent") and "/" not in row[0]]
            central = _step(rules, [row for row in rows if row[0] in CEILINGS], "%" in first_table)
            alone = _step([row for row in played if row[0] in local], played, "%" in first_table)
            lines.append([env_id, *central, *alone])
    return to_markdown(Table(header, lines))


def _step(lower: list[tuple[str, str]], upper: list[tuple[str, str]], in_percent: bool) -> list[str]:
    """Return the first and best of each group of rows with its score, and how far the second lies above the first."""
    if not lower or not upper:
        return [" ".join(lower[0]) if lower else "–", "–", "–"]
    low, high = float(lower[0][1]), float(upper[0][1])
    return [" ".join(lower[0]), " ".join(upper[0]), f"{high / low - 1:+.1%}" if in_percent else f"{high - low:+.1f}"]


def _run(
    env_id: str, starmap: Mapper[Any], progress: OnProgress, keep: Path | None, policies: Any, episodes: int | None
) -> Report:
    with claimed(keep) if keep else contextlib.nullcontext():
        report = Comparison.of(policies, Suite.of(env_id, episodes)).run(starmap, keep, progress)
    if report.failures:
        raise ValueError(f"The tables of {env_id} stay as they were, because {', '.join(report.failures)} failed")
    return report


def _section(task: Task, run: Callable[[Any, int | None], Report], episodes: int | None) -> str:
    """Return an id's tables and notes. The second table is left out where pairs only choose a channel, once."""
    report = run(_policies(task), episodes)
    ceiling, count = str(report.ceiling), len(report.seeds)
    if ceiling == "optimum":  # a stored optimum has no time
        seconds = run("optimal", min(count, _TIMED_OPTIMA)).runs["optimal"][0].per_cell["seconds"]
        timed = [one._replace(per_cell=one.per_cell | {"seconds": seconds}) for one in report.runs[ceiling]]
        report = dataclasses.replace(report, runs=report.runs | {ceiling: timed})
    shown = tables.both(report)[: 2 if {"outage_share", "silent_share", "switches"} & set(report.details or ()) else 1]
    notes = sorted(tables.marked(report, [note for name in report.rows for note in tables.row_notes(report, name)]))
    if _UNTRAINED in report.runs:  # without `fast` it is too slow for all drops
        few = run({"untrained": _untrained(task)}, math.ceil(count / 5))
        closed = tables.percent(few["untrained"].gap_closed)
        notes.append(f"Untrained and with no search, the network closes {closed} on the first {len(few.seeds)} drops.")
    if ceiling == "best known":
        notes.append(tables.proofs(report))
    if _UNCAPPED in report.runs:
        capped, uncapped = (report.per_cell(name, "objective") for name in (ceiling, _UNCAPPED))
        notes.append(
            f"Channels with caps lie {tables.percent(ratio_of(capped - uncapped, uncapped))} above the {_UNCAPPED}."
        )
    return "\n".join([to_paragraph(f"{tables.title(report)}."), *map(to_markdown, shown), *map(to_paragraph, notes)])


def _text_of(page: Path) -> str:
    return page.read_text("utf-8") if page.exists() else ""


def _policies(task: Task) -> dict[str, Any]:
    """Return the command's default rows, and some that show what learning, planning and caps each add."""
    policies: dict[str, Any] = {name: name for name in default_policies(task)}
    if task.slotted:
        if task.dynamics.charge_range:
            policies["highest bid"] = lambda observation: observation[: task.config.num_choices].argmax()
        if (cap_w := IDS[task.env_id].auction_cap_w) and cap_w in task.config.power_caps_w:
            policies[f"auction at {1e3 * cap_w:g} mW"] = functools.partial(_capped_auction, cap_w=cap_w)
        return policies
    if "agent" in policies:
        policies |= {"agent fast": Entry("agent", fast=True), _UNTRAINED: Entry(_untrained(task), fast=True)}
    if task.config.fixed_power_w is None:
        policies |= {name: name for name in ("best_response", "fixed_power_auction")}
        policies |= {_UNCAPPED: _best_channels} if task.config.power_caps_w else {}
    return policies


def _untrained(task: Task) -> Any:
    """Return the id's one-shot agent before training. Its output layers start at 0, so it needs no seed."""
    from d2d_agents import Agent, Network

    trained = load("agent", task).network
    return Agent(Network(trained.width, trained.depth, general=trained.general, links=trained.links))


def _capped_auction(view: SlotView, cap_w: float) -> Ints:
    auction: Any = ALL_SLOT_BASELINES["auction"]()
    config = view.cell.config
    return np.asarray(auction(view) + (1 + config.power_caps_w.index(cap_w)) * config.num_channels)


def _best_channels(cell: Cell) -> Ints:
    return best_known(cell.replace(power_caps_w=())).assignment


def _place_of(name: str, text: str) -> re.Match[str] | None:
    return re.search(rf"<!-- {name} -->(?:(?!<!--).)*<!-- end -->", text, re.DOTALL)


def _with_section(text: str, name: str, section: str) -> str:
    """Replace a section, or else add it at the end."""
    marked, place = f"<!-- {name} -->\n{section}<!-- end -->", _place_of(name, text)
    return f"{text[: place.start()]}{marked}{text[place.end() :]}" if place else f"{text}\n{marked}\n"
