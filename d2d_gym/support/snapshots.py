"""A private copy of a user's function and of all that it reads, which the user's later changes do not reach."""

import abc
import enum
import functools
import secrets
import sys
import types
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.support import fingerprints
from d2d_gym.support.fingerprints import Description
from d2d_gym.support.first_fingerprints import first_fingerprint


class Snapshot:
    """A user's function as it was at one moment.

    Attributes:
        function: The private copy.
        key: What tells the function from all others in this process.
        digest: A hash of all that can be seen of the function, which is the same in every process.
        fingerprint: What tells the function from all others in files. It is random if `is_live`.
        first_fingerprint: What files of release 0.3.0 hold. It is also the `fingerprint` if it overlooks nothing.
        is_live: Whether the function reads something that cannot be described or copied, and so may still change.
        has_single_precision: Whether the function reads floats of fewer than 64 bits.
    """

    def __init__(self, function: Callable[..., Any], description: Description, key: str) -> None:
        self.key = key
        self.digest = description.digest
        self.has_single_precision = description.has_single_precision
        self.is_live = bool(description.undescribed)
        self._undescribed = description.undescribed  # kept alive, because `key` holds their ids
        self.function: Callable[..., Any] = _Copier(description).copy(function)
        try:
            self.first_fingerprint = first_fingerprint(function)
        except Exception:  # 0.3.0 refused such a function, so no file holds its fingerprint
            self.first_fingerprint = ""
        if self.is_live:
            self.fingerprint = secrets.token_hex(8)
        elif description.first_fingerprint_suffices and self.first_fingerprint:
            self.fingerprint = self.first_fingerprint
        else:
            self.fingerprint = self.digest


_snapshots: weakref.WeakValueDictionary[str, Snapshot] = weakref.WeakValueDictionary()


def snapshot_of(function: Callable[..., Any]) -> Snapshot:
    """Return a function as it is now. Equal functions share one snapshot."""
    description = Description(function)
    key = " ".join([description.digest, *(str(id(thing)) for thing in description.undescribed)])
    snapshot = _snapshots.get(key)
    if snapshot is None:
        snapshot = _snapshots[key] = Snapshot(function, description, key)
    return snapshot


class _Copier:
    """Like `copy.deepcopy`, but it also copies the user's functions, classes and modules, with the globals in use."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._copies: dict[int, tuple[Any, Any]] = {id(thing): (thing, thing) for thing in description.undescribed}
        self._modules: dict[int, types.ModuleType] = {}  # by the id of the original globals

    def copy(self, thing: Any) -> Any:
        """Return a copy of anything, or the thing itself if it cannot change or cannot be copied."""
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        is_constant = type(thing) in fingerprints.ATOMS or isinstance(thing, enum.Enum | types.CodeType | np.generic)
        if is_constant or fingerprints.is_inert(thing) or self._description.is_known_by_name(thing):
            return thing
        try:
            return self._noted(thing, self._new_copy(thing))
        except Exception:  # its class forbids copies in some way of its own
            return self._noted(thing, thing)

    def _noted(self, thing: Any, copy: Any) -> Any:
        """Note a copy before it is filled, as its contents may refer back to it."""
        self._copies[id(thing)] = thing, copy
        return copy

    def _new_copy(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (tuple, set, frozenset):
            return kind(map(self.copy, thing))
        if kind is np.ndarray and not thing.dtype.hasobject:
            return thing.copy()
        if fingerprints.is_tensor(thing):
            return thing.detach().clone()
        if kind is types.FunctionType:
            return self._function(thing)
        if kind is types.MethodType:
            return types.MethodType(self.copy(thing.__func__), self.copy(thing.__self__))
        if isinstance(thing, types.ModuleType):
            return self._module(thing)
        if isinstance(thing, type):
            return self._class(thing)
        if (inner := fingerprints.wrapped_function(thing)) is not None:
            return self._wrapper(thing, self.copy(inner))
        if self._description.is_plain_instance(thing):
            return self._instance(thing)
        return self._unpickled(thing)

    def _module_for(self, scope: dict[str, Any]) -> types.ModuleType:
        """Return the module whose variables stand in for some globals. All functions of a module share them."""
        if id(scope) not in self._modules:
            self._modules[id(scope)] = types.ModuleType("copy")
            basics = "__name__", "__package__", "__spec__", "__file__", "__builtins__"
            vars(self._modules[id(scope)]).update({name: scope[name] for name in basics if name in scope})
        return self._modules[id(scope)]

    def _module(self, module: types.ModuleType) -> types.ModuleType:
        copy: types.ModuleType = self._noted(module, self._module_for(vars(module)))
        for name in self._description.module_names.get(module, ()):
            setattr(copy, name, self.copy(vars(module)[name]))
        return copy

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        originals = function.__closure__ or ()
        new = [cell for cell in originals if id(cell) not in self._copies]
        for cell in new:
            self._noted(cell, types.CellType())
        is_library = self._description.reads_library_globals(function)
        scope = function.__globals__ if is_library else vars(self._module_for(function.__globals__))
        copy = types.FunctionType(function.__code__, scope, function.__name__, None, tuple(map(self.copy, originals)))
        self._noted(function, copy)
        copy.__qualname__ = function.__qualname__
        copy.__defaults__ = self.copy(function.__defaults__)
        copy.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(copy).update(self.copy(vars(function)))
        for cell in new:
            for value in fingerprints.contents_of(cell):
                self.copy(cell).cell_contents = self.copy(value)
        for name in () if is_library else fingerprints.global_names(function.__code__):
            if name in function.__globals__:
                scope[name] = self.copy(function.__globals__[name])
        return copy

    def _class(self, kind: type) -> type:
        if type(kind) not in (type, abc.ABCMeta):  # another metaclass, such as Enum's, builds classes in its own way
            return kind
        bases = tuple(map(self.copy, kind.__bases__))
        if id(kind) in self._copies:  # a method of a base class refers to it
            return self.copy(kind)  # type: ignore[no-any-return]
        made_by_python = types.MemberDescriptorType | types.GetSetDescriptorType
        members = {name: value for name, value in vars(kind).items() if not isinstance(value, made_by_python)}
        members.pop("_abc_impl", None)
        copy: type = self._noted(kind, type(kind)(kind.__name__, bases, members))
        for name, value in fingerprints.members_of(kind).items():
            setattr(copy, name, self.copy(value))
        return copy

    def _wrapper(self, wrapper: Any, inner: Any) -> Any:
        if isinstance(wrapper, property):
            return wrapper.getter(inner)
        if isinstance(wrapper, staticmethod | classmethod):
            return type(wrapper)(inner)
        if isinstance(wrapper, functools.cached_property):
            copy = functools.cached_property(inner)
            copy.attrname = wrapper.attrname
            return copy
        if isinstance(wrapper, functools._lru_cache_wrapper):
            return functools.lru_cache(**wrapper.cache_parameters())(inner)
        return wrapper  # Numba fixes the values that its functions read

    def _instance(self, instance: object) -> object:
        if self._is_a_librarys_marker(instance):
            return instance
        kind = self.copy(type(instance))
        if id(instance) in self._copies:  # its class refers to it
            return self.copy(instance)
        copy = self._noted(instance, kind.__new__(kind))
        for name, value in fingerprints.attributes_of(instance).items():
            if isinstance(getattr(kind, name, None), types.MemberDescriptorType):
                object.__setattr__(copy, name, self.copy(value))
            else:
                vars(copy)[name] = self.copy(value)
        return copy

    def _is_a_librarys_marker(self, instance: object) -> bool:
        """Return whether library code may know an object by its identity, as it does a marker for "no value"."""
        if type(instance) is object:
            return True
        module = sys.modules.get(type(instance).__module__)
        if module is None or not self._description.is_library(module):
            return False
        return any(value is instance for value in vars(module).values())

    def _unpickled(self, thing: Any) -> Any:
        """Rebuild an object as pickle would. Lists and dicts come this way too."""
        parts = fingerprints.pickled_parts(thing)
        if isinstance(parts, str):
            return thing
        constructor, arguments, state, entries, items = parts
        copy = self._noted(thing, self.copy(constructor)(*self.copy(arguments)))
        if state is not None and hasattr(copy, "__setstate__"):
            copy.__setstate__(self.copy(state))
        elif state is not None:
            vars(copy).update(self.copy(state))
        for entry in entries:
            copy.append(self.copy(entry))
        for key, value in items:
            copy[self.copy(key)] = self.copy(value)
        return copy
