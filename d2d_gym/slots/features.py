"""The features of slots, such as charge or packets. Each entry of `FEATURES` describes one, apart from its physics.

Observations, `info`, pictures and tables are put together from the entries that are on. References, agents, recipes and
the bound list the features that they support, and `unsupported` refuses any other feature.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config
from d2d_gym.kernels import radio
from d2d_gym.kernels.slots.state import SlotRules
from d2d_gym.slots.standing import Metrics, Standing, mean_rate_metrics, packet_metrics, payload_metrics
from d2d_gym.support.arrays import Floats


class Field(NamedTuple):
    """A field of an observation.

    Attributes:
        name: Its key in a Dict, or in `observation_fields`.
        shape: Its axes, such as "C × D": K channels, C choices, D pairs and N neighbours.
        meaning: What it holds, and in which unit, for the manual.
    """

    name: str
    shape: str
    meaning: str


class Series(NamedTuple):
    """What pictures and text show of each pair over the slots.

    Attributes:
        label: Its name in a legend or over a column.
        read: A function that computes the values [moment, pair] from the pairs' states [moment, pair, column]. The
            moments are the start of each slot played, and the present.
        spec: The format of a value in text.
        at_zero: If a pair is silent once the value is 0, the word for such a pair.
        mark: The character for a slot of such a pair in text.
        colour: The colour of such a slot in a picture.
        counted: Whether a headline counts such pairs.
        panel: The label of a panel of its own, or None for a line in each pair's row.
        logarithmic: Whether the panel has a line for each pair on a logarithmic axis, or else a shaded row for each.
    """

    label: str
    read: Callable[[Floats, Config, SlotRules], Floats]
    spec: str
    at_zero: str | None = None
    mark: str = "."
    colour: str = "#ffffff"
    counted: bool = False
    panel: str | None = None
    logarithmic: bool = False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Feature:
    """Something that slots can have.

    Attributes:
        name: What messages call the feature.
        switches: The fields of `Dynamics` that turn the feature on when they differ from their defaults.
        excludes: The earlier entries of `FEATURES` that the feature does not combine with.
        needs_sum_rate: Whether the feature needs `objective="sum_rate"`.
        pair_fields: The fields that the feature adds to every observation, with one number for a pair. A Dict has the
            numbers of all D pairs, and a flat observation has the number of the pair that it describes.
        fields: Further fields that the feature adds, by the name of the observation.
        metrics: The function that computes what the feature adds to the last `info`.
        columns: The metrics that a report's first table gains.
        details: The metrics that a report's second table gains.
        silences: Whether the feature can make a pair silent, whatever the pair chooses.
        pays: A phrase for what the pairs add to the objective in place of their rates. Braces in the phrase name fields
            of `Dynamics`.
        series: What the feature adds to pictures.
    """

    name: str
    switches: tuple[str, ...]
    excludes: tuple["Feature", ...] = ()
    needs_sum_rate: bool = False
    pair_fields: tuple[Field, ...] = ()
    fields: Mapping[str, tuple[Field, ...]] = dataclasses.field(default_factory=dict)
    metrics: Callable[[Standing], Metrics] | None = None
    columns: tuple[str, ...] = ()
    details: tuple[str, ...] = ()
    silences: bool = False
    pays: str = ""
    series: Series | None = None

    def changed_switches(self, dynamics: object) -> list[str]:
        """Return the switches that the `Dynamics` have on."""
        return [name for name in self.switches if getattr(dynamics, name) != getattr(type(dynamics), name)]

    def __reduce__(self) -> str:
        """Pickle a feature by its name in this module, so that a worker's copy is the same entry."""
        return next(name for name, value in globals().items() if value is self)

    def __repr__(self) -> str:
        return f"<{self.name}>"


def _mean_rates_mbit_s(states: Floats, config: Config, _: SlotRules) -> Floats:
    slots = np.maximum(np.arange(len(states)), 1)[:, None]
    return np.asarray(states[..., radio.RATE_SUM] / slots * (config.bandwidth_hz / 1e6))


def _charges(states: Floats, _config: Config, _: SlotRules) -> Floats:
    return states[..., radio.CHARGE]


def _payload_shares(states: Floats, _: Config, rules: SlotRules) -> Floats:
    return states[..., radio.PAYLOAD] / rules.payload


def _backlogs(states: Floats, _: Config, rules: SlotRules) -> Floats:
    return states[..., radio.PAYLOAD] / rules.packet_size


# Observations and `info` have the fields of charge and of switch costs even when both are off: see `envs/fields.py`.
CHARGE = Feature(
    name="charge",
    switches=("charge_range",),
    details=("charge_unused",),
    silences=True,
    series=Series("charge", _charges, ",.1f", at_zero="empty", mark="x", colour="#dedede"),
)
SWITCH_COSTS = Feature(name="switch costs", switches=("switch_cost",))
LATE_REPORTS = Feature(name="late reports", switches=("report_delay",))
REPORT_ERRORS = Feature(name="report errors", switches=("report_error_db", "report_step_db"))
PAYLOADS = Feature(
    name="payloads",
    switches=("payload_bits",),
    needs_sum_rate=True,
    pair_fields=(
        Field("payload_left", "1", "the share of the pair's payload that is left"),
        Field("needed_rate", "1", "the rate that would just deliver it in time, in bit/s/Hz / 10"),
    ),
    fields={"channels": (Field("mean_payload_left", "1", "the mean of `payload_left` over all pairs"),)},
    metrics=payload_metrics,
    details=("delivered_share",),
    silences=True,
    pays="plus {delivery_reward:g} for each payload delivered",
    series=Series("payload", _payload_shares, ".1%", at_zero="delivered", mark="-", colour="#e6f5e0", counted=True),
)
EPISODE_OBJECTIVE = Feature(
    name="an objective over the episode",
    switches=("objective_over",),
    excludes=(PAYLOADS,),
    pair_fields=(Field("episode_rate", "1", "the pair's mean rate in the slots played, in bit/s/Hz / 10"),),
    metrics=mean_rate_metrics,
    columns=("geometric_mean_mbit_s", "rate_p5_mbit_s", "sum_rate_mbit_s"),
    series=Series("Mbit/s", _mean_rates_mbit_s, ".3f", panel="each pair's mean rate (Mbit/s)", logarithmic=True),
)
PACKETS = Feature(
    name="packets",
    switches=("arrival_rate",),
    excludes=(PAYLOADS, EPISODE_OBJECTIVE),
    needs_sum_rate=True,
    pair_fields=(
        Field("backlog", "1", "ln(1 + the packets that wait at the pair, fractions included)"),
        Field("waited", "1", "ln(1 + the slots that its oldest packet has waited)"),
    ),
    metrics=packet_metrics,
    columns=("mean_delay_ms", "delay_p95_ms", "delivered_share"),
    silences=True,
    pays="minus {delay_cost:g} for each packet that still waits after a slot",
    series=Series("queue", _backlogs, ".2f", at_zero="idle", mark="-", colour="#f1f1f1", panel="queue (packets)"),
)

# The order is that of the features' fields in an observation, so a new feature goes at the end. `probes` and
# `neighbours` are no feature: they belong to the observation "local_signals", and do nothing under any other.
FEATURES = (CHARGE, SWITCH_COSTS, LATE_REPORTS, REPORT_ERRORS, PAYLOADS, EPISODE_OBJECTIVE, PACKETS)


def features_of(dynamics: object) -> tuple[Feature, ...]:
    """Return the features that some `Dynamics` turn on. A one-shot id's, which are None, have none."""
    return () if dynamics is None else tuple(feature for feature in FEATURES if feature.changed_switches(dynamics))


def check_combination(dynamics: object) -> None:
    """Refuse `Dynamics` with two features that do not combine."""
    for feature in features_of(dynamics):
        for other in feature.excludes:
            for clash in other.changed_switches(dynamics):
                switch = feature.changed_switches(dynamics)[0]
                raise ValueError(
                    f"{switch}={getattr(dynamics, switch)!r} needs {clash}={getattr(type(dynamics), clash)!r}, "
                    f"got {getattr(dynamics, clash)!r}"
                )


def check_objective(config: Config, dynamics: object) -> None:
    """Refuse an objective that a feature of the `Dynamics` does not work with."""
    for feature in features_of(dynamics):
        if feature.needs_sum_rate and config.objective != "sum_rate":
            raise ValueError(f"{feature.switches[0]} needs objective='sum_rate', got {config.objective!r}")


def unsupported(who: str, supports: Collection[Feature], features: Iterable[Feature]) -> str:
    """Return why a reference, an agent, a recipe or the bound cannot take these features, or "" if it can."""
    lacking = [f"{feature.name} ({', '.join(feature.switches)})" for feature in features if feature not in supports]
    return f"{who} does not support {' or '.join(lacking)}" if lacking else ""
