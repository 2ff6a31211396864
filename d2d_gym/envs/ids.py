"""The registered ids."""

from typing import Any

import gymnasium as gym

from d2d_gym.config import DRAWING_FIELDS, FIELDS, Config
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, Dynamics, split_settings
from d2d_gym.support import checks

_CAPS_W = (0.01, 0.0025, 0.0005, 0.0)
ENV_SETTINGS: dict[str, dict[str, Any]] = {
    "D2DAuction-v0": {},
    "D2DAuctionSmall-v0": {"num_channels": 8, "num_pairs": 6},
    "D2DAuctionDense-v0": {"num_channels": 10, "num_pairs": 20},
    "D2DAuctionLarge-v0": {"num_channels": 50, "num_pairs": 100},
    "D2DAuctionAsPrinted-v0": {"extra_loss_db": 0.0, "tolerance_w": 1e-3},
    "D2DPower-v0": {"num_channels": 10, "num_pairs": 20, "power_caps_w": _CAPS_W},
    "D2DUrban-v0": {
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
    },
}
SLOT_ENV_SETTINGS: dict[str, dict[str, Any]] = {
    "D2DBattery-v0": {
        "num_channels": 4,
        "num_pairs": 12,
        "objective": "sum_rate",
        "power_caps_w": _CAPS_W,
        "charge_range": (0.3, 1.2),
    },
    "D2DDelayed-v0": {
        "num_channels": 4,
        "num_pairs": 12,
        "fading": "per_channel",
        "report_delay": 1,
        "switch_cost": 0.1,
    },
}
ENV_IDS, SLOT_ENV_IDS = tuple(ENV_SETTINGS), tuple(SLOT_ENV_SETTINGS)


def register_envs() -> None:
    """Make the ids known to `gym.make` and `gym.make_vec`."""
    for ids, single, vector in (
        (ENV_SETTINGS, "D2DChannelAuctionEnv", "D2DVectorEnv"),
        (SLOT_ENV_SETTINGS, "D2DSlotsEnv", "D2DSlotsVectorEnv"),
    ):
        for env_id, settings in ids.items():
            gym.register(
                env_id,
                entry_point=f"d2d_gym:{single}",
                vector_entry_point=f"d2d_gym:{vector}",
                kwargs=dict(settings),
                disable_env_checker=True,  # the passive checker breaks for good if the first reset raises
            )


def settings_of(env_id: str) -> dict[str, Any]:
    """Return the settings in which an id of one cell differs from the default."""
    if env_id in SLOT_ENV_IDS:
        raise ValueError(f"{env_id} plays slots, and this needs an id of one cell. Allowed: {', '.join(ENV_IDS)}.")
    return dict(ENV_SETTINGS[checks.choice("env id", env_id, (*ENV_IDS, *SLOT_ENV_IDS))])


def slot_keywords_of(env_id: str) -> dict[str, Any]:
    """Return the settings in which an id of slots differs from the default."""
    return dict(SLOT_ENV_SETTINGS[checks.choice("The id of slots", env_id, SLOT_ENV_IDS)])


def slot_settings_of(env_id: str, **settings: Any) -> tuple[Config, Dynamics]:
    """Return the config and the dynamics of an id of slots, with some settings changed."""
    checks.keywords(settings, (*FIELDS, *DYNAMICS_FIELDS))
    others, dynamics = split_settings(slot_keywords_of(env_id) | settings)
    return Config(**others), dynamics


def without_ids_drawing(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings for a user's own gains: without those that only say how the id would have drawn its own.

    `gym.make` merges an id's settings with the user's, so an id is known by its whole set of names.
    """
    for own in (ENV_SETTINGS | SLOT_ENV_SETTINGS).values():
        if own.keys() - DRAWING_FIELDS and own.keys() <= settings.keys():
            settings = {k: v for k, v in settings.items() if k not in DRAWING_FIELDS or k not in own or own[k] != v}
    return settings


def config_of(env_id: str, **settings: Any) -> Config:
    """Return the config of an id, with some settings changed."""
    return Config(**settings_of(env_id) | settings)
