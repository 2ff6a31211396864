"""Finding the gain blocks among the variables of a `.mat` or `.npz` file, and making them linear."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from d2d_gym.config import FIELDS
from d2d_gym.files.messages import listing, option
from d2d_gym.links import BLOCKS
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats

Scope: TypeAlias = dict[str, Any]  # the variables of a file or of one struct, by name
UNITS = ("linear", "amplitude", "db", "loss_db")
NAMES = (
    *(f"{mean}{x}{unit}" for unit in ("", "_db", "_loss_db") for mean in ("", "mean_") for x in BLOCKS),
    "charge",
    "arrivals",
)
_BLOCK = re.compile(rf"(mean_)?({'|'.join(BLOCKS)})(?:_(db|loss_db))?")
_STATEMENTS = {"unit": "unit", "units": "unit", "axes": "axes", "charge": "charge", "arrivals": "arrivals"}
_HARMLESS = re.compile(
    r"[deijknt]|ans|seed|num_(channels|pairs|cells|slots|episodes)|(author|comment|date|description|name|note|title)s?"
)


def renamed(variables: Scope, names: Mapping[str, str] | None) -> Scope:
    """Rename the user's variables to the blocks' names, in structs too.

    `names` maps each block to the user's name for it. With no `names`, a file's only matrix becomes `pair_to_pair`.
    """
    if names is None:
        own = [name for name in variables if name.lower() not in _STATEMENTS and not _is_note(name, variables[name])]
        if len(own) != 1 or _is_struct(variables[own[0]]) or variables[own[0]] is None or _blocks_in(variables):
            return variables
        names = {"pair_to_pair" + "".join(re.findall("(?:_loss)?_db$", own[0].lower())): own[0]}
    if not isinstance(names, Mapping):
        raise TypeError(f'names must be a dict such as {{"pair_to_pair": "H"}}, got {names!r}')
    checks.keywords(names, NAMES, "block")
    ours, seen = {theirs: name for name, theirs in names.items()}, {}

    def rename(value: Any) -> Any:
        if isinstance(value, dict):
            seen.update(value)
            kept = {name: x for name, x in value.items() if name in ours or name not in names}
            return {ours.get(name, name): rename(x) for name, x in kept.items()}
        return np.frompyfunc(rename, 1, 1)(value) if _is_struct(value) else value

    result: Scope = rename(variables)
    for name, theirs in names.items():
        checks.choice(f"the variable for {name}", theirs, seen)
    return result


def _is_note(name: str, value: Any) -> bool:
    return bool(_HARMLESS.fullmatch(name.lower())) and np.ndim(np.squeeze(value)) < 2


def scopes_with_blocks(variables: Scope, struct: str | None) -> Array:
    """Find the gain blocks, and return the variables of the place that holds them.

    That place is the file or one struct, or a struct array, which gives one scope for each entry.
    """
    places = dict(_places("", variables, {}))
    parts = {name: blocks for name, scopes in places.items() if (blocks := _blocks_in(scopes.flat[0]))}
    spread = sorted(block for blocks in parts.values() for block in blocks)
    needed = set(BLOCKS) if set(spread) & set(BLOCKS[:-1]) else {"pair_to_pair"}
    whole = [name for name, blocks in parts.items() if needed <= blocks]
    if struct is not None:
        if struct not in places:
            raise ValueError(f"struct cannot be {struct!r}. Those with the blocks: {listing(filter(None, whole))}")
        return places[struct]
    if len(whole) > 1:
        names = [name or '"" (the top level)' for name in whole]
        raise ValueError(f"the blocks are in each of {listing(names)}. Pick one with {option('struct', whole[-1])}.")
    if whole:
        return places[whole[0]]
    if spread == sorted(BLOCKS) and all(scopes.size == 1 for scopes in places.values()):
        return np.array([{name: x for part in ("", *parts) for name, x in places[part].item().items()}])
    found = [
        f"{place}.{name}".lstrip(".") + (" (not a plain array, so not read)" if value is None else "")
        for place, scopes in places.items()
        for name, value in scopes.flat[0].items()
        if not _is_struct(value) and not (place and name in variables)
    ]
    missing = [block for block in BLOCKS if block not in spread] or BLOCKS
    raise ValueError(
        f"it holds {listing(found)}, and lacks {listing(missing)}. Say which variable is which block, as in "
        f'names={{"{missing[-1]}": "G"}} (in the command: FILE,{missing[-1]}=G). With no cellular UEs, pair_to_pair '
        "is enough."
    )


def _is_struct(value: Any) -> bool:
    listed = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    return isinstance(value, dict) or (listed and all(isinstance(entry, dict) for entry in value.flat))


def _places(name: str, value: Any, outer: Scope) -> Iterator[tuple[str, Array]]:
    """Yield each struct under its dotted name. A struct inherits the plain variables around it, except gain blocks."""
    scopes = np.array(value, object, ndmin=1)
    for index in np.ndindex(scopes.shape):
        own = {_STATEMENTS.get(key.lower(), key.lower()) for key in scopes[index]}
        inherited = {key: x for key, x in outer.items() if _STATEMENTS.get(key.lower(), key.lower()) not in own}
        scopes[index] = inherited | scopes[index]
    yield name, scopes
    first = scopes.flat[0]
    around = {key: x for key, x in first.items() if not _is_struct(x) and not _BLOCK.fullmatch(key.lower())}
    for key in first:
        inner = [scope.get(key) for scope in scopes.flat]
        if len(inner) == 1 and _is_struct(inner[0]):
            yield from _places(f"{name}.{key}".lstrip("."), inner[0], around)
        elif all(isinstance(entry, dict) for entry in inner):  # as in cells(n).gains
            merged = [scope | scope[key] | {key: None} for scope in scopes.flat]
            yield f"{name}.{key}", np.array(merged).reshape(scopes.shape)


def _blocks_in(scope: Scope) -> set[str]:
    return {(match[1] or "") + match[2] for name in scope if (match := _BLOCK.fullmatch(name.lower()))}


def unused(variables: Scope, scope: Scope, over_time: bool) -> list[str]:
    """Return the unread names that might matter: plain variables beside the blocks, and settings in other structs."""

    def is_read(name: str) -> bool:
        only_over_time = name in ("charge", "arrivals") or name.startswith("mean_")
        return bool(name in _STATEMENTS or _BLOCK.fullmatch(name)) and (over_time or not only_over_time)

    def is_setting(name: str, value: Any) -> bool:
        is_unit = _STATEMENTS.get(name) == "unit" and any(unit in str(value).lower() for unit in UNITS[:2])
        return is_unit or name in (*FIELDS[2:], "axes", "charge", "arrivals")

    plain = [name for name, value in scope.items() if value is not None and not _is_struct(value)]
    others = {name: x for name, x in variables.items() if isinstance(x, dict) and not _blocks_in(x)}
    return [name for name in plain if not is_read(name.lower()) and not _HARMLESS.fullmatch(name.lower())] + [
        f"{name}.{key}" for name, struct in others.items() for key, x in struct.items() if is_setting(key.lower(), x)
    ]


def statement(scope: Scope, name: str) -> Array | None:
    """Return the variable `unit`, `axes`, `charge` or `arrivals`, if there is one."""
    found = [key for key in scope if _STATEMENTS.get(key.lower()) == name]
    if len(found) > 1:
        raise ValueError(f"it must hold one {name}, but holds {listing(found)}")
    return _plain(found[0], scope[found[0]]) if found else None


def stated_text(scope: Scope, name: str) -> str | None:
    """Return a `statement` as lower-case text. The entries of a list are joined by commas."""
    if (value := statement(scope, name)) is None:
        return None
    words = [word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in value.ravel().tolist()]
    return ("" if all(len(word) == 1 for word in words) else ",").join(words).strip().lower()


def unit_of(scope: Scope, unit: str | None) -> str | None:
    """Return the unit that the caller or the file states."""
    if (stated := stated_text(scope, "unit")) is None:
        return unit
    checks.choice("unit", stated, UNITS)
    if unit not in (None, stated) and (stated, unit) != ("db", "loss_db"):
        raise ValueError(f"the file says that its unit is {stated}, not {unit}")
    return unit or stated


def linear_blocks(scope: Scope, unit: str | None, prefix: str = "") -> dict[str, Floats]:
    """Return the four blocks, or `pair_to_pair` alone, as linear power gains.

    With a `prefix` such as "mean_", the blocks of that name are read, and the result is empty if the file has none.
    """
    if prefix and not any(name.startswith(prefix) for name in _blocks_in(scope)):
        return {}
    names = BLOCKS if _blocks_in(scope) & set(BLOCKS[:-1]) else BLOCKS[-1:]
    return {name: _linear(scope, prefix + name, unit) for name in names}


def _linear(scope: Scope, block: str, unit: str | None) -> Floats:
    names = [name for name in scope if name.lower() in (block, f"{block}_db", f"{block}_loss_db")]
    if len(names) != 1:
        raise ValueError(f"it must hold exactly one of {block} and {block}_db, but holds {listing(names or scope)}")
    name, values = names[0], _plain(names[0], scope[names[0]])
    if named := name.lower().removeprefix(block).lstrip("_"):
        if unit in ("linear", "amplitude"):
            raise ValueError(f"{name} is named as dB, but the unit is given as {unit}")
        unit = unit if unit == "loss_db" else named
    if unit in ("db", "loss_db"):
        if _has_gaps(scope[name]):
            raise ValueError(
                f"{name} is sparse and in dB, so its absent entries would be 0 dB, a gain of 1. "
                "Save a full matrix with a gain of -Inf dB for no link, or linear gains."
            )
        if values.dtype.kind == "c":
            raise ValueError(f"{name} is complex, so it cannot be in dB. Take 20·log10(abs(h)), or save h itself.")
        sign = 1.0 if unit == "db" else -1.0
        if values.dtype.kind == "f":
            values = np.where(values == -sign * np.inf, -sign * 4000, values)  # no link
        return 10 ** (np.minimum(sign * checks.real_array(name, values), 3000.0) / 10)
    if values.dtype.kind == "c" or (unit == "amplitude" and values.dtype.kind in "iuf"):
        return np.minimum(checks.real_array(name, abs(values.astype(complex))), 1e150) ** 2
    gains = checks.real_array(name, values)
    checks.every(name, gains, gains >= 0, "at least 0; if the gains are in dB, say so with unit= or --unit")
    return gains


def _has_gaps(value: Any) -> bool:
    if hasattr(value, "nnz"):
        return bool(value.nnz < np.prod(value.shape))
    return value.dtype == object and any(map(_has_gaps, value.flat))


def _plain(name: str, value: Any) -> Array:
    """Return a variable as an array. The entries of a MATLAB cell array go along a new first axis."""
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    if not isinstance(value, np.ndarray):
        raise ValueError(
            f"{name} must be a plain array, not a struct, a Python object or a MATLAB object (write text in 'single "
            "quotes' there)"
        )
    if value.dtype != object:
        return value
    entries = [_plain(f"Each entry of {name}", entry) for entry in value.flat]
    if len({entry.shape for entry in entries}) != 1:
        raise ValueError(f"the entries of {name} must have one shape, got {listing({str(x.shape) for x in entries})}")
    return np.reshape(entries, (*value.squeeze().shape, *entries[0].shape))
