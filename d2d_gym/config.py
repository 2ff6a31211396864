"""The settings of the radio model."""

import dataclasses
import functools
import json
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn, Self, TypeGuard, TypeVar

from d2d_gym.objectives import UE
from d2d_gym.support import checks, plugins
from d2d_gym.support.arrays import Floats
from d2d_gym.support.plugins import FINGERPRINT
from d2d_gym.support.snapshots import Snapshot, snapshot_of

T = TypeVar("T")
MAX_SIZE = 4096  # channels, and pairs
MAX_LINKS = 2**27  # gains in one drop, which then take 1 GiB
MAX_CAPS = 63
MAX_BIDS = 2**25  # choices × pairs
FADINGS = ("flat", "per_channel", "none")
OBJECTIVES = ("utility", "sum_rate", "energy_efficiency")

# Wide enough for any radio, and narrow enough that no product in the model overflows.
_RANGES = {
    "cell_radius_m": (1e-3, 1e7),
    "max_d2d_distance_m": (0.0, 1e7),
    "path_loss_exponent": (0.0, 10.0),
    "reference_loss_db": (-100.0, 300.0),
    "shadowing_db": (0.0, 30.0),
    "extra_loss_db": (0.0, 300.0),
    "bandwidth_hz": (1e-3, 1e15),
    "noise_density_dbm_hz": (-300.0, 100.0),
    "max_power_w": (1e-12, 1e6),
    "circuit_power_w": (1e-12, 1e6),
    "battery_capacity_ah": (1e-12, 1e6),
    "voltage_v": (1e-12, 1e6),
    "min_cellular_rate": (0.0, 1e3),
    "outage_penalty": (0.0, 1e6),
    "snr_gap_db": (0.0, 100.0),
}


class MissingObjective:
    """Stands in for a user's objective that a saved file names, as loading a file must not import code."""

    def __init__(self, described: dict[str, Any]) -> None:
        self.described = described
        self.complaint = (
            f"This was saved under the objective {described['name']}, and a file imports no code. To score anything, "
            "give it again: as the setting objective=..., or with cell.replace(objective=...)."
        )

    def __call__(self, ue: UE) -> NoReturn:
        raise ValueError(self.complaint)

    def __repr__(self) -> str:
        return f"<{self.described['name']}, not imported>"


def _with_checked_keywords(cls: type[T]) -> type[T]:
    """Make a dataclass accept keywords such as "scenario.field", and suggest the nearest setting to an unknown one."""
    plain = cls.__init__

    @functools.wraps(plain)
    def checked(self: T, **settings: Any) -> None:
        checks.keywords(settings, FIELDS)
        for plugin, words in ("scenario", ()), ("objective", OBJECTIVES):
            fields = plugins.take_fields(plugin, settings)
            settings[plugin] = plugins.built(plugin, settings.get(plugin, getattr(cls, plugin)), fields, words)
        plain(self, **settings)

    cls.__init__ = checked  # type: ignore[assignment,method-assign]
    return cls


class _Keyed:
    """Holds what a config derives from its settings, outside `vars(config)`, which users pass on as keywords."""

    __slots__ = ("_key", "_objective_key", "_snapshot")
    _key: tuple[Any, ...]  # what equality compares, apart from the scenario
    _objective_key: str
    _snapshot: Snapshot | None  # a user's objective as it was when the config was made


@_with_checked_keywords
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Config(_Keyed):
    """The settings of the radio model, frozen and validated. Each is also a keyword of the environments.

    Defaults are from Table I of Wang, Xu, Song and Han (arXiv:1412.2268), except `max_d2d_distance_m` and
    `extra_loss_db`, which were fitted to that paper's claims. Memory is O(KD + D²). Under per-channel fading K·D² must
    stay below 2²⁷, and K·D times the number of power levels must never pass 2²⁵.

    Attributes:
        num_channels: K, the number of channels, each with one cellular UE; 1 to 4096.
        num_pairs: D, the number of D2D pairs; 1 to 4096.
        cell_radius_m: The radius of the disc around the eNB, in m; 0.001 to 1e7.
        max_d2d_distance_m: The distance between a pair's two ends is uniform from 0 to this length, in m; 0 to 1e7. The
            default is a fit.
        path_loss_exponent: A link's mean gain falls with distance to this power; 0 to 10.
        path_loss: None, or a function from an array of distances in m to linear gains, in place of the exponent.
            Distances below 1 m are raised to 1 m. It must not draw random numbers; a `scenario` can.
        fading: Rayleigh fading that is "flat" (the same on all channels), "per_channel" or "none".
        shadowing_db: The standard deviation of log-normal shadowing, in dB; 0 to 30.
        extra_loss_db: A loss on every link, applied once, to the noise, in dB; 0 to 300. The default is a fit. With
            laws or gains of your own, set it to 0 or to the receiver's noise figure.
        bandwidth_hz: The width of one channel, in Hz; 0.001 to 1e15.
        noise_density_dbm_hz: The noise density, in dBm/Hz; -300 to 100.
        max_power_w: The highest transmit power of any UE, in W; 1e-12 to 1e6.
        circuit_power_w: p₀, the power that a UE uses besides its transmit power, in W; 1e-12 to 1e6. It is also the
            unit of power in observations.
        battery_capacity_ah: C in the lifetime C·(V / (p + p₀))^a, in Ah; 1e-12 to 1e6.
        voltage_v: The battery's voltage V in the lifetime, in V; 1e-12 to 1e6.
        peukert_exponent: Peukert's exponent a in the lifetime; above 1.
        tolerance_w: The power game ends when no power moves by this much, in W; above 0. Table I has 1e-3.
        fixed_power_w: None to play the power game, or the power of every uncapped UE, in W; up to `max_power_w`.
        reference_loss_db: The path loss at 1 m, in dB; -100 to 300.
        enb_reference_loss_db: The path loss at 1 m on links to the eNB, in dB; None for `reference_loss_db`.
        enb_path_loss_exponent: The path loss exponent of links to the eNB; None for `path_loss_exponent`.
        objective: Each UE's term in the sum that is maximised: "utility" (rate × lifetime), "sum_rate" (rate) or
            "energy_efficiency" (rate / (p + p₀)). It may also be your own function of a `d2d_gym.objectives.UE`, or the
            "module:name" of such a function. If the function is a frozen dataclass, its fields are settings too, such
            as "objective.penalty". The objective scores the transmit powers, and never sets them. Each new config takes
            a private copy of your function and of the values that the function reads.
        min_cellular_rate: A cellular UE below this rate is in outage, in bit/s/Hz; 0 to 1000.
        outage_penalty: What each outage costs, in units of the objective; 0 to 1e6. It does not apply if the objective
            is a function.
        power_caps_w: The caps that an allocator may put on a pair, in W; up to 63 different caps from 0 to 1e6.
        cellular_ues: False leaves the K channels to the pairs. Per-UE arrays keep their K first entries, with no power
            and no rate, and the gains of cellular UEs and to the eNB are 0.
        snr_gap_db: Γ in rate = log₂(1 + SINR / Γ), in dB; 0 to 100. It holds in the power game too.
        scenario: None for the disc, or what draws each episode's gains in its place: a function `(config, rng)` that
            returns a `Cell`, or for slotted ids `(config, dynamics, rng)` that returns a `Trace`. A string
            "module:name" imports such a function. The fields of a dataclass, as in `d2d_gym.scenarios`, are settings
            too, under names such as "scenario.side_m". On a slotted id, the `Cell` of a function `(config, rng)` is
            held for all slots, fading and all.
        cellular_power_w: None lets the cellular UEs play the game or send `fixed_power_w`, as the pairs do. A number is
            their fixed power in W, whatever the pairs do. It may exceed `max_power_w`, as a base station's power does;
            up to 1e6.
    """

    num_channels: int = 30
    num_pairs: int = 18
    cell_radius_m: float = 350.0
    max_d2d_distance_m: float = 35.0
    path_loss_exponent: float = 2.0
    path_loss: Callable[[Floats], Floats] | None = None
    fading: str = "flat"
    shadowing_db: float = 0.0
    extra_loss_db: float = 65.0
    bandwidth_hz: float = 180e3
    noise_density_dbm_hz: float = -174.0
    max_power_w: float = 0.2
    circuit_power_w: float = 0.05
    battery_capacity_ah: float = 0.8
    voltage_v: float = 4.0
    peukert_exponent: float = 1.3
    tolerance_w: float = 1e-6
    fixed_power_w: float | None = None
    reference_loss_db: float = 0.0
    enb_reference_loss_db: float | None = None
    enb_path_loss_exponent: float | None = None
    objective: str | Callable[[UE], float] = "utility"
    min_cellular_rate: float = 0.0
    outage_penalty: float = 10.0
    power_caps_w: tuple[float, ...] = ()
    cellular_ues: bool = True
    snr_gap_db: float = 0.0
    scenario: Any = None
    cellular_power_w: float | None = None

    def __post_init__(self) -> None:
        def tidy(name: str, check: Callable[..., object], *limits: Any, **options: bool) -> None:
            object.__setattr__(self, name, check(name, getattr(self, name), *limits, **options))

        tidy("num_channels", checks.integer, 1, MAX_SIZE)
        tidy("num_pairs", checks.integer, 1, MAX_SIZE)
        tidy("fading", checks.choice, FADINGS)
        tidy("cellular_ues", checks.flag)
        tidy("power_caps_w", _checked_caps)
        for name, limits in _RANGES.items():
            tidy(name, checks.number, *limits)
            if getattr(self, f"enb_{name}", None) is not None:
                tidy(f"enb_{name}", checks.number, *limits)
        tidy("peukert_exponent", checks.number, 1.0, above=True)
        tidy("tolerance_w", checks.number, 0.0, above=True)
        if self.fixed_power_w is not None:
            tidy("fixed_power_w", checks.number, 0.0, self.max_power_w, above=True)
        if self.cellular_power_w is not None:
            tidy("cellular_power_w", checks.number, *_RANGES["max_power_w"])
        if self.path_loss is not None and not callable(self.path_loss):
            raise TypeError(f"path_loss must be None or a function from distances to gains, got {self.path_loss!r}")
        if math.prod(self.links_shape) > MAX_LINKS:
            raise ValueError(
                f"num_channels × num_pairs² must stay below {MAX_LINKS:,} with fading='per_channel', "
                f"got {self.num_channels} × {self.num_pairs}²"
            )
        if self.num_choices * self.num_pairs > MAX_BIDS:
            raise ValueError(
                f"num_channels × num_pairs × (1 + the number of power_caps_w) must be at most {MAX_BIDS:,}, "
                f"got {self.num_channels} × {self.num_pairs} × {self.num_levels}"
            )
        if self.peukert_exponent * abs(math.log10(self.voltage_v / self.circuit_power_w)) > 200:
            raise ValueError("(voltage_v / circuit_power_w) ** peukert_exponent must lie between 1e-200 and 1e200")
        if hasattr(self.scenario, "check_config"):
            self.scenario.check_config(self)
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        if self._snapshot is None:
            return vars(self)
        return vars(self) | {FINGERPRINT: (self._snapshot.digest, self._snapshot.fingerprint)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        digest, fingerprint = vars(self).pop(FINGERPRINT, (None, None))
        snapshot = snapshot_of(self.objective) if _is_users(self.objective) else None
        if snapshot and snapshot.digest == digest:
            snapshot.fingerprint = fingerprint  # a worker's copy of the function must keep the same fingerprint
        object.__setattr__(self, "_snapshot", snapshot)
        object.__setattr__(self, "_objective_key", _key_of(self.objective, snapshot))
        plain = (getattr(self, name) for name in FIELDS if name not in checks.PLUGINS)
        object.__setattr__(self, "_key", (self._objective_key, *plain))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and (self._key, self.scenario) == (other._key, other.scenario)

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def noise_w(self) -> float:
        """σ²: the noise on one channel in W, with `extra_loss_db` applied."""
        return float(10 ** ((self.noise_density_dbm_hz - 30 + self.extra_loss_db) / 10) * self.bandwidth_hz)

    @property
    def num_levels(self) -> int:
        """How many power levels a pair can get: no cap, and each of `power_caps_w`."""
        return 1 + len(self.power_caps_w)

    @property
    def num_choices(self) -> int:
        """How many choices a pair has. A choice is level × `num_channels` + channel."""
        return self.num_levels * self.num_channels

    @property
    def links_shape(self) -> tuple[int, int]:
        """The shape of the matrix that holds all four gain blocks."""
        layers = self.num_channels if self.fading == "per_channel" else 1
        return self.num_channels + layers * self.num_pairs, 1 + self.num_pairs

    def replace(self, **settings: Any) -> Self:
        """Return a copy in which the fields named in `settings` are changed."""
        return dataclasses.replace(self, **settings)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings that JSON can hold: all but `path_loss`, with a scenario or a function by its name."""
        settings = {name: getattr(self, name) for name in FIELDS if name != "path_loss"}
        settings |= {"power_caps_w": list(self.power_caps_w), "scenario": plugins.described(self.scenario)}
        return settings | {"objective": _described(self.objective, self._snapshot)}


def _is_users(objective: object) -> TypeGuard[Callable[[UE], float]]:
    """Return whether an objective is the user's own code, and not a name or a dataclass of `d2d_gym.objectives`."""
    return not isinstance(objective, str | MissingObjective) and type(objective).__module__ != UE.__module__


def _key_of(objective: Any, snapshot: Snapshot | None) -> str:
    """Return a key that identifies an objective: a user's by its content, and a built-in one by its name and fields."""
    if snapshot:
        return f"{plugins.name_of(objective)}@{snapshot.key}"
    return objective if isinstance(objective, str) else json.dumps(_described(objective, None), sort_keys=True)


def _described(objective: Any, snapshot: Snapshot | None) -> Any:
    if isinstance(objective, str | MissingObjective):
        return getattr(objective, "described", objective)
    described = plugins.described(objective)
    named = described if isinstance(described, dict) else {"name": described}
    return named | {FINGERPRINT: snapshot.fingerprint} if snapshot else named


def is_stored_objective(config: Config, stored: object) -> bool:
    """Return whether a file's description of an objective, as `to_dict` of any release wrote it, is the config's.

    The fingerprints of 0.3.0 overlook some values, such as a dict's entries under float keys. A change to such a value
    since the file was written goes unnoticed, so use this function to go on with a run, and never to reuse a score.
    """
    return stored in (_described(config.objective, config._snapshot), first_description(config))


def first_description(config: Config) -> Any:
    """Return the config's objective as `to_dict` of release 0.3.0 described it."""
    described = _described(config.objective, config._snapshot)
    return described | {FINGERPRINT: config._snapshot.first_fingerprint} if config._snapshot else described


FIELDS = tuple(field.name for field in dataclasses.fields(Config))
# The settings that only say how gains are drawn, and so cannot change once the gains exist.
DRAWING_FIELDS = (
    "num_channels",
    "num_pairs",
    "cell_radius_m",
    "max_d2d_distance_m",
    "fading",
    "shadowing_db",
    "path_loss",
    "path_loss_exponent",
    "reference_loss_db",
    "enb_path_loss_exponent",
    "enb_reference_loss_db",
    "scenario",
)


def _checked_caps(name: str, given: Any) -> tuple[float, ...]:
    if not isinstance(given, list | tuple) and getattr(given, "ndim", None) != 1:
        raise TypeError(f"{name} must be a list of powers in W, such as (0.01, 0), got {given!r}")
    caps = tuple(abs(checks.number(f"{name}[{index}]", cap, 0.0, 1e6)) for index, cap in enumerate(given))
    if len(set(caps)) < len(caps) or len(caps) > MAX_CAPS:
        raise ValueError(f"{name} must hold at most {MAX_CAPS} caps, with none repeated; got {caps}")
    return caps


def full_power_w(config: Config) -> float:
    """Return the highest power that a pair can send with, in W."""
    return config.fixed_power_w or config.max_power_w


def checked_config(config: object, default: Config | None = None) -> Config:
    """Return the `config` argument of a public function, or for None the `default` or the default settings."""
    if config is None:
        return default or Config()
    if isinstance(config, dict):  # as `to_dict` and Gymnasium's `spec.to_json` write it
        return Config(**config)
    if not isinstance(config, Config):
        raise TypeError(f"config must be a d2d_gym.Config, a dict of its settings or None, got {type(config).__name__}")
    return config


def saved_config(settings: dict[str, Any]) -> Config:
    """Return the config that a file's `settings` describe, without importing any code that the file names.

    A user's own scenario is left out, and a user's own objective becomes a `MissingObjective`.
    """
    scenario, objective = settings.get("scenario"), settings.get("objective", Config.objective)
    if objective not in OBJECTIVES and not _is_ours("objectives", objective):
        objective = MissingObjective(objective if isinstance(objective, dict) else {"name": objective})
    safe: dict[str, Any] = {"scenario": scenario if _is_ours("scenarios", scenario) else None, "objective": objective}
    return Config(**settings | safe)


def _is_ours(module: str, described: Any) -> bool:
    name = described.get("name") if isinstance(described, dict) else described
    return bool(re.fullmatch(rf"d2d_gym\.{module}:[A-Z]\w+", str(name)))


def check_one_config(what: str, configs: list[Config]) -> None:
    """Refuse a set of cells or traces that is empty, or whose configs differ."""
    if not configs:
        raise ValueError(f"{what}s must hold at least one {what}")
    for index, config in enumerate(configs):
        if config is not configs[0] and config != configs[0]:
            name = next((name for name in FIELDS if getattr(config, name) != getattr(configs[0], name)), "objective")
            raise ValueError(
                f"{what}s must share one config, but {what} {index} has {name}={getattr(config, name)!r} "
                f"and {what} 0 has {getattr(configs[0], name)!r}"
            )
