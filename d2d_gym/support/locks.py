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
    """Try for a folder's lock. Some releases of filelock do not tell one that is taken from one that cannot be had."""
    try:
        held.enter_context(filelock.FileLock(Path(folder, ".lock")).acquire(blocking=False))
    except (NotImplementedError, OSError):
        return False
    return True
