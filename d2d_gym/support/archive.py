"""NumPy archives, read without pickle, and our versioned formats on top of them."""

import contextlib
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import FilePath, atomic_write

MAX_BYTES = 2**33  # the most that a file may unpack to, so that a small file cannot exhaust the memory
# What reading a damaged or foreign file can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    MemoryError,
)


def read_npz(path: FilePath) -> dict[str, Array]:
    """Return the arrays of an `.npz` file."""
    with _opened(path) as archive:
        return {name.removesuffix(".npy"): _read(archive, name) for name in archive.namelist()}


def read_plain_arrays(path: FilePath) -> dict[str, Array | None]:
    """Return the arrays of an `.npz` file, with None for each entry that only pickle could read."""
    with _opened(path) as archive:
        return {
            name.removesuffix(".npy"): None if _holds_objects(archive, name) else _read(archive, name)
            for name in archive.namelist()
        }


def read_npy(path: FilePath) -> Array:
    """Return the array of an `.npy` file."""
    with Path(path).open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not an .npy file of a plain array: {error}") from None


def format_of(path: FilePath) -> str | None:
    """Return the format that a file of `write_archive` names, or None for any other file."""
    with contextlib.suppress(KeyError, TypeError, ValueError), _opened(path) as archive:
        name = str(json.loads(str(_read(archive, "header.npy")))["format"])
        return name if name.startswith("d2d-gym") else None
    return None


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[zipfile.ZipFile]:
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if math.fsum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 30} GiB")
                yield archive
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not an .npz file of plain arrays: {error}") from None


def _read(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _holds_objects(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as member:
        is_first = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        return bool(read_header(member)[2].hasobject)


def write_archive(path: FilePath, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write arrays and a JSON header, which names the `format` and its `version`."""
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


def checked_header(text: object, name: str, version: int, path: FilePath) -> dict[str, Any]:
    """Parse a JSON header, and refuse another format or a later version."""
    try:
        header = json.loads(str(text))
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != name:
        raise ValueError(f"{path} is not a {name} file, or is damaged")
    if header.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has version {header.get('version')!r} of the {name} format, and this release reads up to "
            f"{version}. Upgrade d2d-gym."
        )
    return header
