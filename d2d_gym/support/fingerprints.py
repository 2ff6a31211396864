"""What tells a user's function from any other, and from itself once its code or a value that it reads has changed."""

import copyreg
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import logging
import random
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.support.first_fingerprints import package_of, was_library

ATOMS = (type(None), type(Ellipsis), bool, int, float, complex, str, bytes, range)
# A repeatable function's result does not depend on the state of these.
_INERT = (
    logging.Logger,
    random.Random,
    np.random.Generator,
    np.random.RandomState,
    type(threading.Lock()),
    type(threading.RLock()),
)
# With these built-in functions, code reaches values that it does not name.
_REACH_ANYWHERE = frozenset({"globals", "eval", "exec", "open", "__import__"})
_REACH_ANY_ATTRIBUTE = frozenset({"getattr", "vars", "__dict__"})
_CONSTRUCTORS = frozenset({"__new__", "__init__", "__post_init__"})
# Python writes these methods into dataclasses, and differently from release to release.
_BOOKKEEPING = frozenset(
    {
        "__annotate__",
        "__annotate_func__",
        "__delattr__",
        "__eq__",
        "__getstate__",
        "__hash__",
        "__replace__",
        "__repr__",
        "__setattr__",
        "__setstate__",
    }
)
_STANDARD_LIBRARY = str(Path(inspect.getfile(inspect)).parent)


class Description:
    """Walks through a callable's code, its helpers and all values that they read. Moving the code changes nothing.

    Attributes:
        digest: A hash of all that was found, which is the same in every process.
        undescribed: The objects whose content cannot be seen, such as an open file. The digest does not cover them.
        first_fingerprint_suffices: Whether `first_fingerprint` covers all that was found.
        has_single_precision: Whether the callable reads floats of fewer than 64 bits.
        module_names: For each of the user's modules that the callable reads, the names that it may read there.
    """

    def __init__(self, function: object) -> None:
        self.undescribed: list[object] = []
        self.first_fingerprint_suffices = True
        self.has_single_precision = False
        self.module_names: dict[types.ModuleType, set[str]] = {}
        self._first_package = package_of(function)
        self._package = package_of(function.func if isinstance(function, functools.partial) else function)
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}  # each object is kept alive, so that no other object gets its id
        self._names: set[str] = set()  # the names and strings that any of the code uses
        try:
            self._add(function, frozenset())
            self._add_rest_of_modules()
        except Exception:  # an object that fails when it is looked at, or values that are nested too deeply
            self._give_up_on(function)
        self.digest = self._hash.hexdigest()[:16]

    def is_library(self, thing: object) -> bool:
        """Return whether a function, class or module is installed code, which its name describes well enough."""
        package = package_of(thing)
        return self._is_library_at(package, getattr(sys.modules.get(package), "__file__", None))

    def is_known_by_name(self, thing: object) -> bool:
        """Return whether something is a library's function, class or module, and holds nothing of the user's."""
        if isinstance(thing, type | types.ModuleType):
            return self.is_library(thing)
        if isinstance(thing, types.FunctionType):
            return self.is_library(thing) and "<locals>" not in thing.__qualname__
        if isinstance(thing, np.ufunc):
            return thing.__name__.isidentifier()  # `np.frompyfunc` makes others, around a function of the user's
        if inspect.isbuiltin(thing):
            return isinstance(thing.__self__, types.ModuleType | type | None)
        return inspect.ismethoddescriptor(thing) and hasattr(thing, "__objclass__")

    def reads_library_globals(self, function: types.FunctionType) -> bool:
        """Return whether a function's code is a library's, as that of a decorator's wrapper is."""
        package = str(function.__globals__.get("__name__")).partition(".")[0]
        return package in sys.modules and self.is_library(sys.modules[package])

    def is_plain_instance(self, thing: object) -> bool:
        """Return whether an object's attributes are all of its state."""
        kind: Any = type(thing)
        if kind is types.SimpleNamespace:
            return True
        pickling = "__reduce_ex__", "__reduce__", "__getstate__"
        has_own_pickling = any(getattr(kind, name) is not getattr(object, name) for name in pickling)
        in_python = kind.__new__ is object.__new__ and all("__module__" in vars(base) for base in kind.__mro__[:-1])
        return in_python and not (has_own_pickling and self.is_library(kind))

    def _is_library_at(self, package: str, file: str | None) -> bool:
        if package in sys.stdlib_module_names:
            return file in (None, "built-in", "frozen") or str(file).startswith(_STANDARD_LIBRARY)
        return package == "d2d_gym" or ("-packages" in str(file) and package not in (self._package, "__main__"))

    def _write(self, *words: object) -> None:
        self._hash.update(f"{words!r}\0".encode(errors="backslashreplace"))

    def _add_all(self, label: str, parts: Any, names: frozenset[str]) -> None:
        listed = list(parts)
        self._write(label, len(listed))
        for part in listed:
            self._add(part, names)

    def _add(self, thing: Any, names: frozenset[str]) -> None:
        """Describe anything. `names` are those in the code of the function that reads it."""
        kind = type(thing)
        if kind in ATOMS or (kind in (tuple, list) and all(type(entry) in ATOMS for entry in thing)):
            self._write(thing)
        elif kind is tuple:
            self._add_all("tuple", thing, names)
        elif (kind is np.ndarray or isinstance(thing, np.generic)) and not thing.dtype.hasobject:
            self.has_single_precision |= thing.dtype in (np.float16, np.float32)
            self._write(str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest())
        elif kind in (set, frozenset):
            self._add_set(thing, names)
        elif is_inert(thing):
            self._write("inert")
        elif self.is_known_by_name(thing):
            self._write(package_of(thing), getattr(thing, "__qualname__", thing.__name__))
        elif isinstance(thing, types.CodeType):
            arguments = thing.co_varnames[: thing.co_argcount + thing.co_kwonlyargcount]
            self._write(thing.co_code, thing.co_exceptiontable, thing.co_names, arguments)
            self._add_all("constants", thing.co_consts, names)
        elif isinstance(thing, type):
            self._add_class(thing, names, may_be_called=True)
        elif isinstance(thing, types.ModuleType):
            self._add_module(thing, names)
        elif self._is_new(thing):
            self._add_object(thing, names)

    def _is_new(self, thing: object) -> bool:
        """Note an object, or refer to its earlier description."""
        if id(thing) in self._seen:
            self._write("again", self._seen[id(thing)][0])
            return False
        self._seen[id(thing)] = len(self._seen), thing
        return True

    def _add_object(self, thing: Any, names: frozenset[str]) -> None:
        if type(thing) is list:
            self._add_all("list", thing, names)
        elif type(thing) is dict:
            self.first_fingerprint_suffices &= all(isinstance(key, str | int) for key in thing)
            self._add_all("dict", thing.items(), names)
        elif isinstance(thing, types.FunctionType):
            self._add_function(thing)
        elif isinstance(thing, types.MethodType):
            self._add_all("method", [thing.__func__, thing.__self__], names)
        elif type(thing) is functools.partial:
            self._add_all("partial", [thing.func, thing.args, thing.keywords], names)
        elif (inner := wrapped_function(thing)) is not None:
            self.first_fingerprint_suffices &= not isinstance(thing, functools.cached_property)
            self._add_all("wrapper", [inner], names)
        elif isinstance(thing, enum.Enum):
            self._add_class(type(thing), names, may_be_called=False)
            self._add_all("member", [thing.name, thing.value], names)
        elif self.is_plain_instance(thing):
            inherits_slots = any(vars(base).get("__slots__") for base in type(thing).__mro__[1:])
            self.first_fingerprint_suffices &= not inherits_slots and "__wrapped__" not in attributes_of(thing)
            self._add_class(type(thing), names, may_be_called=False)
            self._add_all("attributes", sorted(attributes_of(thing).items()), names)
        else:
            self._add_as_pickled(thing, names)

    def _add_set(self, members: Any, names: frozenset[str]) -> None:
        self.first_fingerprint_suffices &= all(type(member) in ATOMS for member in members)
        self._add_all("set", sorted(members, key=repr), names)

    def _add_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        names = frozenset(name for inner in _codes_in(code) for name in inner.co_names)
        texts = (value for inner in _codes_in(code) for value in inner.co_consts if isinstance(value, str))
        outside = {}
        if not self.reads_library_globals(function):
            self._names.update(names, texts)
            outside = {name: function.__globals__[name] for name in global_names(code) if name in function.__globals__}
            if self._reaches_unnamed_values(function):
                self._give_up_on(function)
        attributes = {name: value for name, value in vars(function).items() if not _is_special(name)}
        self.first_fingerprint_suffices &= not attributes and not was_library(function, self._first_package)
        cells = [contents_of(cell) for cell in function.__closure__ or ()]
        parts = [code, function.__defaults__, function.__kwdefaults__, cells, outside, attributes]
        self._add_all("function", parts, names)

    def _reaches_unnamed_values(self, function: types.FunctionType) -> bool:
        """Return whether a function calls `eval` or the like, or imports a module of the user's while it runs."""
        if _REACH_ANYWHERE.intersection(global_names(function.__code__)):
            return True
        for module in _names_used_by(function.__code__, "IMPORT_NAME"):
            package = module.partition(".")[0]
            if package in sys.modules:
                file = getattr(sys.modules[package], "__file__", None)
            else:
                file = getattr(importlib.util.find_spec(package) if package else None, "origin", None)
            if not self._is_library_at(package, file):
                return True
        return False

    def _add_class(self, kind: type, names: frozenset[str], *, may_be_called: bool) -> None:
        """Describe a class. Its constructors count only if the code can call them."""
        if self.is_library(kind):
            self._write(package_of(kind), kind.__qualname__)
            return
        self.first_fingerprint_suffices &= not was_library(kind, self._first_package)
        if self._is_new(kind):
            for base in kind.__bases__:
                self._add_class(base, names, may_be_called=may_be_called)
            members = {name: value for name, value in members_of(kind).items() if name not in _CONSTRUCTORS}
            self._add_members(members, names)
        if may_be_called and not issubclass(kind, enum.Enum):
            unseen = {name: value for name, value in members_of(kind).items() if name in _CONSTRUCTORS}
            self._add_members(unseen, names)

    def _add_members(self, members: dict[str, Any], names: frozenset[str]) -> None:
        self.first_fingerprint_suffices &= not any(_is_special(name) and name != "__call__" for name in members)
        self._add_all("members", sorted(members.items()), names)

    def _add_module(self, module: types.ModuleType, names: frozenset[str]) -> None:
        self.first_fingerprint_suffices &= not was_library(module, self._first_package)
        done = self.module_names.setdefault(module, set())
        new = sorted(names.intersection(vars(module)) - done)
        done.update(new)
        self._is_new(module)
        self._add_all("module", [(name, vars(module)[name]) for name in new], names)

    def _add_rest_of_modules(self) -> None:
        """Describe what code may read of a module that it was handed, as a helper does with its argument."""
        while True:
            reaches_any = not _REACH_ANY_ATTRIBUTE.isdisjoint(self._names)
            for module, done in list(self.module_names.items()):
                rest = {name for name in vars(module) if reaches_any or name in self._names} - done
                if rest := {name for name in rest if not _is_special(name)}:
                    self.first_fingerprint_suffices = False
                    self._add_module(module, frozenset(rest))
                    break
            else:
                return

    def _add_as_pickled(self, thing: Any, names: frozenset[str]) -> None:
        """Describe an object by the parts from which pickle would rebuild it."""
        try:
            parts = (thing.detach().cpu().numpy(),) if is_tensor(thing) else pickled_parts(thing)
        except Exception:
            self._give_up_on(thing)
            return
        if not isinstance(parts, str):
            self.first_fingerprint_suffices = False
            self._add_all("object", parts, names)
        elif self.is_library(thing) or self.is_library(type(thing)):
            self._write(package_of(thing), parts)
        else:
            self._give_up_on(thing)

    def _give_up_on(self, thing: object) -> None:
        self._write("undescribed")
        self.undescribed.append(thing)
        self.first_fingerprint_suffices = False


def is_inert(thing: object) -> bool:
    """Return whether something is a logger, a lock or the like, whose state does not count."""
    return isinstance(thing, _INERT) or thing is sys.stdout or thing is sys.stderr


def is_tensor(thing: object) -> bool:
    """Return whether something is a tensor of PyTorch, which pickles differently each time."""
    return isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ()))


def wrapped_function(thing: Any) -> Any:
    """Return the function inside a property, a static or class method, a cache or a Numba function; else None."""
    if isinstance(thing, property):
        return thing.fget
    if isinstance(thing, functools.cached_property):
        return thing.func
    if isinstance(thing, staticmethod | classmethod | functools._lru_cache_wrapper):
        return thing.__wrapped__
    return thing.py_func if package_of(type(thing)) == "numba" and hasattr(thing, "py_func") else None


def pickled_parts(thing: Any) -> Any:
    """Return an object's global name, or its constructor, arguments, state, list items and dict items."""
    reduce = copyreg.dispatch_table.get(type(thing))
    parts: Any = reduce(thing) if reduce else thing.__reduce_ex__(4)
    if isinstance(parts, str):
        return parts
    constructor, arguments, state, entries, items = (*parts, None, None, None)[:5]
    return constructor, arguments, state, list(entries or ()), list(items or ())


def attributes_of(instance: object) -> dict[str, Any]:
    """Return the attributes in an object's `__dict__` and in its slots."""
    state: Any = object.__getstate__(instance)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, {})
    return {**(in_dict or {}), **in_slots}


def members_of(kind: type) -> dict[str, Any]:
    """Return the methods and class attributes that a class itself defines, without Python's own bookkeeping."""
    members = {}
    for name, value in vars(kind).items():
        if _is_special(name):
            counts = name not in _BOOKKEEPING and (inspect.isfunction(value) or wrapped_function(value) is not None)
        elif issubclass(kind, enum.Enum):
            counts = not name.startswith("_")
        else:
            counts = name != "_abc_impl" and not isinstance(value, types.MemberDescriptorType)
        if counts:
            members[name] = value
    return members | dict(kind.__members__) if issubclass(kind, enum.Enum) else members


def contents_of(cell: types.CellType) -> tuple[Any, ...]:
    """Return the value of a closure's variable in a tuple, which is empty if the variable has no value yet."""
    try:
        return (cell.cell_contents,)
    except ValueError:
        return ()


def global_names(code: types.CodeType) -> tuple[str, ...]:
    """Return the global names that code reads."""
    return _names_used_by(code, "LOAD_GLOBAL", "LOAD_NAME")


@functools.lru_cache(maxsize=1024)
def _names_used_by(code: types.CodeType, *operations: str) -> tuple[str, ...]:
    steps = (step for inner in _codes_in(code) for step in dis.get_instructions(inner))
    return tuple(sorted({step.argval for step in steps if step.opname in operations}))


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")
