"""Folders that one run writes to at a time."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from d2d_gym.support.disk import FilePath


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
    """Try to take a folder's lock, and return whether that worked.

    Some releases of filelock fail in the same way whether another process holds the lock or the file system has no
    locks, so `claimed` tells the two cases apart by trying an unused folder.
    """
    try:
        held.enter_context(filelock.FileLock(Path(folder, ".lock")).acquire(blocking=False))
    except (NotImplementedError, OSError):
        return False
    return True
