"""The settings of the slotted ids."""

import dataclasses
import functools
import math
from typing import Any, Self

from d2d_gym.config import Config
from d2d_gym.scoring import objective_of
from d2d_gym.support import checks

MAX_SLOTS, MAX_DELAY = 10**9, 1000
SPEED_OF_LIGHT_M_S = 299_792_458.0
_RANGES = {
    "slot_s": (1e-9, 1e6),
    "speed_m_s": (0.0, 1e5),
    "carrier_hz": (1.0, 1e15),
    "shadowing_distance_m": (1e-6, 1e9),
    "switch_cost": (0.0, 1.0),
    "delivery_reward": (0.0, 1e12),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The settings of the slotted ids, frozen and validated. Each is also a keyword of their environments.

    Attributes:
        num_slots: The length of an episode; 1 to 1e9.
        slot_s: The length of a slot, in s; 1e-9 to 1e6.
        speed_m_s: Each UE on the disc walks straight at a uniform heading, and turns back at the edge. A pair's two
            ends move together. In m/s; 0 to 1e5.
        carrier_hz: It sets the Doppler shift, and not the path loss. In Hz; 1 to 1e15.
        fading_correlation: ρ in h ← ρ·h + √(1 − ρ²)·e, which moves each link's complex fading from slot to slot; -1 to
            1. None is J₀(2π × speed × carrier / c × slot), which is 0.64 by default.
        shadowing_distance_m: Shadowing in dB is autoregressive, with the correlation exp(−distance walked / this). In
            m; 1e-6 to 1e9.
        charge_range: (low, high): each pair starts with `num_slots` × a uniform draw from it, in slots at the circuit
            power; 0 to 1e9. None is unlimited charge.
        report_delay: Slot t shows the gains of slot max(t − delay, 0); 0 to 1000.
        switch_cost: The share of a slot's data that a pair loses when it sends on another channel than it last sent
            on; 0 to 1.
        payload_bits: What each pair must deliver within the episode, in bits, after which it is silent; 1e-9 to 1e30.
            It needs `objective="sum_rate"`. None is data without end.
        delivery_reward: What a delivered payload is worth, in the units of one slot's rate (bit/s/Hz); 0 to 1e12.
        objective_over: With "slot", the objective scores each slot, and an episode's is the sum. With "episode", it is
            applied once, to each UE's mean rate over all slots, and may read only `rate`, `cellular` and `index`. A
            slot then pays the rise in it, with the slots to come counted as empty. Payloads do not combine with that.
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
        if self.objective_over == "episode" and self.payload_bits is not None:
            raise ValueError(f"objective_over='episode' needs payload_bits=None, got {self.payload_bits!r}")
        if self.fading_correlation is not None:
            tidy["fading_correlation"] = checks.number("fading_correlation", self.fading_correlation, -1.0, 1.0)
        if self.payload_bits is not None:
            tidy["payload_bits"] = checks.number("payload_bits", self.payload_bits, 1e-9, 1e30)
        if self.charge_range is not None:
            tidy["charge_range"] = checks.interval("charge_range", self.charge_range, 1e9, "None or (low, high)")
        vars(self).update(tidy)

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
    if config.objective != "sum_rate":
        raise ValueError(f"payload_bits needs objective='sum_rate', got {config.objective!r}")
    return dynamics.payload_bits / (config.bandwidth_hz * dynamics.slot_s)


def objective_with_no_data(config: Config) -> float:
    """Return where an objective over the episode starts, and refuse one that a mean rate cannot give."""
    objective = objective_of(config)
    if others := objective.fields - {"rate", "cellular", "index"}:
        raise ValueError(
            "With objective_over='episode' the objective may read only rate, cellular and index, but "
            f"{config.objective!r} reads {', '.join(sorted(others))}. 'sum_rate' and LogRate() are two that do."
        )
    start = float(objective.no_data[0 if config.cellular_ues else config.num_channels :].sum())
    if not math.isfinite(start):
        raise ValueError(
            f"With objective_over='episode' every UE starts at a rate of 0, for which {config.objective!r} gives a "
            "cellular UE no finite term. Add a floor, as in math.log(ue.rate + 1e-3)."
        )
    return start


def split_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], Dynamics]:
    """Return the settings that are not of slots, and the dynamics that the others make."""
    own = {name: value for name, value in settings.items() if name in DYNAMICS_FIELDS}
    return {name: value for name, value in settings.items() if name not in own}, Dynamics(**own)
