"""The wording of the readers' warnings and errors."""

import contextlib
import contextvars
import csv
import warnings
from collections.abc import Iterable, Iterator

from d2d_gym.plausibility import FileWarning as FileWarning

_PLACE = contextvars.ContextVar("place", default="")  # the file that is being read, as a prefix for warnings


def warn(message: str) -> None:
    """Give a `FileWarning`."""
    warnings.warn(_PLACE.get() + message, FileWarning, stacklevel=2)


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Within the block, prefix every warning and error with `place`, which is a file or a place in a file."""
    prefix = f"{place}: " if place else ""
    outer = _PLACE.set(_PLACE.get() or prefix)  # the same warning for each entry of a file is shown once
    try:
        yield
    except (TypeError, ValueError, csv.Error) as error:
        raise ValueError(f"{prefix}{error}") from None
    finally:
        _PLACE.reset(outer)


def option(name: str, value: str) -> str:
    """Say how to give a reader's option, in Python and in the command."""
    return f'{name}="{value}" (in the command: FILE,{name}={value})'


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names, and count those beyond the first few."""
    listed = [name[:60] for name in names]
    return (", ".join(listed[:most]) or "nothing") + (f" and {len(listed) - most} more" if listed[most:] else "")
