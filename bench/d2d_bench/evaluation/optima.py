"""The ceiling that no policy passes: each drop's optimum, or each episode's hindsight bound.

The ceilings of the standard suites are shipped. For any other suite they are found afresh.
"""

import contextlib
import dataclasses
import functools
import math
import sys
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d2d_baselines.toolkit import Bound, Player, Record, is_loose
from d2d_bench.evaluation.entry import prepare
from d2d_bench.evaluation.journal import Journal, discard
from d2d_bench.evaluation.runner import Runner, Trial, same_result
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import BOUND, CEILINGS, Failure
from d2d_bench.support.messages import OnProgress
from d2d_bench.support.process_pool import workers
from d2d_gym import Dynamics
from d2d_gym.support.archive import checked_header, read_npz, write_archive
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import digested, saved_config

FORMAT = "d2d-gym optima"
VERSION = 2
SHIPPED = Path(__file__).parents[1] / "optima"
_ROUNDING = 1e-6  # scores that differ by no more than this share count as equal
# Once `_TIMED_CASES` cases and `_TIMED_S` seconds have been timed, the user is told if the rest of the ceiling will
# take more than `_LONG_S` seconds.
_TIMED_CASES = 2
_TIMED_S = 5.0
_LONG_S = 30.0
_clock = time.monotonic


def find_optima(runner: Runner) -> list[Record]:
    """Return a record for each case of the runner's suite: the shipped one, or else a new one."""
    suite = runner.suite
    records = _stored(suite, SHIPPED)
    if missing := [seed for seed in suite.seeds if seed not in records]:
        on_progress = _forecasting(runner.on_progress)
        records |= _solve(dataclasses.replace(runner, suite=suite.part(missing), on_progress=on_progress))
    return [records[seed] for seed in suite.seeds]


def _forecasting(on_progress: OnProgress) -> OnProgress:
    """Return `on_progress`, extended to print one message if the remaining cases will take long.

    The first case is not timed, as it may include compiling.
    """
    marks, said = list[tuple[int, float]](), False

    def forecast(name: str, done: int, total: int) -> None:
        nonlocal said
        on_progress(name, done, total)
        if name not in CEILINGS:  # finished cases are being played again
            return
        marks[2:] = [(done, _clock())]  # the start, the first result and the latest result
        if said or len(marks) < 3:
            return
        _, (first_done, first_s), (_, latest_s) = marks
        cases = done - first_done
        seconds = latest_s - first_s
        if cases >= _TIMED_CASES and seconds >= _TIMED_S and (left_s := seconds / cases * (total - done)) > _LONG_S:
            said = True
            advice = "To do without it, stop and give --no-bound, or bound=False."
            left = f"about {math.ceil(left_s / 60)} min more, for {total - done} of {total} seeds"
            print(f"The {name} is not shipped for these, and will take {left}. {advice}", file=sys.stderr)

    return forecast


def regenerate(
    suite: Suite, folder: Path, jobs: int, on_progress: OnProgress, policies: Iterable[Any] = ()
) -> list[Record]:
    """Solve a standard suite and write its file. With `policies`, `merge` what they find instead."""
    players = [prepare(policy, suite.task) for policy in policies]
    if not suite.task.ceiling:
        foreign = f"{suite.task.env_id} has no optimum or bound, as its reward is not ours"
        raise ValueError(suite.task.notes({}, {})[0].text if suite.config else foreign)
    if suite.task.slotted and suite.task.drops_of:
        raise ValueError(f"{suite.task.env_id} has the optima of {suite.task.drops_of}, so name that id")
    if players and suite.task.ceiling == BOUND:
        raise ValueError(f"No policy can improve the {BOUND} of {suite.task.env_id}: name none")
    with workers(jobs) as starmap, claimed(folder):
        with contextlib.closing(Journal(folder, suite)) as journal:
            runner = Runner(suite, journal, starmap, on_progress)
            if not players:
                _write(suite, folder, records := _solve(runner))
            for number, player in enumerate(players, 1):
                found = runner.run(f"policy {number}", Trial(player, timed=False), player.identity)
                records = merge(suite.task.env_id, folder, _by_seed(found, suite, f"Policy {number} failed"))
        discard(folder)
    return [records[seed] for seed in suite.seeds]


def merge(env_id: str, folder: Path, found: Mapping[int, Record]) -> dict[int, Record]:
    """Improve the folder's file, or else a copy of the shipped one, and return all its records.

    `found` maps seeds to any of `assignment`, `upper_bound` and `proven`. Each value replaces the stored value if it is
    better.
    """
    suite = Suite.of(env_id)
    records = _stored(suite, folder if _path(suite, folder).exists() else SHIPPED)
    for seed, new in found.items():
        if seed not in records:
            raise ValueError(f"Seed {seed} of {env_id} has no stored optimum to improve: solve the suite first")
        if "cap_w" in new:
            raise ValueError("A policy with caps of its own cannot improve the optima, which keep to the id's levels")
        old = records[seed]
        best = max(old, suite.task.score(suite.case(seed), new.get("assignment", old["assignment"])), key=_objective)
        bound, value = min(old["upper_bound"], new.get("upper_bound", math.inf)), _objective(best)
        if value - bound > _ROUNDING * abs(value) and not is_loose(suite.config):
            raise ValueError(f"Seed {seed} reaches {value}, above its upper bound of {bound}: a bound is wrong")
        records[seed] = best | {"upper_bound": max(bound, value), "proven": old["proven"] or new.get("proven", False)}
    _write(suite, folder, records)
    return records


def _solve(runner: Runner) -> dict[int, Record]:
    task = runner.suite.task
    solver = Trial(Player(task.only(()).best), timed=False)
    found = runner.run(str(task.ceiling), solver, still_holds=functools.partial(_scores_as_stored, runner.suite))
    return _by_seed(found, runner.suite, f"The {task.ceiling} cannot be found")


def _scores_as_stored(suite: Suite, seed: int, record: Record) -> bool:
    """Tell whether a stored optimum's assignment still gets its stored score. A bound has no assignment."""
    return "assignment" not in record or same_result(_objective(_replayed(suite, seed, record)), _objective(record))


def _by_seed(records: list[Record] | Failure, suite: Suite, complaint: str) -> dict[int, Record]:
    if isinstance(records, Failure):
        raise ValueError(f"{complaint} on seed {records.seed}: {records.message}")
    return dict(zip(suite.seeds, records, strict=True))


def _stored(suite: Suite, folder: Path) -> dict[int, Record]:
    """Return the stored records for the suite's seeds, or no records if the file was made for other cases."""
    if suite.task.own or not (path := _path(suite, folder)).exists():
        return {}
    arrays = read_npz(path)
    header = checked_header(arrays["header"], FORMAT, VERSION, path)
    if header["version"] == 1:
        header["dynamics"], arrays["objective"] = None, arrays["total_utility"]
    made_for = saved_config(header["config"]), header["dynamics"] and Dynamics(**header["dynamics"])
    if made_for != (suite.config, _dynamics_of_ceiling(suite)):
        return {}
    rows, records = {seed: row for row, seed in enumerate(arrays["seed"].tolist())}, {}
    for seed in filter(rows.__contains__, suite.seeds):
        stored = {name: column[rows[seed]].tolist() for name, column in arrays.items() if name != "header"}
        played = _replayed(suite, seed, stored)
        if not math.isclose(_objective(played), stored["objective"], rel_tol=_ROUNDING):
            return {}
        found = played if "assignment" in stored else suite.task.score(None, Bound(stored["upper_bound"]))
        records[seed] = found | {"upper_bound": stored["upper_bound"], "proven": stored["proven"]}
    return records


def _dynamics_of_ceiling(suite: Suite) -> Dynamics | None:
    """Return the settings of slots on which the ceiling depends. What policies know makes no difference to it."""
    if suite.task.drops_of:
        return None
    dynamics: Dynamics = suite.dynamics
    return dynamics.replace(probes=0, neighbours=0, report_error_db=0.0, report_step_db=0.0)


def _write(suite: Suite, folder: Path, records: Mapping[int, Record]) -> None:
    played = [_replayed(suite, seed, record) for seed, record in records.items()]
    arrays = {name: np.array([record[name] for record in records.values()]) for name in ("upper_bound", "proven")}
    arrays |= {"seed": np.array(list(records)), "objective": np.array(list(map(_objective, played)))}
    if all("assignment" in record for record in records.values()):
        arrays["assignment"] = np.array([record["assignment"] for record in played], np.int16)
    dynamics = _dynamics_of_ceiling(suite)
    settings = {"config": suite.config.to_dict(), "dynamics": dynamics and digested(dynamics)}
    write_archive(_path(suite, folder), {"format": FORMAT, "version": VERSION, **settings}, arrays)


def _replayed(suite: Suite, seed: int, record: Record) -> Record:
    """Score a record's assignment on the case of its seed.

    A hindsight bound has no assignment. Fixed choices are scored instead, and their score shows whether the case is
    still the one that the bound was found for.
    """
    case, config = suite.case(seed), suite.config
    fixed = np.arange(config.num_pairs) % config.num_choices
    plan = record["assignment"] if "assignment" in record else [fixed] * len(case)
    if suite.task.slotted:
        plan = np.atleast_2d(plan)  # a drop's optimum is the plan of an episode of one slot
    return suite.task.score(case, plan)


def _objective(record: Record) -> float:
    return float(record["metrics"]["objective"])


def _path(suite: Suite, folder: Path) -> Path:
    return folder / f"{suite.task.drops_of or suite.task.env_id}.npz"
