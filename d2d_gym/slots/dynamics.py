"""The settings of a cell over time."""

import dataclasses
import functools
import math
from typing import Any, Self

from d2d_gym.support import checks

MAX_SLOTS, MAX_DELAY = 10**9, 1000
SPEED_OF_LIGHT_M_S = 299_792_458.0
_RANGES = {
    "slot_s": (1e-9, 1e6),
    "speed_m_s": (0.0, 1e5),
    "carrier_hz": (1.0, 1e15),
    "shadowing_distance_m": (1e-6, 1e9),
    "switch_cost": (0.0, 1.0),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamics:
    """Frozen, validated settings. `docs/slots.md` gives the meaning and the range of each."""

    num_slots: int = 50
    slot_s: float = 0.02
    speed_m_s: float = 1.5
    carrier_hz: float = 2e9
    fading_correlation: float | None = None
    shadowing_distance_m: float = 10.0
    charge_range: tuple[float, float] | None = None
    report_delay: int = 0
    switch_cost: float = 0.0

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        checks.keywords(settings, DYNAMICS_FIELDS)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        tidy = {name: checks.number(name, getattr(self, name), *limits) for name, limits in _RANGES.items()}
        tidy["num_slots"] = checks.integer("num_slots", self.num_slots, 1, MAX_SLOTS)
        tidy["report_delay"] = checks.integer("report_delay", self.report_delay, 0, MAX_DELAY)
        if self.fading_correlation is not None:
            tidy["fading_correlation"] = checks.number("fading_correlation", self.fading_correlation, -1.0, 1.0)
        vars(self).update(tidy, charge_range=_checked_range("charge_range", self.charge_range))

    @functools.cached_property
    def correlation(self) -> float:
        """ρ between two slots' complex fading: `fading_correlation`, or else J₀(2π × Doppler shift × slot)."""
        if self.fading_correlation is not None:
            return self.fading_correlation
        from scipy.special import j0  # slow to import

        return float(j0(2 * math.pi * self.speed_m_s * self.carrier_hz / SPEED_OF_LIGHT_M_S * self.slot_s))

    def replace(self, **settings: Any) -> Self:
        """Return a copy with some settings changed."""
        return dataclasses.replace(self, **settings)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as JSON holds them."""
        return dataclasses.asdict(self) | {"charge_range": self.charge_range and list(self.charge_range)}


DYNAMICS_FIELDS = tuple(field.name for field in dataclasses.fields(Dynamics))


def split_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], Dynamics]:
    """Return the settings that are not of slots, and the dynamics that the others make."""
    own = {name: value for name, value in settings.items() if name in DYNAMICS_FIELDS}
    return {name: value for name, value in settings.items() if name not in own}, Dynamics(**own)


def _checked_range(name: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if not (isinstance(given, list | tuple) or getattr(given, "ndim", None) == 1) or len(given) != 2:
        raise TypeError(f"{name} must be None or (low, high), got {given!r}")
    low = checks.number(f"{name}[0]", given[0], 0.0, 1e9)
    return low, checks.number(f"{name}[1]", given[1], low, 1e9)
