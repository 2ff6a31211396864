"""The settings that go into checksums and digests."""

from typing import Any

from d2d_gym.config import Config
from d2d_gym.slots.dynamics import Dynamics

# The first field that release 0.2 lacked. New fields go at the end of their class, so every field after this one is
# newer too.
_FIRST_NEWER = {Config: "cellular_power_w", Dynamics: "objective_over"}


def digested(settings: Config | Dynamics) -> dict[str, Any]:
    """Return `to_dict()` without the newer settings that are at their defaults, so that earlier digests still match."""
    kind, given = type(settings), settings.to_dict()
    names = list(given)
    newer = names[names.index(_FIRST_NEWER[kind]) :]
    return {name: value for name, value in given.items() if name not in newer or value != getattr(kind, name)}
