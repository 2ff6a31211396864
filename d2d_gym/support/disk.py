"""Files that appear whole or not at all, text as editors save it, and folders that one run writes to at a time."""

import codecs
import contextlib
import os
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TypeAlias

import filelock

FilePath: TypeAlias = str | os.PathLike[str]
MAX_BYTES = 2**28
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")  # first, as UTF-16's begins one
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only if the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def read_text(path: FilePath) -> str:
    """Return a file's text with plain line ends.

    All that we read from text is ASCII, so bytes of an unknown code page, as in a title, are kept as U+FFFD.
    """
    with Path(path).open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the {MAX_BYTES >> 20} MiB that a text file may have")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is not a text file. From a spreadsheet, save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class FolderInUseError(ValueError):
    """Another run is writing to the folder."""


@contextlib.contextmanager
def claimed(folder: FilePath) -> Iterator[None]:
    """Make a folder and hold it for the block. The lock is the operating system's, so it ends with a killed run."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        if not _locks(folder, held):
            with tempfile.TemporaryDirectory(dir=folder) as unused, contextlib.ExitStack() as trial:
                if _locks(unused, trial):
                    raise FolderInUseError(
                        f"Another run is writing to {folder}. Wait for it, or choose another folder."
                    )
            warnings.warn(f"Files cannot be locked in {folder}, so let no other run write there now.", stacklevel=3)
        yield


def _locks(folder: FilePath, held: contextlib.ExitStack) -> bool:
    """Try for a folder's lock. Some releases of filelock do not tell one that is taken from one that cannot be had."""
    try:
        held.enter_context(filelock.FileLock(Path(folder, ".lock")).acquire(blocking=False))
    except (NotImplementedError, OSError):
        return False
    return True
