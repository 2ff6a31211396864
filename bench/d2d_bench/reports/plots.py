"""The plots of a report."""

import math
from pathlib import Path

import numpy as np

from d2d_bench.reports.metrics import GAP_FLOOR, OTHER_RULES
from d2d_bench.reports.results import Results
from d2d_bench.reports.tables import on_figures
from d2d_bench.support.charts import Curve, Panel, chart, key, looks_of, save_panels
from d2d_gym.support.arrays import Floats

_SHARES = np.linspace(0, 1, 501)  # at which a CDF is drawn


def save_plots(report: Results, folder: Path) -> None:
    """Write each plot as PDF and PNG."""
    _gap_closed(report, folder / "gap_closed")
    _quality_against_time(report, folder / "quality_against_time")
    _rate_cdfs(report, folder / "rate_cdf")
    _delay_cdfs(report, folder / "delay_cdf")


def _headline(report: Results) -> tuple[str, dict[str, Floats], float]:
    """Return the heading, each row's estimate and the lower end of the axis for the figure that plots show.

    That figure is gap closed. If there is no gap it is the gain, and if percentages mean nothing the difference.
    """
    has_gap = report.ceiling and not math.isnan(report[report.ceiling].gap_closed.value)
    metric = "gap_closed" if has_gap else "gain" if report._has_shares else "difference"
    shown, floor = report.metric(metric), -math.inf if metric == "difference" else GAP_FLOOR
    return shown.heading, {name: shown.factor * np.array(report.estimate(name, metric)) for name in report.rows}, floor


def _gap_closed(report: Results, stem: Path) -> None:
    """Draw a bar with its interval for each policy."""
    (label, figures, floor), looks = _headline(report), looks_of(report.rows)
    with chart(stem, inches=0.6 + 0.17 * len(figures), notes=on_figures(report)) as (axes,):
        for place, (name, (value, low, high)) in enumerate(figures.items()):
            axes.barh(place, max(value, floor), color=looks[name].colour, alpha=0.25 if value < floor else 0.7)
            if value >= floor:
                axes.plot([low, high], [place, place], color="black", marker="|", linewidth=0.8)
            text = _why_not(report, name) if math.isnan(value) else format(value, ".1f" if floor > -math.inf else ".3g")
            axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), va="center", fontsize=7)
        axes.set_yticks(range(len(figures)), list(figures))
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel=label, ylim=(len(figures) - 0.4, -0.6))
        axes.set_xlim(left=max(floor, axes.get_xlim()[0]))


def _quality_against_time(report: Results, stem: Path) -> None:
    """Draw each policy's headline figure against its time."""
    (label, figures, floor), looks = _headline(report), looks_of(report.rows)
    with chart(stem, notes=on_figures(report)) as (axes,):
        for name, (value, low, high) in figures.items():
            time_ms, look = 1e3 * report[name].seconds, looks[name]
            if name == report.ceiling:
                axes.axhline(value, label=key(name), **look.keywords())
                continue
            note = ""
            if math.isnan(value):
                note = f" ({_why_not(report, name)})"
            elif value < floor:
                note = f" ({value:.0f}%)"
            point = look._replace(marker=look.marker or "*").keywords()
            point.update(linestyle="", markersize=5)
            axes.plot(time_ms, max(value, floor), label=key(name + note), **point)
            axes.vlines(time_ms, max(low, floor), max(high, floor), color=look.colour, linewidth=0.8)
        axes.axhline(0, color="0.4", linewidth=0.6, zorder=1)
        times_ms = [1e3 * row.seconds for row in report.rows.values() if row.seconds > 0] or [1.0]
        axes.set(xscale="log", xlim=(min(times_ms) / 4, max(times_ms) * 4), ylabel=label)
        axes.set_xlabel(f"median CPU time per {'slot' if report.dynamics else report.noun} (ms)")


def _why_not(report: Results, name: str) -> str:
    return "other rules" if name in report.other_rules else "undefined"


def _rate_cdfs(report: Results, stem: Path) -> None:
    """Draw the distribution of the UEs' rates over all episodes, with a panel for each kind of UE that there is."""
    curves: dict[str, list[Curve]] = {}
    shares = np.column_stack([_SHARES, np.full((len(_SHARES), 2), math.nan)])
    for name, look in looks_of(report.rows).items():
        for kind, rates in report.rates(name).items():
            quantiles = np.quantile(rates, _SHARES, method="inverted_cdf").tolist()
            label = name + OTHER_RULES if name in report.other_rules else name
            curves.setdefault(kind, []).append(Curve(label, quantiles, shares, look))
    rate = "mean rate over the slots" if report.dynamics else "rate"
    ues = {"cellular": "a cellular UE's", "D2D": "a D2D pair's"}
    if curves:
        panels = [Panel(f"{ues[kind]} {rate} (bit/s/Hz)", "CDF", found) for kind, found in curves.items()]
        save_panels(panels, stem, on_figures(report))


def _delay_cdfs(report: Results, stem: Path) -> None:
    """Draw the distribution of the packets' delays over all episodes, if there are packets."""
    curves = []
    for name, look in looks_of(report.rows).items():
        if report.dynamics and (packets := sum(counts := report.delays.get(name, []))):
            delays_ms = 1e3 * report.dynamics["slot_s"] * np.arange(1, len(counts))
            shares = np.column_stack([np.cumsum(counts[1:]) / packets, np.full((len(delays_ms), 2), math.nan)])
            curves.append(Curve(name, delays_ms.tolist(), shares, look))
    if curves:
        save_panels([Panel("a packet's delay (ms)", "CDF", curves, log_x=True)], stem, on_figures(report))
