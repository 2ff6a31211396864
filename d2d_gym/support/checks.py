"""Checks of user input. Compiled code trusts its arguments, so everything passes through here first."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from d2d_gym.support.arrays import Array, Floats, Ints

MAX_SEED = 2**64 - 1
PLUGINS = ("scenario", "objective")  # the settings that may be dataclasses, whose fields are settings too
_FEW = 64  # up to this many numbers, Python finds the least and the greatest sooner than NumPy does


def suggestion(word: object, known: Collection[str]) -> str:
    """Return a sentence that lists the `known` words, after a guess at the one that `word` was meant to be."""
    nearest = difflib.get_close_matches(str(word), known, n=1)
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"Allowed: {', '.join(known)}."


def keywords(given: Iterable[str], known: Collection[str], what: str = "setting") -> None:
    """Refuse any name that is not `known`. Where "scenario" or "objective" is known, so is "scenario.field" etc."""
    for name in given:
        plugin = str(name).partition(".")[0]
        if name not in known and not (plugin in PLUGINS and plugin in known):
            # Libraries such as TorchRL retry without a keyword only if the error has Python's usual wording.
            own_words = f": got an unexpected keyword argument {name!r}" if what == "keyword" else ""
            raise TypeError(f"Unknown {what} {name!r}{own_words}. {suggestion(name, known)}")


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` if it is one of the `allowed` words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, allowed)}")
    return str(value)


def flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def from_tensor(value: Any) -> Any:
    """Return a torch tensor as a NumPy array, whatever its device or gradient, and any other value unchanged."""
    return value.detach().cpu().numpy() if hasattr(value, "detach") and hasattr(value, "numpy") else value


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]. NumPy integers, 0-d arrays and 0-d tensors count; bools do not."""
    if not isinstance(value, int | np.generic) and getattr(value, "ndim", None) == 0:
        value = np.asarray(from_tensor(value))[()]
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if whole and low <= value <= high:
        return int(value)
    allowed = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise (ValueError if whole else TypeError)(f"{name} must be an integer {allowed}, got {value!r}")


def seed(value: object, name: str = "seed") -> int:
    """Return `value` as a 64-bit seed."""
    return integer(name, value, 0, MAX_SEED)


def number(name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> float:
    """Return `value` as a finite float in [low, high], or in (low, high] with `above`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and abs(value) < 1e308 and (low < value if above else low <= value) and value <= high:
        return float(value)
    allowed = f"{'above' if above else 'of at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
    raise (ValueError if real else TypeError)(f"{name} must be a finite number {allowed}, got {value!r}")


def interval(name: str, given: Any, most: float, form: str = "(low, high)") -> tuple[float, float]:
    """Return `given` as (low, high), with 0 ≤ low ≤ high ≤ `most`."""
    if not (isinstance(given, list | tuple) or getattr(given, "ndim", None) == 1) or len(given) != 2:
        raise TypeError(f"{name} must be {form}, got {given!r}")
    low = number(f"{name}[0]", given[0], 0.0, most)
    return low, number(f"{name}[1]", given[1], low, most)


def floats(name: str, value: Any) -> Floats:
    """Return `value` as an array of floats, which may be NaN or infinite."""
    array = _rectangular(name, value)
    if array.dtype.kind not in "iuf":
        hint = " (for a complex channel h, pass abs(h)**2)" if array.dtype.kind == "c" else ""
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}{hint}")
    return array.astype(np.float64, copy=False)


def real_array(name: str, value: Any) -> Floats:
    """Return `value` as an array of finite floats."""
    array = floats(name, value)
    every(name, array, np.isfinite(array), "finite")
    return array


def amounts(name: str, value: Any, count: int) -> Floats:
    """Return a private copy of `count` numbers of at least 0, which may be infinite."""
    array = _reals(name, value, (count,))
    every(name, array, array >= 0, "at least 0")
    return array


def clipped_array(name: str, value: Any, shape: tuple[int, ...], low: float, high: float) -> Floats:
    """Return numbers of a shape, clipped to [low, high]. NaN is refused."""
    array = _reals(name, value, shape)
    every(name, array, array == array, f"a number, which is clipped to {low:g} to {high:g}")
    return np.minimum(np.maximum(array, low, out=array), high, out=array)


def _reals(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = floats(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array.copy()


def integer_array(name: str, value: Any, shape: tuple[int | None, ...], low: int, high: int) -> Ints:
    """Return a private copy of `value`: integers in [low, high] of a shape, whose first length may be None for any."""
    array = _rectangular(name, value)
    if array.shape != shape and not (shape[:1] == (None,) and array.ndim and array.shape[1:] == shape[1:]):
        raise ValueError(f"{name} must have shape {str(shape).replace('None', 'N')}, got {array.shape}")
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers from {low} to {high}, got {array.dtype}")
    few = array.ravel().tolist() if array.size <= _FEW else None
    if not (few and low <= min(few) and max(few) <= high):
        every(name, array, (array >= low) & (array <= high), f"from {low} to {high}")
    return array.astype(np.int64, order="C")


def every(name: str, array: Any, fine: Any, rule: str) -> None:
    """Name the first entry of `array` where `fine` is false."""
    if not fine.all():
        index = tuple(np.argwhere(~fine)[0].tolist())
        raise ValueError(f"{name}{list(index) if index else ''} must be {rule}, got {array[index]}")


def _rectangular(name: str, value: Any) -> Array:
    try:
        return np.asarray(from_tensor(value))
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ in length") from None
