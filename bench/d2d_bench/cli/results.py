"""`d2d-gym results`, which makes the tables of the manual's page of results."""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import typer

from d2d_baselines import SLOT_BASELINES
from d2d_baselines.toolkit import ALL_GAINS, Task, best_known, task_of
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
from d2d_gym.support.disk import write_text
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import IDS

_UNCAPPED = "best channels alone"
_UNTRAINED = "untrained fast"
_ROOM = "room"
_TIMED_OPTIMA = 20
_OWN_ROW = "own row"


class _Standing(NamedTuple):
    """A row of an id's first table, as the page has it."""

    name: str
    score: str
    knows: str

    @classmethod
    def of(cls, cells: dict[str, str]) -> Self:
        label, score = list(cells.values())[:2]
        name = re.sub(r" \[\d+]", "", label).replace("\\", "")
        return cls(name, score.split()[0], cells.get("knows", _OWN_ROW if name == "best_response" else ALL_GAINS))

    def __str__(self) -> str:
        return f"{self.name} {self.score}"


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
            section = _section(
                task_of(env_id, IDS[env_id].results_settings), run, episodes or IDS[env_id].results_episodes
            )
        write_text(page, _with_section(_text_of(page), env_id, section))
        console.note(f"Wrote the tables of {env_id} to {page}")
    if _ROOM in chosen or _place_of(_ROOM, _text_of(page)):
        write_text(page, _with_section(text := _text_of(page), _ROOM, _room(text)))


def _room(text: str) -> str:
    """Return how far the ceiling is above all that learns nothing, and a central policy above pairs on their own."""
    header = [
        "id",
        "best that learns nothing",
        "ceiling",
        "room",
        "best local rule",
        "best that signals",
        "best central policy",
        "room",
    ]
    lines = []
    for env_id in IDS:
        if (place := _place_of(env_id, text)) and "\n\n|" in place[0]:
            first_table = re.findall(r"^\|(.*)\|$", place[0].split("\n\n")[1], re.MULTILINE)
            headings, _, *table = ([cell.strip() for cell in line.split("|")] for line in first_table)
            in_percent = any(heading.startswith(("gain over", "share of")) for heading in headings)
            rows = [_Standing.of(dict(zip(headings, line, strict=True))) for line in table]
            played = [row for row in rows if row.name not in CEILINGS]
            rules = [row for row in played if not row.name.startswith("agent") and "/" not in row.name]
            ceiling = [row for row in rows if row.name in CEILINGS]
            local_rules = [row for row in rules if row.knows == _OWN_ROW]
            signalling = [row for row in played if row.knows.startswith(f"{_OWN_ROW}, ")]
            alone = [row for row in played if row.knows.startswith(_OWN_ROW)]
            central = [row for row in played if alone and row not in alone]
            best = [str(group[0]) if group else "–" for group in (rules, ceiling, local_rules, signalling, central)]
            lines.append(
                [env_id, *best[:2], _step(rules, ceiling, in_percent), *best[2:], _step(alone, central, in_percent)]
            )
    return to_markdown(Table(header, lines))


def _step(lower: list[_Standing], upper: list[_Standing], in_percent: bool) -> str:
    """Return how far the first and best row of the upper group lies above that of the lower."""
    if not lower or not upper:
        return "–"
    low, high = float(lower[0].score), float(upper[0].score)
    return f"{high / low - 1:+.1%}" if in_percent else f"{high - low:+.1f}"


def _run(
    env_id: str, starmap: Mapper[Any], progress: OnProgress, keep: Path | None, policies: Any, episodes: int | None
) -> Report:
    with claimed(keep) if keep else contextlib.nullcontext():
        report = Comparison.of(policies, Suite.of(env_id, episodes, IDS[env_id].results_settings)).run(
            starmap, keep, progress
        )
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
    notes = tables.settings_notes(report.settings) + notes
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
        for agent in [load(name, task) for name in options.shipped_agents(task.env_id)]:
            if agent.env_settings["observation"] == "local_signals":
                policies["untrained"] = agent.untrained()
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
    auction = SLOT_BASELINES["auction"]()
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
