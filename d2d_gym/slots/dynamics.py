"""The settings of the slotted ids."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from d2d_gym.config import MAX_SIZE, Config
from d2d_gym.scoring import objective_of
from d2d_gym.slots.features import check_combination, check_objective
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats

MAX_SLOTS = 10**9
MAX_DELAY = 1000
MAX_PROBES = 1000
MAX_ARRIVAL_RATE = 1000.0
SPEED_OF_LIGHT_M_S = 299_792_458.0
_RAYLEIGH_VARIANCE_DB = (10 / math.log(10)) ** 2 * math.pi**2 / 6  # of a gain in dB under Rayleigh fading
_RANGES = {
    "slot_s": (1e-9, 1e6),
    "speed_m_s": (0.0, 1e5),
    "carrier_hz": (1.0, 1e15),
    "shadowing_distance_m": (1e-6, 1e9),
    "switch_cost": (0.0, 1.0),
    "delivery_reward": (0.0, 1e12),
    "report_error_db": (0.0, 30.0),
    "report_step_db": (0.0, 30.0),
    "packet_bits": (1e-9, 1e30),
    "delay_cost": (0.0, 1e12),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The settings of the slotted ids, frozen and validated. Each is also a keyword of their environments.

    Attributes:
        num_slots: The number of slots in an episode; 1 to 1e9.
        slot_s: The length of a slot, in s; 1e-9 to 1e6.
        speed_m_s: The UEs' speed, in m/s; 0 to 1e5. Each UE on the disc walks straight at a uniform random heading, and
            turns back at the edge. A pair's two ends move together.
        carrier_hz: The carrier frequency, in Hz; 1 to 1e15. It sets the Doppler shift, and not the path loss.
        fading_correlation: ρ in h ← ρ·h + √(1 − ρ²)·e, which moves each link's complex fading from slot to slot; -1 to
            1. None is J₀(2π × speed × carrier / c × slot), which is 0.64 by default.
        shadowing_distance_m: The decorrelation distance d of the shadowing, in m; 1e-6 to 1e9. Shadowing in dB is
            autoregressive, with the correlation exp(−distance walked / d).
        charge_range: (low, high): each pair starts with `num_slots` × a uniform draw from this range, in slots at the
            circuit power; 0 to 1e9. None is unlimited charge.
        report_delay: How many slots late the gains are reported; 0 to 1000. Slot t shows the gains of slot max(t −
            delay, 0).
        switch_cost: The share of a slot's data that a pair loses when it sends on a different channel from the one that
            it last sent on; 0 to 1.
        payload_bits: What each pair must deliver within the episode, in bits; 1e-9 to 1e30. A pair that has delivered
            its payload is silent. Payloads need `objective="sum_rate"`. None is data without end.
        delivery_reward: What a delivered payload is worth, in the units of one slot's rate (bit/s/Hz); 0 to 1e12.
        objective_over: With "slot", the objective scores each slot, and an episode's objective is the sum over its
            slots. With "episode", the objective is applied once, to each UE's mean rate over all slots, and may read
            only `rate`, `cellular` and `index`. A slot then pays the rise in that objective, with the slots to come
            counted as having no data. "episode" does not combine with payloads.
        probes: Under `observation="local_signals"`, how many trial steps come before each slot; 0 to 1000. A probe
            plays its choices on the slot's true gains, and the next row shows what the pair measured. It sends no data,
            uses no charge and pays 0. Under other observations this setting does nothing.
        neighbours: Under `observation="local_signals"`, how many other pairs each pair's row describes; 0 to
            `num_pairs` − 1.
        report_error_db: The standard deviation of a normal error in dB, in every reported gain and every level that a
            pair measures; 0 to 30. Outcomes use the true gains, and the gains without fading stay exact.
        report_step_db: The step to which reported gains and measured levels are rounded after the error is added, in
            dB; 0 to 30. 0 is no rounding.
        arrival_rate: The mean number of packets that arrive at each pair in a slot, by a Poisson law; 0 to 1000. None
            is data without end. A trace's own `arrivals` take the place of the Poisson arrivals. Packets need
            `objective="sum_rate"`, and do not combine with payloads or an objective over the episode.
        packet_bits: The size of a packet, in bits; 1e-9 to 1e30.
        delay_cost: What a packet costs for each slot after which it still waits, in the units of one slot's rate
            (bit/s/Hz); 0 to 1e12. The objective is the sum over the slots of the cellular UEs' rates less these costs.
    """

    num_slots: int = 50
    slot_s: float = 0.02
    speed_m_s: float = 1.5
    carrier_hz: float = 2e9
    fading_correlation: float | None = None
    shadowing_distance_m: float = 10.0
    charge_range: tuple[float, float] | None = None
    report_delay: int = 0
    switch_cost: float = 0.0
    payload_bits: float | None = None
    delivery_reward: float = 1000.0
    objective_over: str = "slot"
    probes: int = 0
    neighbours: int = 0
    report_error_db: float = 0.0
    report_step_db: float = 0.0
    arrival_rate: float | None = None
    packet_bits: float = 12_000.0
    delay_cost: float = 1.0

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        checks.keywords(settings, DYNAMICS_FIELDS)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {
            name: checks.number(name, getattr(self, name), *limits) for name, limits in _RANGES.items()
        }
        tidy["num_slots"] = checks.integer("num_slots", self.num_slots, 1, MAX_SLOTS)
        tidy["report_delay"] = checks.integer("report_delay", self.report_delay, 0, MAX_DELAY)
        tidy["objective_over"] = checks.choice("objective_over", self.objective_over, ("slot", "episode"))
        tidy["probes"] = checks.integer("probes", self.probes, 0, MAX_PROBES)
        tidy["neighbours"] = checks.integer("neighbours", self.neighbours, 0, MAX_SIZE - 1)
        if self.arrival_rate is not None:
            tidy["arrival_rate"] = checks.number("arrival_rate", self.arrival_rate, 0.0, MAX_ARRIVAL_RATE)
        if self.fading_correlation is not None:
            tidy["fading_correlation"] = checks.number("fading_correlation", self.fading_correlation, -1.0, 1.0)
        if self.payload_bits is not None:
            tidy["payload_bits"] = checks.number("payload_bits", self.payload_bits, 1e-9, 1e30)
        if self.charge_range is not None:
            tidy["charge_range"] = checks.interval("charge_range", self.charge_range, 1e9, "None or (low, high)")
        vars(self).update(tidy)
        check_combination(self)

    @functools.cached_property
    def correlation(self) -> float:
        """ρ between two slots' complex fading: `fading_correlation`, or else J₀(2π × Doppler shift × slot)."""
        if self.fading_correlation is not None:
            return self.fading_correlation
        from scipy.special import j0  # slow to import

        return float(j0(2 * math.pi * self.speed_m_s * self.carrier_hz / SPEED_OF_LIGHT_M_S * self.slot_s))

    def replace(self, **settings: Any) -> Self:
        """Return a copy in which the fields named in `settings` are changed."""
        return dataclasses.replace(self, **settings)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as JSON holds them."""
        return dataclasses.asdict(self) | {"charge_range": self.charge_range and list(self.charge_range)}


DYNAMICS_FIELDS = tuple(field.name for field in dataclasses.fields(Dynamics))


def payload_of(config: Config, dynamics: Dynamics) -> float:
    """Return each pair's payload in units of one slot's rate, which is infinite if there is none."""
    if dynamics.payload_bits is None:
        return math.inf
    check_objective(config, dynamics)
    return dynamics.payload_bits / (config.bandwidth_hz * dynamics.slot_s)


def packet_size(config: Config, dynamics: Dynamics) -> float:
    """Return the size of a packet in units of one slot's rate."""
    return dynamics.packet_bits / (config.bandwidth_hz * dynamics.slot_s)


def first_payload(config: Config, dynamics: Dynamics) -> float:
    """Return what a pair has to send before any packet arrives, in units of one slot's rate."""
    return payload_of(config, dynamics) if dynamics.arrival_rate is None else 0.0


def rate_weight(config: Config, dynamics: Dynamics) -> float:
    """Return what bids count for one bit/s/Hz of a pair's rate.

    With payloads, that is the part of `delivery_reward` that the rate earns in a slot. With packets, it is the
    `delay_cost` of the packets that the rate sends in a slot. Otherwise it is 1.
    """
    if dynamics.arrival_rate is not None:
        return dynamics.delay_cost / packet_size(config, dynamics)
    return 1.0 if dynamics.payload_bits is None else dynamics.delivery_reward / payload_of(config, dynamics)


def trust_in_report(config: Config, dynamics: Dynamics, age: int) -> float:
    """Return the weight of a report in the best guess of a gain `age` slots later. The mean gain gets the rest.

    The weight is ρ^(2 × age), times the share of the report's variance in dB that is fading and not error.
    """
    error_variance = dynamics.report_error_db**2 + dynamics.report_step_db**2 / 12
    fading_variance = 0.0 if config.fading == "none" else _RAYLEIGH_VARIANCE_DB
    exactness = fading_variance / (fading_variance + error_variance) if error_variance else 1.0
    return float(exactness * dynamics.correlation ** (2 * age))


def terms_with_no_data(config: Config) -> Floats:
    """Return each UE's term at a mean rate of 0, from which an objective over the episode starts.

    An objective that needs more than a UE's mean rate, or that has no finite term at a rate of 0, is refused.
    """
    objective = objective_of(config)
    if others := objective.fields - {"rate", "cellular", "index"}:
        raise ValueError(
            "With objective_over='episode' the objective may read only rate, cellular and index, but "
            f"{config.objective!r} reads {', '.join(sorted(others))}. 'sum_rate' and LogRate() are two that do."
        )
    terms = objective.no_data.copy()
    if not config.cellular_ues:
        terms[: config.num_channels] = 0.0
    if not np.isfinite(terms).all():
        raise ValueError(
            f"With objective_over='episode' every UE starts at a rate of 0, for which {config.objective!r} gives a "
            "cellular UE no finite term. Add a floor, as in math.log(ue.rate + 1e-3)."
        )
    return terms


def split_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], Dynamics]:
    """Split an env's settings into those that are no fields of `Dynamics`, and the `Dynamics` that the rest make."""
    own = {name: value for name, value in settings.items() if name in DYNAMICS_FIELDS}
    return {name: value for name, value in settings.items() if name not in own}, Dynamics(**own)
