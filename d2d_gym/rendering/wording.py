"""The words that pictures and text share."""

from d2d_gym.config import Config
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.history import History

TERMS = {
    "utility": ("utility", "bit/s/Hz × h"),
    "sum_rate": ("rate", "bit/s/Hz"),
    "energy_efficiency": ("efficiency", "bit/s/Hz per W"),
}
_TOTALS = {"utility": "total utility", "sum_rate": "sum rate", "energy_efficiency": "energy efficiency"}


def total_name(config: Config) -> str:
    """Name the objective by what it sums, unless it also counts outage."""
    return "objective" if config.min_cellular_rate and config.outage_penalty else _TOTALS[config.objective]


def headline(outcome: Outcome[float], history: History | None, decimals: int | None = None) -> str:
    """Sum up an allocation, or the slots so far. By default only a small total has a decimal."""
    value = outcome.objective if history is None else history.objectives.sum()
    total = f"{value:,.{int(abs(value) < 1000) if decimals is None else decimals}f}"
    if history is not None:
        return f"objective {total} by slot {len(history.choices):,} of {history.num_slots:,}"
    outages = f", {outcome.in_outage.sum()} in outage" if outcome.config.min_cellular_rate else ""
    return f"{total_name(outcome.config)} {total}{outages}"


def milliwatts(cap_w: float) -> str:
    """Write a cap."""
    return f"{1000 * cap_w:.3g} mW" if cap_w < 1 else f"{cap_w:.3g} W"
