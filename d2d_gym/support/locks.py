"""Folders that only one run writes to at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from d2d_gym.support.atomic import FilePath


class FolderInUseError(ValueError):
    """Another run is writing to the folder."""


@contextlib.contextmanager
def claimed(folder: FilePath) -> Iterator[None]:
    """Make a folder and hold it for the block. The lock is the operating system's, so it ends with a killed run."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(Path(folder, ".lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise FolderInUseError(f"Another run is writing to {folder}. Wait for it, or choose another folder.") from None
    try:
        yield
    finally:
        lock.release()
