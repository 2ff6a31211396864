"""One comparison for each value of a setting."""

import contextlib
import functools
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d2d_bench.evaluation.comparison import Comparison, PolicyFailedWarning
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.metrics import FIGURES
from d2d_bench.reports.report import Report, save_report
from d2d_bench.reports.results import Failure
from d2d_bench.reports.sweep import Sweep, gaps, listed, names_of
from d2d_bench.support.messages import OnProgress, show_progress
from d2d_bench.support.process_pool import Mapper, workers
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath
from d2d_gym.support.locks import claimed
from d2d_gym.toolkit import CellSource, TraceSource


def sweep(
    policies: Mapping[str, Any] | Iterable[str] | str,
    env_id: str,
    name: str,
    values: Iterable[Any],
    episodes: int | None = None,
    *,
    along: Mapping[str, Iterable[Any]] | None = None,
    metric: str | Sequence[str] = "objective",
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | Callable[[dict[str, Any]], CellSource | None] | None = None,
    traces: TraceSource | Callable[[dict[str, Any]], TraceSource | None] | None = None,
    bound: bool = True,
    baseline: str | None = None,
    references: bool = True,
    out: FilePath | None = None,
    jobs: int = 1,
    ray: str | None = None,
    on_progress: OnProgress = show_progress,
) -> Sweep:
    """Run `evaluate` for each value of a setting, on the same seeds. Every value is checked before any is played.

    Args:
        policies: As for `evaluate`: names, or a mapping from each row's name to its policy.
        env_id: Any id that is registered with Gymnasium.
        name: The setting, such as "num_pairs" or "scenario.side_m". On a user's id it is a keyword of `gym.make`.
        values: The setting's values, in the setting's own unit.
        episodes: How many of the suite's seeds to play at each value. By default all.
        along: Other settings that change with the swept setting, each with as many values as `values` has. The table,
            the figure and the CSV file name them.
        metric: What the table and the figure show, by its name in `Report.estimate`. Several metrics get a panel each.
        settings: Changes that hold at every value. The swept settings go on top of them.
        cells: Your own drops or their file, or a function that takes the changed settings at a value and returns the
            drops.
        traces: Your own traces for a slotted id, in any of the forms of `cells`.
        bound: False leaves out the optimum or the bound, which has to be found anew for each value.
        baseline: The row that all others are paired with. By default it is the id's baseline.
        references: False leaves out the id's references, apart from the baseline.
        out: A folder for the files of `Sweep.save`, with each value's report in a folder inside it. Another call with
            the same folder reuses the finished episodes, also with more values, more policies or another metric.
        jobs: How many local processes to use; -1 is one for each core.
        ray: The address of a Ray cluster to use instead.
        on_progress: Is called with the value and the row's name, its finished episodes and their total.

    Returns:
        Each value's report, in the order of `values`. A value that is a list has a tuple as its key. A policy that
        cannot play a value has no row there, and gives a `PolicyFailedWarning`. Values between which nothing changed
        give a warning too.
    """
    given = list(policies) if isinstance(policies, Iterator) else policies
    comparisons, metrics, points = {}, listed(metric), _points(name, values, along or {})
    texts = names_of(points)
    for value, changed in points.items():
        with _naming(name, texts[value]):
            changed = {**(settings or {}), **changed}
            own: list[Any] = [source(changed) if callable(source) else source for source in (cells, traces)]
            suite = Suite.of(env_id, episodes, changed, *own)
            comparison = Comparison.of(given, suite, bound=bound, baseline=baseline, references=references)
            comparisons[value] = _playable(comparison)
    _check_metrics(metrics, comparisons.values())
    folder, reports = None if out is None else Path(out), Sweep(name, metric)
    with workers(jobs, ray) as starmap, claimed(folder) if folder else contextlib.nullcontext():
        for value, report in run_each(name, comparisons, starmap, folder, on_progress):
            reports[value] = report
            for gap in gaps(name, texts[value], report):
                warnings.warn(gap, PolicyFailedWarning, stacklevel=2)
        if folder:
            reports.save(folder)
    for stretch in reports._flat_stretches():
        warnings.warn(stretch, stacklevel=2)
    return reports


def run_each(
    name: str, comparisons: Mapping[Any, Comparison], starmap: Mapper[Any], out: Path | None, on_progress: OnProgress
) -> Iterator[tuple[Any, Report]]:
    """Yield each value with its report. Progress and errors name the value."""

    def progress(label: str, row: str, done: int, total: int) -> None:
        on_progress(f"{label}: {row}", done, total)

    texts = names_of(comparisons)
    for value, folder in (_folders(out, name, texts) if out else dict.fromkeys(texts)).items():
        with _naming(name, texts[value]), warnings.catch_warnings(action="ignore", category=PolicyFailedWarning):
            report = comparisons[value].run(starmap, folder, functools.partial(progress, f"{name}={texts[value]}"))
        if folder:
            save_report(report, folder)
        yield value, report


def _check_metrics(metrics: list[str], comparisons: Iterable[Comparison]) -> None:
    """Refuse a metric that no value will have. What a user's id reports shows only when it is played."""
    known: list[str] = []
    for one in comparisons:
        task, case = one.suite.task, one.suite.case(one.suite.seeds[0])
        if not task.config:
            return
        if not one.bound and {"gap_closed", "share_of_optimum"} & set(metrics):
            raise ValueError("gap_closed and share_of_optimum need the optimum or the bound, so leave bound on")
        known += [*task.score(case, task.player(task.reference("random"))(case))["metrics"], "rate_p5", *FIGURES]
    for key in metrics:
        checks.choice("metric", key, dict.fromkeys(known))


def _points(name: str, values: Iterable[Any], along: Mapping[str, Iterable[Any]]) -> dict[Any, dict[str, Any]]:
    """Return the swept settings at each value."""
    if not isinstance(name, str) or name in along:
        raise ValueError(f"name must be that of one setting, which is not in along; got {name!r}")
    columns = {}
    for setting, column in {name: values, **along}.items():
        if isinstance(column, str) or not isinstance(column, Iterable):
            raise TypeError(f"The values of {setting} must be a list, got {column!r}")
        columns[setting] = [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in column]
        if not columns[setting] or len(columns[setting]) != len(columns[name]):
            wanted = (
                "at least one value" if setting == name else f"a value for each of the {len(columns[name])} of {name}"
            )
            raise ValueError(f"{setting} needs {wanted}, got {len(columns[setting])}")
    keys = [_key_of(value) for value in columns[name]]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"The values of {name} must all differ, got {', '.join(map(names_of(keys).__getitem__, keys))}"
        )
    return {key: {setting: column[index] for setting, column in columns.items()} for index, key in enumerate(keys)}


def _key_of(value: Any) -> Any:
    """Return a value in a form that can be a key of a dict."""
    if isinstance(value, list | tuple):
        return tuple(map(_key_of, value))
    with contextlib.suppress(TypeError):
        hash(value)
        return value
    return repr(value)


def _folders(out: Path, name: str, texts: Mapping[Any, str]) -> dict[Any, Path]:
    """Return each value's folder. A name that is too long, or is taken if letter case is ignored, gets a checksum."""

    def spelt(value: object) -> str:
        return "=".join(re.sub(r"[^\w.+-]+", "_", str(part)).strip("_") for part in (name, value))

    folders, there = dict[Any, Path](), {path.name for path in out.glob("*")}
    for value, text in texts.items():
        earlier = spelt(getattr(value, "__name__", value))[:120]  # as version 0.2 named it
        own, taken = earlier if earlier in there else spelt(text), {x.name.casefold() for x in folders.values()}
        if own.casefold() in taken or (own not in there and len(own.encode()) > 120):
            own = f"{own.encode()[:110].decode(errors='ignore')}-{zlib.crc32(ascii(text).encode()):08x}"
        folders[value] = out / own
    return folders


def _playable(comparison: Comparison) -> Comparison:
    """Refuse now what would stop the sweep half way: a function that fails, or a baseline that cannot play."""
    comparison.suite.task.check_repeatable()
    if isinstance(failure := comparison.players[comparison.baseline], Failure):
        raise ValueError(f"the baseline {comparison.baseline} cannot play, so choose another: {failure.message}")
    return comparison


@contextlib.contextmanager
def _naming(name: str, value: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"At {name}={value}: {error}") from error
