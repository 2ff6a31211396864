"""Clear messages for a Numba that cannot compile the kernels, which use parts of it that are not public."""

import contextlib
import re
from collections.abc import Iterator
from typing import NoReturn

import numba

OLDEST_TESTED, NEWEST_TESTED = (0, 61), (0, 68)


class CompilerError(RuntimeError):
    """Numba cannot compile the simulator."""


@contextlib.contextmanager
def blaming_numba() -> Iterator[None]:
    """Name an untested Numba as the likely cause of whatever fails in the block."""
    try:
        yield
    except Exception as error:
        release = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
        if isinstance(error, CompilerError) or OLDEST_TESTED <= release <= NEWEST_TESTED:
            raise
        oldest, newest = (f"{major}.{minor}" for major, minor in (OLDEST_TESTED, NEWEST_TESTED))
        raise CompilerError(
            f"d2d-gym cannot compile its simulator with Numba {numba.__version__}. It is tested with {oldest} to "
            f"{newest}: run pip install 'numba=={newest}.*'. The cause was {type(error).__name__}: "
            + str(error).partition("\n")[0]
        ) from None


class Disabled:
    """Stands in for a kernel while Numba is switched off."""

    def __call__(self, *_: object) -> NoReturn:
        raise CompilerError(
            "NUMBA_DISABLE_JIT is set, and d2d-gym's simulator cannot run as plain Python. Unset it for this process."
        )

    compile = __call__
