"""The words and distinctions that pictures and text share."""

from d2d_gym.config import Config, full_power_w
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.history import History
from d2d_gym.scoring import objective_of
from d2d_gym.support.arrays import Bools

_WORDS: dict[object, tuple[str, str, str]] = {  # a term, its unit and their sum
    "utility": ("utility", " (bit/s/Hz × h)", "total utility"),
    "sum_rate": ("rate", " (bit/s/Hz)", "sum rate"),
    "energy_efficiency": ("efficiency", " (bit/s/Hz per W)", "energy efficiency"),
}


def words(config: Config) -> tuple[str, str, str]:
    """Return the name of a UE's term, its unit as a suffix, and the name of the sum."""
    return ("term", "", "objective") if callable(config.objective) else _WORDS[config.objective]


def by_pair(config: Config) -> bool:
    """Tell whether there is one channel and no cellular UE, so that a row for each pair says more."""
    return config.num_channels == 1 and not config.cellular_ues


def has_floor(config: Config) -> bool:
    """Tell whether a cellular UE can be in outage."""
    return bool(config.cellular_ues and config.min_cellular_rate)


def is_capped(outcome: Outcome[float]) -> Bools:
    """Tell for each pair whether it sends, under a cap below full power."""
    return ~outcome.silent & (outcome.cap_w < full_power_w(outcome.config))


def total_name(config: Config) -> str:
    """Name the objective by what it sums, unless it also counts outage."""
    return "objective" if objective_of(config).outage_cost else words(config)[2]


def total(value: float, decimals: int | None = None) -> str:
    """Format the value of an objective. By default it has one decimal below 1000, and none from there on."""
    return f"{value:,.{int(abs(value) < 1000) if decimals is None else decimals}f}"


def headline(outcome: Outcome[float], history: History | None, decimals: int | None = None) -> str:
    """Sum up an allocation, a probe, or the slots so far."""
    is_one_drop = history is None or history.of_probes or (history.num_steps == 1 and history.pays_rates)
    if history is not None and not is_one_drop:
        value = total(history.start + history.objectives.sum(), decimals)
        counts = [f", {(x[-1] == 0).sum()} {series.at_zero}" for series, x in history.series.items() if series.counted]
        return f"objective {value} by slot {len(history.choices):,} of {history.num_steps:,}{''.join(counts)}"
    text = f"{total_name(outcome.config)} {total(outcome.objective, decimals)}"
    if has_floor(outcome.config):
        text += f", {outcome.in_outage.sum()} in outage"
    if history is not None and history.of_probes:
        steps, probes = len(history.choices), history.num_steps - 1
        text += f" in probe {steps} of {probes}" if 0 < steps <= probes else f" after {min(steps, probes)} probes"
    return text


def milliwatts(cap_w: float) -> str:
    """Format a power cap, given in W, with its unit."""
    if cap_w < 1e-9:
        return "<1 nW"
    return f"{1000 * cap_w:.3g} mW" if cap_w < 1 else f"{cap_w:.3g} W"
