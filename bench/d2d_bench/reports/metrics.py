"""How each figure and metric is shown."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Metric(NamedTuple):
    """How a report shows a metric.

    Attributes:
        label: Its name in words.
        unit: Its unit after `factor`, which may be empty or "%".
        factor: What the metric's values are multiplied by before they are shown.
        spec: The format of the values, as for `format`.
    """

    label: str
    unit: str = ""
    factor: float = 1.0
    spec: str = ".4g"

    @property
    def heading(self) -> str:
        """The label with the unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


def _share(label: str, spec: str = ".1f") -> Metric:
    return Metric(label, "%", 100, spec)


GAP_FLOOR = -100.0  # weak policies lie many gaps below the baseline, so a chart of gap closed ends here, in %
OTHER_RULES = " (other rules)"  # what a legend adds to the name of a row that plays under other rules
_RATE = "bit/s/Hz"
# A label may name the report's {baseline}, its {ceiling}, its {best} baseline, and its word for the {uplink}.
METRICS = {
    "difference": Metric("minus {baseline}", spec="+.3g"),
    "gain": _share("gain over {baseline}", "+.1f"),
    "lead": Metric("lead over {best}", "points", 100, "+.1f"),
    "gap_closed": _share("gap closed"),
    "share_of_optimum": _share("share of {ceiling}", ".2f"),
    "share_of_baseline": _share("share of {baseline}"),
    "total_utility": Metric("total utility", "bit/s/Hz × h", spec=".0f"),
    "sum_rate": Metric("sum rate", _RATE),
    "sum_rate_mbit_s": Metric("sum rate", "Mbit/s"),
    "geometric_mean_mbit_s": Metric("geometric mean", "Mbit/s"),
    "rate_p5_mbit_s": Metric("5th pct. rate", "Mbit/s", spec=".3f"),
    "cellular_rate": Metric("cellular rate", _RATE),
    "cellular_rate_mbit_s": Metric("{uplink} rate", "Mbit/s", spec=".1f"),
    "d2d_rate": Metric("D2D rate", _RATE),
    "rate_p5": Metric("5th pct. rate", _RATE, spec=".2f"),
    "total_power_w": Metric("power", "W", spec=".3g"),
    "cellular_power_w": Metric("cellular power", "mW", 1e3),
    "d2d_power_w": Metric("D2D power", "mW", 1e3),
    "cellular_data_bits": Metric("cellular data", "Gbit", 1e-9, ".0f"),
    "d2d_data_bits": Metric("D2D data", "Gbit", 1e-9, ".0f"),
    "cellular_lifetime_h": Metric("cellular life", "h", spec=".1f"),
    "d2d_lifetime_h": Metric("D2D life", "h", spec=".1f"),
    "jain_index": Metric("Jain's index", spec=".3f"),
    "outage_share": _share("cellular outage"),
    "silent_share": _share("silent pairs"),
    "admitted_share": _share("pairs admitted"),
    "delivered_share": _share("delivered"),
    "mean_delay_ms": Metric("mean delay", "ms", spec=".2f"),
    "delay_p95_ms": Metric("95th pct. delay", "ms", spec=".1f"),
    "charge_unused": _share("charge unused"),
    "switches": Metric("switches", spec=".1f"),
}
SLOT_METRICS = METRICS | {  # in slots, data is counted over an episode, and not over a UE's lifetime
    "data_bits": Metric("data", "Mbit", 1e-6),
    "cellular_data_bits": Metric("cellular data", "Mbit", 1e-6),
    "d2d_data_bits": Metric("D2D data", "Mbit", 1e-6),
}
FIGURES = ("difference", "gain", "lead", "gap_closed", "share_of_optimum", "share_of_baseline")
_OBJECTIVES = {
    "utility": METRICS["total_utility"]._replace(spec=".4g"),
    "sum_rate": METRICS["sum_rate"],
    "energy_efficiency": Metric("energy efficiency", "bit/s/Hz/W"),
}


def without_shares(columns: Iterable[str]) -> list[str]:
    """Return a table's columns with the difference in place of all percentages of the objective."""
    return ["difference", *(key for key in columns if key not in FIGURES or key == "gap_closed")]


def objective_metric(settings: Mapping[str, Any], *, slotted: bool) -> Metric:
    """Return how the objective is shown. Over slots, with a penalty or as a function it is called just "objective"."""
    plain = _OBJECTIVES.get(str(settings.get("objective", "utility")))
    if plain and not slotted and not settings.get("min_cellular_rate"):
        return plain
    if not plain:
        return Metric("objective")
    summed = slotted and settings.get("objective_over") != "episode"
    return Metric("objective", f"{plain.unit} × slots" if summed else plain.unit)
