"""The registered ids. A new id is one entry of `IDS`."""

import dataclasses
import math
import sys
from typing import Any

import gymnasium as gym

from d2d_gym.config import DRAWING_FIELDS, FIELDS, Config
from d2d_gym.envs.interface import LOCAL_OBSERVATIONS
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, Dynamics, split_settings
from d2d_gym.support import checks, plugins


@dataclasses.dataclass(frozen=True)
class EnvId:
    """All that there is to know of an id: what it plays, how policies are compared on it, and how agents learn it."""

    settings: dict[str, Any]  # where it differs from the defaults
    slotted: bool = False
    episodes: int = 1000  # in its suite
    baseline: str = "auction"  # the row that the others are paired with
    references: tuple[str, ...] = ()  # the rows that its table always has; none for the usual ones of its family
    columns: tuple[str, ...] = ()  # the metrics that its table adds
    pair_observation: str = "local"  # what a pair on its own sees in slots, unless the user says otherwise
    recipe: str | None = None  # how `train` learns it; by default "imitation", or in slots "local_history"
    steps: dict[str, int] = dataclasses.field(default_factory=dict)  # by recipe, where the usual length will not do
    agents: dict[str, str] = dataclasses.field(default_factory=dict)  # shipped files by variant; "" is the best
    results_episodes: int | None = None  # in the manual's table, where the suite would take too long
    results_settings: dict[str, Any] = dataclasses.field(default_factory=dict)  # for that table
    auction_cap_w: float | None = None  # the one cap that serves the auction best on validation seeds, for that table
    interface: dict[str, str] = dataclasses.field(default_factory=dict)  # the keywords that `gym.make` starts from
    drops_of: str | None = None  # of a slotted id: the one-shot id whose problem it poses, if it has one slot
    base: str | None = None  # of a user's id: that of ours which it changes


def _agents(env_id: str, best: str, *variants: str) -> dict[str, str]:
    """Return the stems of an id's weight files."""
    return {"": best} | {variant: f"{env_id}-{variant}" for variant in variants}


def _on_or_off(power_w: float) -> dict[str, Any]:
    """Return the rules of pairs that have one channel to themselves, and send at full power or not at all."""
    powers = dict.fromkeys(("max_power_w", "fixed_power_w", "circuit_power_w"), power_w) | {"power_caps_w": (0.0,)}
    return {"num_channels": 1, "cellular_ues": False, "objective": "sum_rate", "extra_loss_db": 0.0, **powers}


_SIGNALLING = {"action_mode": "joint", "observation": "local_signals"}
_CAPS_W = (0.01, 0.0025, 0.0005, 0.0)
_URBAN: dict[str, Any] = {
    "num_channels": 10,
    "num_pairs": 20,
    "cell_radius_m": 500.0,
    "max_d2d_distance_m": 50.0,
    "reference_loss_db": 28.0,  # 148 + 40·log10(km) between UEs
    "path_loss_exponent": 4.0,
    "enb_reference_loss_db": 15.3,  # 128.1 + 37.6·log10(km) to the eNB
    "enb_path_loss_exponent": 3.76,
    "shadowing_db": 8.0,
    "fading": "per_channel",
    "extra_loss_db": 7.0,  # the noise figure
    "objective": "sum_rate",
    "min_cellular_rate": 2.0,
}
_LINKS = {
    **_on_or_off(10.0),
    "scenario": "d2d_gym.scenarios:Square",
    "num_pairs": 50,
    "fading": "none",
    "bandwidth_hz": 5e6,
    "noise_density_dbm_hz": -169.0,
    "snr_gap_db": 6.0,
}
IDS = {  # `register` adds users' ids
    "D2DAuction-v0": EnvId({}, agents=_agents("D2DAuction-v0", "broad", "imitation")),
    "D2DAuctionSmall-v0": EnvId(
        {"num_channels": 8, "num_pairs": 6}, agents=_agents("D2DAuctionSmall-v0", "broad", "imitation")
    ),
    "D2DAuctionDense-v0": EnvId(
        {"num_channels": 10, "num_pairs": 20}, agents=_agents("D2DAuctionDense-v0", "broad", "imitation")
    ),
    "D2DAuctionLarge-v0": EnvId({"num_channels": 50, "num_pairs": 100}, agents={"": "broad"}, results_episodes=50),
    "D2DAuctionAsPrinted-v0": EnvId({"extra_loss_db": 0.0, "tolerance_w": 1e-3}, agents={"": "broad"}),
    "D2DPower-v0": EnvId({"num_channels": 10, "num_pairs": 20, "power_caps_w": _CAPS_W}, agents={"": "broad"}),
    "D2DUrban-v0": EnvId(_URBAN, agents={"": "broad"}),
    "D2DLinks-v0": EnvId(
        _LINKS,
        baseline="fplinq",
        references=("fplinq", "fplinq_with_gap", "local_search", "strongest_first", "all_on", "random"),
        columns=("sum_rate_mbit_s", "share_of_baseline"),
        recipe="links",
        agents={"": "links"},
    ),
    "D2DGaussian-v0": EnvId(
        {
            **_on_or_off(1.0),
            "scenario": "d2d_gym.scenarios:Gaussian",
            "num_pairs": 10,
            "bandwidth_hz": 1.0,
            "noise_density_dbm_hz": 30.0,  # 1 W, as much as full power
        },
        baseline="continuous_wmmse",
        references=("continuous_wmmse", "local_search", "strongest_first", "all_on", "random"),
        recipe="links",
        agents={"": "links"},
    ),
    "D2DQoS-v0": EnvId(
        {
            **_URBAN,
            "objective": "d2d_gym.objectives:QoS",
            "min_cellular_rate": math.log2(1 + 10**0.6),  # so that an outage is a missed floor of 6 dB
            "fixed_power_w": 0.2,
            "power_caps_w": (0.02, 0.002, 0.0002, 0.0),
        },
        baseline="matching",
        references=("matching", "auction", "myopic", "local_search", "random"),
        columns=("admitted_share",),
        agents={"": "broad"},
    ),
    "D2DBattery-v0": EnvId(
        {
            "num_channels": 4,
            "num_pairs": 12,
            "objective": "sum_rate",
            "power_caps_w": _CAPS_W,
            "charge_range": (0.3, 1.2),
        },
        slotted=True,
        episodes=200,
        recipe="prices",
        steps={"local_history": 2_500_000, "local_signals": 8_000_000},
        agents=_agents("D2DBattery-v0", "D2DBattery-v0", "ppo", "local", "local_history", "local_signals"),
        results_settings={"probes": 3},
        auction_cap_w=0.0025,
    ),
    "D2DDelayed-v0": EnvId(
        {"num_channels": 4, "num_pairs": 12, "fading": "per_channel", "report_delay": 1, "switch_cost": 0.1},
        slotted=True,
        episodes=200,
        recipe="forecast",
        agents=_agents("D2DDelayed-v0", "D2DDelayed-v0", "ppo", "local", "local_history"),
        results_settings={"probes": 3},
    ),
    "D2DV2X-v0": EnvId(
        {
            "scenario": "d2d_gym.scenarios:Streets",
            "num_channels": 4,
            "num_pairs": 4,
            "fading": "per_channel",
            "extra_loss_db": 0.0,
            "bandwidth_hz": 1e6,
            "objective": "sum_rate",
            "fixed_power_w": 10**2.3 / 1000,  # 23 dBm
            "power_caps_w": (10**1.5 / 1000, 10**0.5 / 1000, 0.0),  # 15 dBm, 5 dBm and silence
            "num_slots": 100,
            "slot_s": 1e-3,
            "fading_correlation": 0.0,
            "payload_bits": 6 * 1060 * 8,
        },
        slotted=True,
        episodes=200,
        baseline="random",
        references=("paced", "auction", "greedy", "paced_rule", "history_rule", "selfish_rule", "random", "silent"),
        columns=("cellular_rate_mbit_s", "delivered_share"),
        pair_observation="local_history",
        steps={"local_history": 9_000_000},
        agents={"": "D2DV2X-v0"},
        results_settings={"probes": 3},
    ),
    "D2DFair-v0": EnvId(
        {
            **_LINKS,
            "objective": {"name": "d2d_gym.objectives:LogRate", "scale": 5.0},  # of Mbit/s, at 5 MHz
            "objective_over": "episode",
            "num_slots": 500,
            "speed_m_s": 0.0,
        },
        slotted=True,
        episodes=100,
        baseline="weighted_fplinq",
        references=("local_search", "weighted_fplinq", "backoff_rule", "random", "all_on"),
        columns=("geometric_mean_mbit_s", "rate_p5_mbit_s", "sum_rate_mbit_s"),
        steps={"local_history": 600_000, "local_signals": 1_500_000},
        agents=_agents("D2DFair-v0", "D2DFair-v0", "local_signals"),
    ),
    "D2DProbes-v0": EnvId(
        {"num_channels": 10, "num_pairs": 20, "num_slots": 1, "probes": 3},
        slotted=True,
        references=("auction", "local_search", "echo_rule", "no_echo_rule", "greedy", "random"),
        interface=_SIGNALLING,
        pair_observation="local_signals",
        drops_of="D2DAuctionDense-v0",
        recipe="local_signals",
        steps={"local_signals": 3_000_000},
        agents={"": "D2DProbes-v0"},
    ),
    "D2DTraffic-v0": EnvId(
        {
            **_LINKS,
            "num_slots": 200,
            "slot_s": 1e-3,
            "speed_m_s": 0.0,
            "probes": 3,
            "packet_bits": 40_000.0,
            "arrival_rate": 0.05,
        },
        slotted=True,
        episodes=100,
        baseline="weighted_fplinq",
        references=("paced", "local_search", "echo_rule", "weighted_fplinq", "max_weight", "backoff_rule", "all_on"),
        pair_observation="local_signals",
        recipe="local_signals",
        steps={"local_signals": 2_000_000},
        agents={"": "D2DTraffic-v0"},
    ),
}
ENV_IDS = tuple(name for name, entry in IDS.items() if not entry.slotted)
SLOT_ENV_IDS = tuple(name for name, entry in IDS.items() if entry.slotted)


def entry_of(env_id: str) -> EnvId:
    """Return the entry of an id."""
    return IDS[checks.choice("env id", env_id, IDS)]


# `gym.make` merges an id's settings with the user's. These types tell them apart afterwards, even where they are equal:
# on D2DPower-v0, a user's num_channels=10 spreads their flat gains over ten channels, and the id's does not.
class _IdsInt(int): ...


class _IdsFloat(float): ...


class _IdsStr(str): ...


class _IdsDict(dict[str, Any]): ...


_IDS_TYPES: dict[type, type] = {int: _IdsInt, float: _IdsFloat, str: _IdsStr, dict: _IdsDict}


def _keywords(env_id: str) -> dict[str, Any]:
    """Return an id's settings, with those that draw gains marked. An id that is nothing but a size keeps that size."""
    settings = _with_fields_inside(entry_of(env_id).settings)
    drawing = settings.keys() & DRAWING_FIELDS if settings.keys() - DRAWING_FIELDS else ()
    return settings | {name: mark(settings[name]) for name in drawing if (mark := _IDS_TYPES.get(type(settings[name])))}


def _with_fields_inside(settings: dict[str, Any]) -> dict[str, Any]:
    """Move settings such as "objective.penalty" into their objective or scenario, so that they leave with it."""
    settings = dict(settings)
    for name in checks.PLUGINS:
        if fields := plugins.take_fields(name, settings):
            given = {"name": settings[name]} if isinstance(settings[name], str) else settings[name]
            settings[name] = given | fields if isinstance(given, dict) else plugins.built(name, given, fields)
    return settings


def rules_of(env_id: str) -> dict[str, Any]:
    """Return those of an id's settings that still apply to gains that it did not draw."""
    settings = _with_fields_inside(entry_of(env_id).settings)
    return {name: value for name, value in settings.items() if name not in DRAWING_FIELDS}


def for_own_gains(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings without those in which the id says how it draws gains. A user's own settings all stay."""
    return {name: value for name, value in settings.items() if type(value) not in _IDS_TYPES.values()}


def brought_by_an_id(settings: dict[str, Any]) -> set[str]:
    """Return the names of the settings that have an id's value, if all of that id's names are among them."""
    ids = [own for own in map(_keywords, IDS) if own.keys() <= settings.keys()]
    return {name for own in ids for name, value in own.items() if repr(value) == repr(settings[name])}


def register(env_id: str, base_id: str, /, **settings: Any) -> None:
    """Make an id from one of ours and some settings: `register("Mine-v0", "D2DDelayed-v0", num_pairs=20)`.

    It works wherever ours do: in `gym.make` and `gym.make_vec`, PettingZoo, `evaluate` with the references and the
    ceiling, and `train`. Commands find it as `module:Mine-v0`. It does not join `ENV_IDS` or `SLOT_ENV_IDS`.

    Args:
        env_id: The new id, in Gymnasium's form. It replaces one of yours that has that name.
        base_id: One of ours, or one made here. It lends its settings, baseline, references, agents and recipe.
        **settings: Fields of `Config` and of `Dynamics`, and the `action_mode` and `observation` that `gym.make` and
            `gym.make_vec` start from. On a one-shot id, fields of `Dynamics` make a slotted id on the same drops: with
            `num_slots=1, probes=3` pairs on their own face the one-shot problem, and its optimum is the ceiling. With
            `probes` or `neighbours`, the id starts from `action_mode="joint"` and `observation="local_signals"`.
    """
    base = entry_of(base_id)
    if env_id in (*ENV_IDS, *SLOT_ENV_IDS) or not isinstance(env_id, str) or ":" in env_id:
        raise ValueError(f"env_id must be a new name such as 'Mine-v0', with no colon; got {env_id!r}")
    interface = {name: settings.pop(name) for name in settings.keys() & {"action_mode", "observation"}}
    inherited = {name: value for name, value in base.settings.items() if name.partition(".")[0] not in settings}
    entry = dataclasses.replace(base, settings=inherited | settings, base=base.base or base_id)
    checks.keywords(settings, (*FIELDS, *DYNAMICS_FIELDS))
    if not base.slotted and settings.keys() & set(DYNAMICS_FIELDS):
        entry = dataclasses.replace(entry, slotted=True, drops_of=base_id, recipe=None, steps={})
    if settings.get("probes") or settings.get("neighbours"):
        entry = dataclasses.replace(
            entry, interface=_SIGNALLING, pair_observation="local_signals", recipe="local_signals"
        )
    if interface.get("observation", "local") in LOCAL_OBSERVATIONS and interface.get("action_mode") != "sequential":
        interface = entry.interface | interface
    gym.envs.registration.parse_env_id(env_id)
    gym.envs.registration.load_env_creator(_entry_point(entry))(**entry.settings | interface)  # a check
    IDS[env_id] = entry
    _tell_gymnasium(env_id, interface)


def _entry_point(entry: EnvId) -> str:
    return "d2d_gym:D2DSlotsEnv" if entry.slotted else "d2d_gym:D2DChannelAuctionEnv"


def _tell_gymnasium(env_id: str, interface: dict[str, Any]) -> None:
    gym.register(
        env_id,
        entry_point=_entry_point(IDS[env_id]),
        vector_entry_point="d2d_gym:D2DSlotsVectorEnv" if IDS[env_id].slotted else "d2d_gym:D2DVectorEnv",
        kwargs=_keywords(env_id) | interface,
        disable_env_checker=True,  # the passive checker breaks for good if the first reset raises
    )


def register_envs() -> None:
    """Make our ids known to `gym.make` and `gym.make_vec`."""
    for env_id in IDS:
        _tell_gymnasium(env_id, IDS[env_id].interface)
    for module in ("env", "vector", "slots.env", "slots.vector"):  # which specs name that were stored with version 0.1
        sys.modules[f"d2d_gym.envs.{module}"] = sys.modules["d2d_gym"]


def settings_of(env_id: str) -> dict[str, Any]:
    """Return the settings in which a one-shot id differs from the default."""
    if entry_of(env_id).slotted:
        raise ValueError(f"{env_id} plays slots, and this needs a one-shot id. Allowed: {', '.join(ENV_IDS)}.")
    return _keywords(env_id)


def slot_keywords_of(env_id: str) -> dict[str, Any]:
    """Return the settings in which a slotted id differs from the default."""
    return _keywords(checks.choice("The slotted id", env_id, [name for name in IDS if IDS[name].slotted]))


def slot_settings_of(env_id: str, **settings: Any) -> tuple[Config, Dynamics]:
    """Return the config and the dynamics of a slotted id, with some settings changed."""
    checks.keywords(settings, (*FIELDS, *DYNAMICS_FIELDS))
    others, dynamics = split_settings(slot_keywords_of(env_id) | settings)
    return Config(**others), dynamics


def config_of(env_id: str, **settings: Any) -> Config:
    """Return the config of a one-shot id, with some settings changed."""
    return Config(**settings_of(env_id) | settings)
