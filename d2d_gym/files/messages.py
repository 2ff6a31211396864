"""How the readers speak of a file."""

import contextlib
import csv
import warnings
from collections.abc import Iterable, Iterator

from d2d_gym.support.atomic import FilePath


class FileWarning(UserWarning):
    """A file was read, but part of it is not used, or it may not mean what it was taken to mean."""


def warn(path: FilePath, doubt: str) -> None:
    """Give a `FileWarning`."""
    warnings.warn(f"{path}: {doubt}", FileWarning, stacklevel=2)


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file, or a place in it, before any refusal of its content."""
    try:
        yield
    except (TypeError, ValueError, csv.Error) as error:
        raise ValueError(f"{place}: {error}" if place else str(error)) from None


def option(name: str, value: str) -> str:
    """Say how to give a reader's option, in Python and in the command."""
    return f'{name}="{value}" (in the command: FILE,{name}={value})'


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names, and count those beyond the first few."""
    listed = [name[:60] for name in names]
    return (", ".join(listed[:most]) or "nothing") + (f" and {len(listed) - most} more" if listed[most:] else "")
