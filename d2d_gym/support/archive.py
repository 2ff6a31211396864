"""NumPy archives, read without pickle, and our versioned formats on top of them."""

import json
import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.support.arrays import Array
from d2d_gym.support.atomic import FilePath, atomic_write

MAX_BYTES = 2**33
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
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if math.fsum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 30} GiB")
                return {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                    for name in archive.namelist()
                }
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not an .npz file of plain arrays: {error}") from None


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
