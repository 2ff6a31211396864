"""The registered ids."""

from typing import Any

import gymnasium as gym

from d2d_gym.config import Config
from d2d_gym.support import checks

ENV_SETTINGS: dict[str, dict[str, Any]] = {
    "D2DAuction-v0": {},
    "D2DAuctionSmall-v0": {"num_channels": 8, "num_pairs": 6},
    "D2DAuctionDense-v0": {"num_channels": 10, "num_pairs": 20},
    "D2DAuctionLarge-v0": {"num_channels": 50, "num_pairs": 100},
    "D2DAuctionAsPrinted-v0": {"extra_loss_db": 0.0, "tolerance_w": 1e-3},
}
ENV_IDS = tuple(ENV_SETTINGS)


def register_envs() -> None:
    """Make the ids known to `gym.make` and `gym.make_vec`."""
    for env_id, settings in ENV_SETTINGS.items():
        gym.register(
            env_id,
            entry_point="d2d_gym.envs.env:D2DChannelAuctionEnv",
            vector_entry_point="d2d_gym.envs.vector:D2DVectorEnv",
            kwargs=dict(settings),
            disable_env_checker=True,  # the passive checker breaks for good if the first reset raises
        )


def settings_of(env_id: str) -> dict[str, Any]:
    """Return the settings in which an id differs from the default."""
    return dict(ENV_SETTINGS[checks.choice("env id", env_id, ENV_IDS)])


def config_of(env_id: str, **settings: Any) -> Config:
    """Return the config of an id, with some settings changed."""
    return Config(**settings_of(env_id) | settings)
