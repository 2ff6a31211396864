"""The fingerprint that release 0.3.0 gave a user's function, and which its files and unfinished runs hold.

It overlooks some kinds of values, so `fingerprints.Description` says whether it is enough for a given function. Stored
runs depend on every detail here, so nothing in this file may change.
"""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np


def first_fingerprint(function: object) -> str:
    """Return 0.3.0's digest of a callable's code, its helpers and the values that they read."""
    parts = _parts(function, package_of(function), set(), ())
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]


def package_of(thing: object) -> str:
    """Return the top-level package of a module, or of the module that defines a function or a class."""
    module = thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", None)
    return str(module).partition(".")[0]


def was_library(thing: object, own: str) -> bool:
    """Return whether 0.3.0 knew a function, class or module by its name alone. `own` is the objective's package."""
    package = package_of(thing)
    installed = "-packages" in str(getattr(sys.modules.get(package), "__file__", ""))
    return package != own and (installed or package in sys.stdlib_module_names or package == "d2d_gym")


def _parts(thing: Any, own: str, seen: set[int], names: tuple[str, ...]) -> Iterator[str]:
    """Yield a description. Of a module, only the `names` that the code uses count."""
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
        return
    if isinstance(thing, int | float | complex | str | bytes | range | np.generic | None):
        yield repr(thing)
        return
    if isinstance(thing, set | frozenset):
        yield repr(sorted(map(repr, thing)))
        return
    if not isinstance(thing, tuple | types.CodeType):
        if id(thing) in seen:
            return
        seen = seen | {id(thing)}
    inner: list[Any] = []
    if isinstance(thing, types.CodeType):
        inner = [thing.co_code, thing.co_names, *thing.co_consts]
    elif isinstance(thing, tuple | list):
        inner = list(thing)
    elif isinstance(thing, dict):
        inner = [item for item in thing.items() if isinstance(item[0], str | int)]
    elif isinstance(thing, functools.partial):
        inner = [thing.func, thing.args, thing.keywords]
    elif isinstance(thing, types.MethodType):
        inner = [thing.__func__, thing.__self__]
    elif isinstance(thing, property | staticmethod | classmethod) or hasattr(type(thing), "py_func"):
        inner = [thing.fget if isinstance(thing, property) else thing.__wrapped__]
    elif isinstance(thing, types.FunctionType | types.ModuleType | type) and was_library(thing, own):
        inner = [thing.__name__]
    elif isinstance(thing, types.FunctionType):
        names = _names_in(thing.__code__)
        outside = {name: thing.__globals__[name] for name in names if name in thing.__globals__}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        inner = [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, outside]
    elif isinstance(thing, types.ModuleType):
        inner = [{name: vars(thing)[name] for name in names if name in vars(thing)}]
    elif isinstance(thing, type):
        members = sorted(vars(thing).items())
        inner = [*thing.__bases__, *(item for item in members if item[0] == "__call__" or item[0][:2] != "__")]
    elif hasattr(thing, "__wrapped__") or inspect.isbuiltin(thing) or isinstance(thing, np.ufunc):
        inner = [getattr(thing, "__wrapped__", thing.__name__)]
    else:
        slots = [getattr(thing, name, None) for name in getattr(thing, "__slots__", ())]
        inner = [type(thing), getattr(thing, "__dict__", None), slots]
    yield f"{len(inner)}("
    for part in inner:
        yield from _parts(part, own, seen, names)


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names_in(const))
    return *code.co_names, *nested
