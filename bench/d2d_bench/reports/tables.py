"""What the tables of a report show."""

import math
from collections.abc import Mapping

import numpy as np

from d2d_baselines.toolkit import Note
from d2d_bench.reports.metrics import FIGURES
from d2d_bench.reports.results import BOUND, TIE, Results
from d2d_bench.support.estimates import UNKNOWN, Estimate
from d2d_bench.support.table_formats import Table, escape_latex, split, to_latex, to_markdown, to_paragraph
from d2d_gym import Dynamics
from d2d_gym.toolkit import features_of

_NOTHING = "–"
_FEW_CASES = 30  # with fewer episodes, a note warns that the intervals can miss rare outcomes
_FEW_DIFFERENCES = 10  # if fewer episodes differ from the baseline or the ceiling, a note warns of narrow intervals
_PAGE_WIDTH = 112  # in characters of LaTeX's \footnotesize


def interval(estimate: Estimate, spec: str, factor: float = 1.0, unit: str = "") -> str:
    """Return "value [low, high]", without an interval that is undefined or a single point."""
    if math.isnan(estimate.value):
        return _NOTHING
    value, low, high = (_number(factor * x, spec) for x in estimate)
    return f"{value}{unit} [{low}, {high}]" if _has_width(estimate) else f"{value}{unit}"


def plus_minus(estimate: Estimate, spec: str, factor: float = 1.0, unit: str = "") -> str:
    """Return "value ±margin", with the longer side of the interval, rounded up at the value's last decimal."""
    if not _has_width(estimate):
        return interval(estimate, spec, factor, unit)
    value, low, high = (factor * x for x in estimate)
    text, margin = _number(value, spec), max(value - low, high - value)
    decimals = len(text.partition(".")[2])
    rounded = f"{margin:.1e}" if "e" in text else f"{math.ceil(margin * 10**decimals) / 10**decimals:.{decimals}f}"
    return f"{text}{unit} ±{rounded}"


def duration(seconds: float) -> str:
    """Return a time in ms, to about two digits."""
    return _NOTHING if math.isnan(seconds) else format(seconds * 1e3, ".2g" if seconds < 0.0099 else ",.0f")


def percent(estimate: Estimate, sign: str = "") -> str:
    """Return a share, with a decimal where one matters."""
    return interval(estimate, sign + (".1f" if estimate.value > -1 else ".0f"), 100, "%")


def standing(report: Results, *, brief: bool = False, short: bool = False) -> Table:
    """Return how each policy stands. `brief` writes ± for brackets, and `short` leaves out the wins and the times."""
    shown = [key for key in report.columns if _is_known(report, key)]
    if report._has_shares and not {"gain", "gap_closed", "share_of_baseline"} & set(shown):
        shown.append("gain")
    shown = [key for key in shown if key != "difference" or "share_of_baseline" not in shown]
    columns = dict(_column(report, key, brief) for key in ("objective", *shown))
    if not short:
        columns["win/tie/loss"] = [f"{row.wins:.0f}/{row.ties:.0f}/{row.losses:.0f}" for row in report.rows.values()]
        columns["ms a slot" if report.dynamics else "time (ms)"] = [duration(x.seconds) for x in report.rows.values()]
    if _has_kinds_of_row(report):
        columns["knows"] = [report.knows[name] for name in report.rows]
    labels = [_label(report, name) for name in report.rows]
    return Table(["policy", *columns], [list(line) for line in zip(labels, *columns.values(), strict=True)])


def details(report: Results) -> Table:
    """Return what each policy's choices do to the UEs, or on a user's id all its metrics."""
    everything = dict.fromkeys(key for row in report.rows.values() for key in row.estimates if key not in FIGURES)
    keys = [key for key in report.details or everything if key not in ("objective", *report.columns)]
    first = report.metric("objective").heading
    columns = dict(_column(report, key, True) for key in keys if report.metric(key).heading != first)
    rows = [
        [_label(report, name), *(cells[index] for cells in columns.values())]
        for index, name in enumerate(report.rows)
        if name != BOUND and columns
    ]
    return Table(["policy", *columns], rows)


def both(report: Results, *, brief: bool = False) -> list[Table]:
    """Return the standing, and the details if there are any. If `brief`, they are one table, for a terminal to fold."""
    first, second = standing(report, brief=brief), details(report)
    if not (brief and second.rows):
        return [table for table in (first, second) if table.rows]
    more, lacking = {label: cells for label, *cells in second.rows}, [_NOTHING] * (len(second.header) - 1)
    return [Table(first.header + second.header[1:], [row + more.get(row[0], lacking) for row in first.rows])]


def title(report: Results) -> str:
    """Return the tables' title, which says what was played: the id, the number of cases and their size."""
    config, own = report.config, report.suite.startswith("own")
    if own:
        name = report.suite.capitalize().replace("cells", "drops")
    else:
        name = report.env_id if report.suite == "standard" else f"{report.env_id} with {report.suite}"
    count = _count(len(report.seeds), report.noun)
    if not config:
        return f"{name}: {count}"
    if report.dynamics and not own:
        count += f" of {_count(report.dynamics['num_slots'], 'slot')}"
    size = f"{_count(config['num_channels'], 'channel')} × {_count(config['num_pairs'], 'pair')}"
    if config["power_caps_w"]:
        size += f", {1 + len(config['power_caps_w'])} power levels"
    return f"{name}: {count}, {size}"


def settings_notes(settings: Mapping[str, str]) -> list[str]:
    """Return the note that lists a user's settings, if there are any."""
    listed = ", ".join(f"{name}={value}" for name, value in settings.items())
    return [f"Settings: {listed}."] if listed else []


def notes(report: Results, *, brief: bool = False) -> list[str]:
    """Return what a reader of the tables has to know. `brief` leaves out only what the columns mean."""
    lines = settings_notes(report.settings)
    if not brief:
        lines += _definitions(report)
    lines += marked(report, caveats(report))
    return lines + [f"{name} failed on seed {one.seed}: {one.message}" for name, one in report.failures.items()]


def marked(report: Results, texts: list[str]) -> list[str]:
    """Return each note once, after the footnote mark that its rows have."""
    marks = _marks(report)
    return [f"{marks[text]} {text}" if text in marks else text for text in dict.fromkeys(texts)]


def _definitions(report: Results) -> list[str]:
    lines, base = [], report.baseline
    if report.metric("objective").label == "objective":
        lines.append(_objective(report))
    lines += utility_notes(report)
    if _is_known(report, "gap_closed"):
        lines.append(f"Gap closed = (policy - {base}) / ({report.ceiling} - {base}).")
    if "share_of_baseline" in report.columns:
        lines.append(f"The share of {base} is the mean of each {report.noun}'s share.")
    if "lead" in report.columns:
        rival = "the best reference: " if report._all_references_played else ""
        lines.append(f"The lead is in points of gain, over {rival}{report.best_baseline}.")
    if _has_kinds_of_row(report) and "probe" in " ".join(report.knows.values()):
        lines.append("Probes cost no airtime.")
    if len(report.seeds) == 1:
        lines.append(f"One {report.noun} gives no interval. Times: median CPU time.")
    else:
        lines.append(f"Intervals: 95%, paired with {base}; ± is the longer side. Times: median CPU time.")
    return lines


def utility_notes(report: Results) -> list[str]:
    """Return the note that tells `total_utility` from an objective that is also called utility, if the two differ."""
    if report.config.get("objective") != "utility":
        return []
    rows = [row for name, row in report.rows.items() if name != BOUND]
    if all(math.isclose(row.total_utility.value, row.objective.value, rel_tol=TIE) for row in rows):
        return []
    return [
        "The metric total_utility is not the objective: it adds up rate × lifetime before any switch cost, empty "
        "battery or penalty, and can rank the rows otherwise."
    ]


def lead_notes(report: Results) -> list[str]:
    """Return the note that a lead needs if it is not over the best of the id's references."""
    if report._all_references_played or not report.references:
        return []
    return [f"Not all of the id's references played, so a lead over {report.best_baseline} may be no lead over them."]


def caveats(report: Results) -> list[str]:
    """Return the notes that limit what the numbers mean."""
    lines = []
    if 1 < len(report.seeds) < _FEW_CASES:
        lines.append(f"With under {_FEW_CASES} {report.noun}s, the intervals can miss rare outcomes.")
    elif thin := [name for name in report.rows if _rarely_differs(report, name)]:
        rivals = " or from the ".join(filter(None, (report.baseline, report.ceiling)))
        rarely = f"under {_FEW_DIFFERENCES} {report.noun}s differ from {rivals}"
        lines.append(f"The intervals of {', '.join(thin)} may be too narrow, because {rarely}.")
    if report.ceiling == BOUND:
        approximate = "is approximate, and " if report.bound_is_approximate else ""
        lines.append(f"The bound {approximate}knows all slots in advance.")
    elif not all(report.proven):
        lines.append(proofs(report))
    return lines + [note.text for note in _on_rows(report)]


def on_figures(*reports: Results) -> list[str]:
    """Return the notes that a figure has to carry. Each names its rows."""
    return list(dict.fromkeys(text for report in reports for text in _marks(report)))


def row_notes(report: Results, name: str) -> list[str]:
    """Return the notes that a row has to carry where it stands alone, as in a CSV file."""
    return [note.text for note in _on_rows(report) if name in note.rows or not note.rows]


def _on_rows(report: Results) -> list[Note]:
    """Return the report's own caveats, and those that follow from its numbers."""
    found, ceiling = list(report.caveats), report.ceiling
    if not report._has_shares:
        found.append(Note("The objective is not positive or has no natural zero, so percentages of it mean nothing."))
    if ceiling and not report._has_gap:
        found.append(Note(f"{report.baseline} reaches or passes the {ceiling}, so there is no gap to close."))
    if "lead" in report.columns:
        found += map(Note, lead_notes(report))
    for name, row in report.rows.items():
        lines = []
        if name in report.other_rules:
            lines.append("skips the power game, so it plays other rules and has no share or gap closed.")
        if ceiling and any("cap_w" in run.per_cell for run in report.runs[name]):
            lines.append(f"sets continuous powers, so it may pass the {ceiling}, which keeps to the levels.")
        for metric in (key for key in row.metrics if key != "rate_p5"):
            if (count := np.isfinite(report.per_cell(name, metric)).all(0).sum()) < len(report.seeds):
                lines.append(f"has a finite {metric} in only {_count(count, report.noun)}, which give its mean.")
        found += [Note(f"{name} {line}", [name]) for line in lines]
    return found


def _marks(report: Results) -> dict[str, str]:
    """Return the footnote mark of each caveat that concerns some rows."""
    return {note.text: f"[{number}]" for number, note in enumerate((x for x in report.caveats if x.rows), 1)}


def proofs(report: Results) -> str:
    """Return how far from the optimum the best known values can be."""
    best = report[str(report.ceiling)].objective.value
    slack = np.mean(report.upper_bounds) - best
    bound = "approximate upper bound" if report.bound_is_approximate else "upper bound"
    proven = f"{sum(report.proven)} of {len(report.proven)} optima are proven, so a policy may pass the best known."
    if not math.isfinite(slack):
        return proven
    above = f"{slack / best:.2%}" if report._has_shares else f"{slack:.3g}"
    return f"{proven} The {bound} lies {above} above it."


def markdown(report: Results) -> str:
    """Return the whole report."""
    return "\n".join([to_paragraph(title(report)), *map(to_markdown, both(report)), *map(to_paragraph, notes(report))])


def latex(report: Results) -> str:
    """Return the tables, and then the title and the notes, in type small enough for a `table*` of two columns."""
    shown = [table for table in (standing(report, brief=True), details(report)) if table.rows]
    parts = [to_latex(part) + "\\par\\medskip" for table in shown for part in split(table, _PAGE_WIDTH)]
    text = escape_latex(" ".join([f"{title(report)}.", *notes(report)]))
    return "\n".join(
        [r"{\footnotesize\setlength{\tabcolsep}{3pt}\noindent", "\\noindent\n".join(parts), text + "\\par}\n"]
    )


def _column(report: Results, key: str, brief: bool) -> tuple[str, list[str]]:
    """Return a column's heading and each row's text. The objective may get no interval, as paired columns show it."""
    metric, cells = report.metric(key), []
    paired, bare = key in FIGURES, key == "objective" and metric.label in ("objective", "total utility")
    for row in report.rows.values():
        estimate = row.estimates.get(key, UNKNOWN)
        if key == "share_of_optimum" or bare:
            estimate = UNKNOWN._replace(value=estimate.value)
        spec = ".0f" if key == "gap_closed" and estimate.value <= -1 else metric.spec
        show = interval if paired and not brief else plus_minus
        cells.append(show(estimate, spec, metric.factor, "%" if metric.unit == "%" else ""))
    return metric.label if paired or bare or metric.unit == "%" else metric.heading, cells


def _has_kinds_of_row(report: Results) -> bool:
    """Return whether the policies differ in what they know."""
    return len({knows for name, knows in report.knows.items() if name != report.ceiling}) > 1


def _has_width(estimate: Estimate) -> bool:
    return estimate.high - estimate.low > TIE * abs(estimate.value)


def _is_known(report: Results, key: str) -> bool:
    return any(not math.isnan(row.estimates.get(key, UNKNOWN).value) for row in report.rows.values())


def _rarely_differs(report: Results, name: str) -> bool:
    """Return whether an interval rests on a handful of cases, as all others are ties."""
    own = report.per_cell(name, "objective").mean(0)
    rivals = (report.per_cell(rival, "objective").mean(0) for rival in (report.baseline, report.ceiling) if rival)
    return len(own) > 1 and any(0 < np.sum(abs(own - rival) > TIE * abs(rival)) < _FEW_DIFFERENCES for rival in rivals)


def _objective(report: Results) -> str:
    config, dynamics = report.config, report.dynamics or {}
    pays = [feature.pays.format(**dynamics) for feature in features_of(Dynamics(**dynamics)) if feature.pays]
    if isinstance(objective := config["objective"], dict):
        fields = ", ".join(f"{key}={value}" for key, value in objective.items() if key != "name" and key.isidentifier())
        function = objective["name"].rpartition(":")[2]
        text = f"the sum of {function}({fields}) over all UEs" if fields else f"the sum of {function} over all UEs"
    else:
        text = "the cellular UEs' rates" if pays else objective.replace("_", " ")
        if floor := config["min_cellular_rate"]:
            text += f", with a penalty of {config['outage_penalty']:g} for each cellular UE below {floor:g} bit/s/Hz"
    if dynamics:
        over_episode = dynamics.get("objective_over") == "episode"
        text += ", at each UE's mean rate over the slots" if over_episode else ", summed over the slots"
    parts = pays if pays and not config.get("cellular_ues", True) else [text, *pays]
    if cost := dynamics.get("switch_cost"):
        parts.append(f"where a pair that switches its channel loses {100 * cost:g}% of that slot's rate")
    return f"Objective: {', '.join(parts)}."


def _number(value: float, spec: str) -> str:
    """Format a number. A spec in significant digits keeps trailing zeros, and writes large numbers out."""
    if not spec.endswith("g") or not math.isfinite(value):
        return format(value, spec)
    sign, digits = spec[:-1].split(".")
    size = math.floor(math.log10(abs(float(format(value, spec))))) if value else int(digits) - 1
    return format(value, f"{sign}.{max(int(digits) - 1 - size, 0)}f" if -5 < size < 9 else f"{sign}.2e")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _label(report: Results, name: str) -> str:
    runs, marks = len(report.runs[name]), _marks(report)
    words = [name, f"({runs} seeds)"] if runs > 1 else [name]
    return " ".join([*words, *(marks[note.text] for note in report.caveats if name in note.rows)])
