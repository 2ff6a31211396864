"""What a report says of how it was made: each row's policy, the command, and the versions of the packages."""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import os
import platform
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_baselines.toolkit import Entry, layers_of
from d2d_gym.support import checks
from d2d_gym.support.episodes import owner_of

COMMAND = contextvars.ContextVar[str | None]("command", default=None)  # the line of `d2d-gym` that is running
_PACKAGES = ("d2d-gym", "gymnasium", "numpy", "scipy", "numba", "highspy", "torch", "stable-baselines3", "sb3-contrib")


def source_of(given: Any, entry: Entry, policy: Any, fingerprint: str) -> dict[str, Any]:
    """Return what a policy was, as `Report.sources` has it.

    Args:
        given: The name, the path or the object by which the user gave the policy.
        entry: Its options.
        policy: The loaded policy.
        fingerprint: The hash of the weights of an agent or an SB3 model, or "" for any other policy.
    """
    options = {name: _named(value) for name, value in vars(entry).items() if name != "source" and value is not None}
    return {"source": _named(given), "options": options, "checksum": fingerprint or _checksum(owner_of(policy))}


def _named(value: Any) -> Any:
    """Return a plain value as it is, and any other as "module:name" of its function or class."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, list | tuple):
        return list(map(_named, value))
    if isinstance(value, gym.Env):
        return [_named(type(layer)) for layer in reversed(layers_of(value))]
    if isinstance(value, functools.partial):
        return _named(value.func)
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"


def _checksum(policy: Any) -> str | None:
    """Return the SHA-256 of the weights of a policy that has torch's `state_dict`, or None if it shows no weights."""
    try:
        weights = [np.asarray(checks.from_tensor(value)) for value in policy.state_dict().values()]
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return None
    if not weights or any(array.dtype.hasobject for array in weights):
        return None
    return hashlib.sha256(b"".join(array.tobytes() for array in weights)).hexdigest()


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the installed packages that can change a result."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found
