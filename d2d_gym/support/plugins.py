"""A *plugin* is a function or a callable dataclass that serves as a setting: a scenario or an objective.

This module builds a plugin from its name and fields, and turns it back into them.
"""

import dataclasses
import functools
import json
import pkgutil
import sys
from collections.abc import Collection
from typing import Any

from d2d_gym.support import checks

FINGERPRINT = "@fingerprint"  # the key beside the name and the fields of a user's objective


def name_of(plugin: Any) -> str:
    """Return the "module:name" of a function or of an object's class, by its package if that exports it."""
    plugin = plugin.func if isinstance(plugin, functools.partial) else plugin
    named = plugin if hasattr(plugin, "__qualname__") else type(plugin)
    module = named.__module__ or "__main__"  # code that `exec` ran has none
    package = module.rpartition(".")[0]
    exported = getattr(sys.modules.get(package), named.__qualname__, None) is named
    return f"{package if exported else module}:{named.__qualname__}"


def described(plugin: Any) -> str | dict[str, Any] | None:
    """Return what JSON can hold of a plugin: its name, and of a dataclass its fields too."""
    if not dataclasses.is_dataclass(plugin):
        return None if plugin is None else name_of(plugin)
    fields = {name: getattr(plugin, name) for name in _fields(plugin)}
    return {"name": name_of(plugin), **json.loads(json.dumps(fields, default=repr))}


def take_fields(setting: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Remove the `settings` such as "objective.penalty" that belong to one plugin, and return them by field."""
    dotted = [name for name in settings if name.startswith(f"{setting}.")]
    return {name.partition(".")[2]: settings.pop(name) for name in dotted}


def built(setting: str, given: Any, changes: dict[str, Any], words: Collection[str] = ()) -> Any:
    """Return the plugin that a setting stands for.

    Args:
        setting: The setting's name, for errors.
        given: The plugin itself, its class, its "module:name", or the dict that `described` makes of it.
        changes: New values for some fields of a dataclass.
        words: The built-in choices, which are returned as they are. A setting that has such choices cannot be None.
    """
    if isinstance(given, dict) and "name" in given:
        fields = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
        fields.pop(FINGERPRINT, None)
        given, changes = fields.pop("name"), fields | changes
    if isinstance(given, str) and given in words:
        given = str(given)
    elif words and not callable(given) and not (isinstance(given, str) and ":" in given):
        allowed = checks.suggestion(given, words).removesuffix(".")
        raise ValueError(f"{setting} cannot be {given!r}. {allowed}, a function of one UE, or 'module:name' of one.")
    elif isinstance(given, str):
        try:
            given = pkgutil.resolve_name(given)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"{setting} must be 'module:name' of a function, but {given!r} fails: {error}") from None
    if not words and given is not None and not callable(given):
        raise TypeError(f"{setting} must be None, a function or 'module:name', got {given!r}")
    article = "an" if setting[0] in "aeiou" else "a"
    if changes and not dataclasses.is_dataclass(given):
        raise TypeError(f"{setting}.{next(iter(changes))} needs {article} {setting} that is a dataclass, got {given!r}")
    if changes:
        checks.keywords(changes, _fields(given), f"field of the {setting}")
    if isinstance(given, type):
        return given(**changes)
    return dataclasses.replace(given, **changes) if changes else given


def _fields(plugin: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(plugin) if field.init]
