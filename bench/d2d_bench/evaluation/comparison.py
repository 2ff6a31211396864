"""A paired comparison of policies on the same cases."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from d2d_baselines.toolkit import ALL_GAINS, ALL_SLOTS, CannotPlayError, Note, Player, Record, is_loose
from d2d_bench.evaluation.entry import REFERENCES, prepare
from d2d_bench.evaluation.journal import Journal, discard
from d2d_bench.evaluation.optima import find_optima
from d2d_bench.evaluation.provenance import COMMAND, versions
from d2d_bench.evaluation.runner import Runner, Trial, allocate
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.faults import with_ceiling_checked
from d2d_bench.reports.metrics import without_shares
from d2d_bench.reports.report import Report, save_report
from d2d_bench.reports.results import BOUND, CEILINGS, Failure, Run, columns_against
from d2d_bench.support.messages import OnProgress, show_progress
from d2d_bench.support.process_pool import Mapper, workers
from d2d_gym import Config
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import CellSource, TraceSource, fall_back_to_python, why_in_python

_SIGNALS = "local_signals"
_SIGNALLING_RULE = "echo_rule"


class PolicyFailedWarning(RuntimeWarning):
    """A policy raised, and the report has no row for it."""


def evaluate(
    policies: Mapping[str, Any] | Iterable[str] | str = (),
    env_id: str = "D2DAuction-v0",
    episodes: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | None = None,
    traces: TraceSource | None = None,
    bound: bool = True,
    baseline: str | None = None,
    references: bool = True,
    out: FilePath | None = None,
    jobs: int = 1,
    ray: str | None = None,
    on_progress: OnProgress = show_progress,
) -> Report:
    """Compare policies on the same episodes of any registered id.

    On d2d-gym's ids, and on ids that `d2d_gym.register` made, the score is the objective, and the table also has the
    id's references and its optimum or hindsight bound. On any other id the score is the episode's return, and every
    number in the last `info` is a metric. If such an env wraps a d2d-gym env and passes actions to it unchanged,
    d2d-gym's references play through the wrappers.

    Args:
        policies: Names of policies, or a mapping from each row's name to a policy, to an `Entry`, or to a list of
            policies or entries, one for each training seed. `Entry` lists the kinds of policy.
        env_id: Any id that is registered with Gymnasium. "module:Id" imports the module first.
        episodes: How many of the suite's seeds to play, from the first. By default all are played: as many as the
            d2d-gym id has, also inside your own wrappers, and 200 on other ids. A larger number goes on with the next
            seeds, whose optimum or bound is not shipped and has to be found.
        settings: Changes to the id's settings, such as your own `objective`. On other ids, keywords of `gym.make`.
        cells: Your own drops, or a file of them, in place of the drops that a one-shot id draws.
        traces: Your own traces, or a file of them, in place of the traces that a slotted id draws.
        bound: False leaves out the optimum or the bound, and so the column "gap closed".
        baseline: The row that all others are paired with: one of `policies`, or a reference's name. By default it is
            the id's baseline, or the first policy if the id has none.
        references: False leaves out the id's references, apart from the baseline.
        out: A folder for the report's files. An interrupted call with the same folder goes on where it stopped.
        jobs: How many local processes to use; -1 is one for each core.
        ray: The address of a Ray cluster to use instead.
        on_progress: Is called with a row's name, its finished episodes and their total.
            By default one line shows the progress in a notebook or on a terminal.

    Returns:
        The report. A policy that fails has no row, and gives a `PolicyFailedWarning`.
    """
    suite = Suite.of(env_id, episodes, settings, cells, traces)
    comparison = Comparison.of(policies, suite, bound=bound, baseline=baseline, references=references)
    with workers(jobs, ray) as starmap:
        if out is None:
            return comparison.run(starmap, None, on_progress)
        with claimed(out):
            report = comparison.run(starmap, Path(out), on_progress)
            save_report(report, out)
            if not report.failures:
                discard(Path(out))
    return report


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A comparison whose arguments are checked and whose policies are loaded."""

    suite: Suite
    players: dict[str, list[Player] | Failure]
    baseline: str
    references: list[str]  # the rows that are references
    all_references: list[str]  # all of the id's references, whether or not they play
    bound: bool

    @classmethod
    def of(
        cls, policies: Any, suite: Suite, *, bound: bool = True, baseline: str | None = None, references: bool = True
    ) -> Self:
        """Check the arguments of `evaluate`, and do no other work."""
        task, groups = suite.task, _groups(policies)
        bound, references = checks.flag("bound", bound), checks.flag("references", references)
        replaced = [name for name, group in groups.items() if [getattr(x, "source", x) for x in group] != [name]]
        for name in groups:
            if name in CEILINGS or (name == task.baseline and name in replaced):
                raise ValueError(f"The name {name!r} is kept for the reference row. Choose another.")
        usual = [name for name in task.references if references and name not in replaced]
        baseline = next((name for name in (baseline, task.baseline, *groups, *usual) if name is not None), None)
        if baseline is None:
            raise ValueError(f"{task.env_id} has no references of its own, so name at least one policy")
        checks.choice("baseline", baseline, dict.fromkeys([*groups, *REFERENCES]))
        players: dict[str, list[Player] | Failure] = {}
        for name, group in ({name: [name] for name in (baseline, *usual)} | groups).items():
            try:
                players[name] = [prepare(entry, task) for entry in group]
            except CannotPlayError as error:
                players[name] = Failure(suite.seeds[0], str(error))
        all_references = list(task.references)
        prepared = (player for group in players.values() if isinstance(group, list) for player in group)
        any_signals = any(player.observation == _SIGNALS for player in prepared)
        # Policies that signal are compared with a reference that knows as much as they do.
        if any_signals and task.config and _SIGNALLING_RULE not in all_references:
            all_references.append(_SIGNALLING_RULE)
            if references and _SIGNALLING_RULE not in players:
                players[_SIGNALLING_RULE] = [prepare(_SIGNALLING_RULE, task)]
        shown = [name for name in all_references if name in players and name not in replaced]
        return cls(
            suite=suite,
            players=players,
            baseline=baseline,
            references=shown or [baseline],
            all_references=all_references,
            bound=bound and task.ceiling is not None,
        )

    def run(self, starmap: Mapper[Any], folder: Path | None, on_progress: OnProgress) -> Report:
        """Play every row, and then find the ceiling. Finished cases stay in the journal of any `folder`."""
        suite, task = self.suite, self.suite.task
        task.check_repeatable(suite.seeds[:3])
        with contextlib.closing(Journal(folder, suite)) as journal:
            runner = Runner(suite, journal, starmap, on_progress)
            was_compiled = task.radio is not None and not why_in_python(task.radio.config)
            played, failures, optima = self._play(runner)
            records = [*optima, *(record for runs in played.values() for run in runs for record in run)]
            if task.radio and was_compiled and _has_fallen_back(task.radio.config, records):
                journal.forget_all()  # a wrong compiled objective has made choices and proofs, so all is played again
                played, failures, optima = self._play(dataclasses.replace(runner, starmap=itertools.starmap))
        proven = [record["proven"] for record in optima]
        ceiling = ("best known" if task.ceiling == "optimum" and not all(proven) else task.ceiling) if optima else None
        players = {name: group for name, group in self.players.items() if name in played and isinstance(group, list)}
        rows = ({ceiling: [optima]} if ceiling else {}) | played
        runs = {name: list(map(_run_of, records)) for name, records in rows.items()}
        has_zero = not task.radio or task.radio.has_zero
        usual_columns = list(task.columns) if has_zero else without_shares(task.columns)
        report = Report(
            env_id=task.env_id,
            config=task.config.to_dict() | {"path_loss": _name_of(task.config.path_loss)} if task.config else {},
            dynamics=task.dynamics and task.dynamics.to_dict(),
            settings=suite.changes(),
            suite=task.kind,
            seeds=list(suite.seeds),
            versions=dict(versions()),
            reference=ceiling,
            baseline=self.baseline,
            baselines=self.references,
            columns=columns_against(runs[self.baseline], usual_columns),
            details=task.details,
            other_rules=[name for name, group in players.items() if any(player.other_rules for player in group)],
            upper_bounds=[record["upper_bound"] for record in optima],
            proven=proven,
            bound_is_approximate=bool(optima) and is_loose(task.config),
            runs=runs,
            caveats=self._caveats(players, rows, ceiling),
            failures=failures,
            usual_columns=usual_columns,
            references=self.all_references,
            sources={name: [dict(player.source) for player in group] for name, group in players.items()},
            command=COMMAND.get(),
            knows=_knowledge(players, ceiling) if task.slotted else {},
            delays={name: _delays_of(runs) for name, runs in played.items() if "delays" in runs[0][0]},
        )
        return with_ceiling_checked(report)

    def _play(self, runner: Runner) -> tuple[dict[str, list[list[Record]]], dict[str, Failure], list[Record]]:
        """Return the records of each row that can play, the failures of the others, and the records of the ceiling."""
        played, failures = dict[str, list[list[Record]]](), {}
        for name, group in self.players.items():
            result = group if isinstance(group, Failure) else _run_group(runner, name, group)
            if not isinstance(result, Failure):
                played[name] = result
                continue
            failures[name], complaint = result, f"failed on seed {result.seed}: {result.message}"
            if name == self.baseline:
                raise ValueError(f"The baseline {name} {complaint} (all rows need one; `baseline` names another)")
            warnings.warn(f"{name} {complaint}", PolicyFailedWarning, stacklevel=4)
        return played, failures, find_optima(runner) if self.bound else []

    def _caveats(
        self, players: dict[str, list[Player]], rows: dict[str, list[list[Record]]], ceiling: str | None
    ) -> list[Note]:
        """Gather the notes of the task, of the players and of the suite."""
        task, seeds = self.suite.task, self.suite.seeds
        notes = task.notes(players, {name: [one for run in runs for one in run] for name, runs in rows.items()})
        doubts = {name: [text for player in group for text in player.doubts] for name, group in players.items()}
        for text in dict.fromkeys(text for texts in doubts.values() for text in texts):
            names = [name for name in doubts if text in doubts[name]]
            notes.append(Note(f"{text}: {', '.join(names)}.", names))
        if ceiling and len(seeds) > task.episodes and task.kind == "standard":
            later = f"Seeds {seeds[task.episodes]} to {seeds[-1]} lie beyond the suite's {task.episodes}"
            notes.append(Note(f"{later}, and have no shipped {task.ceiling}: it was found in this run.", [ceiling]))
        if not task.config and not self._repeats(players[self.baseline][0], rows[self.baseline][0][0]):
            message = (
                f"{self.baseline} gave two different returns on seed {seeds[0]}, so the rows may not have met the same "
                "episodes. The env should draw all random numbers from self.np_random, which reset(seed=...) seeds, "
                "and keep nothing from one episode to the next, such as running statistics."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
            notes.append(Note(message))
        return notes

    def _repeats(self, player: Player, first: Record) -> bool:
        """Play the first episode of a user's id again, and tell whether it gives the same return.

        d2d-gym's own ids need no such check, because `check_repeatable` compares their gains.
        """
        again = allocate(player, self.suite, self.suite.seeds[0])
        score = math.nan if isinstance(again, Failure) else again["metrics"]["objective"]
        return math.isclose(score, first["metrics"]["objective"], rel_tol=1e-6)


def _groups(policies: Any) -> dict[str, list[Any]]:
    """Return each row's policies, one for each training seed."""
    if not isinstance(policies, Mapping):
        listed = list(policies) if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        if not all(isinstance(name, str) for name in listed):
            raise TypeError("policies must be names, or a dict from a name to each policy: {'mine': model}")
        policies = {name: name for name in listed}
    groups = {name: list(given) if isinstance(given, list | tuple) else [given] for name, given in policies.items()}
    for name, group in groups.items():
        if not isinstance(name, str) or not name.isprintable() or not name or not group:
            raise ValueError(f"Each row needs a printable name and at least one policy, got {name!r}: {group!r}")
    return groups


def _run_group(runner: Runner, name: str, group: list[Player]) -> list[list[Record]] | Failure:
    runs = []
    for index, player in enumerate(group):
        label = name if len(group) == 1 else f"{name} {index + 1}/{len(group)}"
        records = runner.run(label, Trial(player), player.identity)
        if isinstance(records, Failure):
            return records
        runs.append(records)
    return runs


def _run_of(records: list[Record]) -> Run:
    names = dict.fromkeys(name for record in records for name in record["metrics"])
    per_cell = {name: [record["metrics"].get(name) for record in records] for name in names}
    plans = ["assignment"]
    if any("cap_w" in record for record in records):
        plans.append("cap_w")
    per_cell |= {name: [record.get(name) for record in records] for name in ("seconds", *plans)}
    if not all("rate" in record for record in records):
        return Run(per_cell=per_cell, rate_p5=math.nan)
    rates = [record["rate"] for record in records]
    return Run(
        per_cell=per_cell,
        rate_p5=float(np.percentile(rates, 5)),
        rates=[[float(f"{rate:.6g}") for rate in case] for case in rates],
    )


def _has_fallen_back(config: Config, records: list[Record]) -> bool:
    """Tell whether a user's compiled objective has differed from its Python form in any process. If so, use Python."""
    if reason := next((record["in_python"] for record in records if "in_python" in record), ""):
        fall_back_to_python(config, reason)
    return bool(why_in_python(config))


def _knowledge(players: dict[str, list[Player]], ceiling: str | None) -> dict[str, str]:
    """Return what each row knows."""
    knows = {name: " or ".join(dict.fromkeys(player.knows for player in group)) for name, group in players.items()}
    return knows | {ceiling: ALL_SLOTS if ceiling == BOUND else ALL_GAINS} if ceiling else knows


def _delays_of(runs: list[list[Record]]) -> list[int]:
    """Return how many packets had each delay in slots, in all episodes and training seeds of a row."""
    counts = (record["delays"] for records in runs for record in records)
    return [sum(column) for column in itertools.zip_longest(*counts, fillvalue=0)]


def _name_of(function: object) -> str | None:
    return None if function is None else getattr(function, "__qualname__", type(function).__name__)
