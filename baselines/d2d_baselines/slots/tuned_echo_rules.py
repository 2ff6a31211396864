"""`EchoRule` as `tune` left it on each id, and the choice among those constants for any settings."""

import dataclasses
from typing import ClassVar

from d2d_baselines.slots.echo_rule import EchoRule
from d2d_baselines.slots.rows import RowRule
from d2d_gym import Config, Dynamics
from d2d_gym.support.arrays import Array, Ints

_FEW_PROBES = 6  # with more, the constants that were tuned with twelve do better than those tuned with three

_PROBES = EchoRule(
    kappa=1.04,
    last_kappa=1.14,
    newcomer=1.39,
    first_kappa=0.62,
    first_caution=1.5,
    threshold=0.095,
    caution=0.7,
    sharpness=5.8,
    relativity=0.5,
    guilt=0.16,
    boldness=0.77,
    last_boldness=0.81,
)
_MANY_PROBES = EchoRule(
    kappa=1.02,
    last_kappa=0.97,
    newcomer=1.35,
    first_kappa=0.67,
    first_caution=1.42,
    threshold=0.039,
    caution=2.7,
    sharpness=2.04,
    relativity=0.51,
    guilt=0.2,
    boldness=0.735,
    last_boldness=0.93,
)
_POWER = EchoRule(
    kappa=0.6,
    last_kappa=1.35,
    newcomer=1.28,
    first_loss=0.144,
    first_kappa=1.02,
    first_caution=0.92,
    threshold=0.175,
    start_threshold=0.088,
    stop_threshold=0.046,
    caution=0.5,
    sharpness=5.06,
    relativity=0.62,
    guilt=0.11,
    boldness=0.63,
    last_boldness=1.13,
    stop_boldness=1.16,
)
_LINKS = EchoRule(
    kappa=0.71,
    last_kappa=0.71,
    newcomer=1.34,
    start_threshold=0.153,
    stop_threshold=0.039,
    caution=0.49,
    sharpness=3.2,
    relativity=0.5,
    guilt=0.174,
    boldness=1.19,
    last_boldness=1.0,
    stop_boldness=1.44,
)
_BATTERY = EchoRule(
    kappa=0.607,
    last_kappa=1.07,
    newcomer=1.36,
    first_kappa=5.63,
    first_caution=3.77,
    threshold=0.064,
    start_threshold=0.025,
    stop_threshold=0.044,
    caution=1.58,
    sharpness=3.82,
    relativity=0.205,
    guilt=0.037,
    boldness=1.75,
    last_boldness=0.694,
    stop_boldness=0.967,
    price=5.95,
    price_per_rate=1.0,
    ample_pace=0.888,
    steepness=3.1,
)
_BATTERY_WITHOUT_PROBES = EchoRule(
    last_kappa=0.718,
    newcomer=2.03,
    threshold=0.239,
    start_threshold=0.039,
    stop_threshold=0.057,
    caution=0.41,
    sharpness=4.39,
    relativity=0.482,
    guilt=0.017,
    last_boldness=1.36,
    stop_boldness=1.26,
    price=6.78,
    price_per_rate=0.414,
    ample_pace=0.944,
    steepness=2.37,
)
_DELAYED = EchoRule(
    kappa=0.89,
    last_kappa=0.854,
    newcomer=2.18,
    first_kappa=0.83,
    first_caution=0.985,
    threshold=0.055,
    caution=0.027,
    sharpness=2.45,
    relativity=0.477,
    guilt=0.035,
    boldness=0.477,
    last_boldness=1.22,
)
_DELAYED_WITHOUT_PROBES = EchoRule(
    last_kappa=0.628,
    newcomer=2.94,
    threshold=0.167,
    caution=0.05,
    sharpness=6.05,
    relativity=0.319,
    guilt=0.165,
    last_boldness=1.32,
)
_V2X = EchoRule(
    kappa=0.75,
    last_kappa=0.7,
    newcomer=1.38,
    threshold=0.179,
    start_threshold=0.115,
    stop_threshold=0.063,
    caution=0.37,
    sharpness=3.6,
    relativity=0.41,
    guilt=0.036,
    boldness=0.55,
    last_boldness=0.76,
    stop_boldness=1.34,
)
_FAIR = EchoRule(
    last_kappa=0.66,
    newcomer=2.32,
    start_threshold=0.333,
    stop_threshold=0.148,
    caution=0.0,
    sharpness=0.9,
    relativity=1.22,
    guilt=0.023,
    last_boldness=0.43,
    stop_boldness=3.23,
)
_TRAFFIC = EchoRule(
    kappa=0.476,
    last_kappa=0.648,
    newcomer=1.29,
    first_kappa=0.894,
    first_caution=1.05,
    start_threshold=0.082,
    stop_threshold=0.015,
    caution=2.6,
    sharpness=1.8,
    relativity=0.709,
    guilt=0.002,
    boldness=1.01,
    last_boldness=0.939,
    stop_boldness=2.21,
    short_first=0.379,
)
_TRAFFIC_WITHOUT_PROBES = EchoRule(
    last_kappa=0.435,
    newcomer=2.06,
    start_threshold=0.019,
    stop_threshold=0.02,
    caution=1.97,
    sharpness=1.6,
    relativity=0.727,
    guilt=0.008,
    last_boldness=1.12,
    stop_boldness=1.23,
    short_first=0.334,
)


def echo_rule_for(config: Config, dynamics: Dynamics) -> EchoRule:
    """Return the rule as it was tuned on the id that is most like these settings."""
    likeness = (
        (dynamics.arrival_rate is not None, _TRAFFIC if dynamics.probes else _TRAFFIC_WITHOUT_PROBES),
        (dynamics.objective_over == "episode", _FAIR),
        (dynamics.payload_bits is not None, _V2X),
        (dynamics.charge_range is not None, _BATTERY if dynamics.probes else _BATTERY_WITHOUT_PROBES),
        (config.num_channels == 1, _LINKS),
        (config.num_levels > 1, _POWER),
        (dynamics.num_slots > 1, _DELAYED if dynamics.probes else _DELAYED_WITHOUT_PROBES),
        (dynamics.probes > _FEW_PROBES, _MANY_PROBES),
    )
    return next((rule for is_like, rule in likeness if is_like), _PROBES)


class TunedEchoRule(RowRule):
    """The rule of `echo_rule_for`, in whichever env it plays."""

    env_settings: ClassVar[dict[str, str]] = EchoRule.env_settings

    def choose(self, rows: Array, config: Config, dynamics: Dynamics | None = None) -> Ints:
        return echo_rule_for(config, dynamics or Dynamics()).choose(rows, config, dynamics)


@dataclasses.dataclass(frozen=True, eq=False)
class NoEchoRule(EchoRule):
    """`EchoRule` for pairs that probe but hear no echoes, as tuned on `D2DProbes-v0`."""

    kappa: float = 0.0
    last_kappa: float = 0.0
    guilt: float = 0.0
    threshold: float = 0.316
    caution: float = 0.11
    sharpness: float = 3.41
    relativity: float = 0.38
    boldness: float = 0.61
    last_boldness: float = 0.92
