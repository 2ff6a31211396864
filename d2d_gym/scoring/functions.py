"""A user's function of one UE as a stage that the kernels call: compiled if it can be, and through Python if not."""

import contextlib
import ctypes
import dataclasses
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from d2d_gym.compiler.intrinsics import address_of, peek_at
from d2d_gym.compiler.jit import passing_stage
from d2d_gym.compiler.plain import CHECKED, COMPILED, IN_PYTHON, LARGEST, compiled_plain, obstacle_in, or_else
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.objective import Span, apply
from d2d_gym.objectives import UE
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.snapshots import Snapshot

_C_TYPES: dict[type, Any] = {float: ctypes.c_double, bool: ctypes.c_bool, int: ctypes.c_int64}
_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_double, ctypes.c_double, *(_C_TYPES[kind] for kind in UE.__annotations__.values())
)
_ROUNDING = 1e-12  # relative: NumPy and Numba take logarithms and powers by different routines
_SINGLE_ROUNDING = 1e-6  # NumPy multiplies a float32 by a float in single precision, and Numba in double
_CURE = (
    " A silent or unplaced pair has a rate, an SINR and a power of 0, and needs a finite term too. Add a floor, as in "
    "math.log(ue.rate + 1e-3), or begin with `if ue.power_w == 0: return ...`."
)


def stage_address(stage: Any) -> int:
    """Compile or load the stage of an objective, and return its address."""
    return address_of(stage, np.empty((1, 1, 1)), np.empty((1, 1), np.int64), np.empty(1), (0,) * 5, 0.0)


@dataclasses.dataclass(eq=False)
class Check:
    """A budget for comparing compiled terms with Python's: how many more terms may be compared."""

    ues_left: float = math.inf


class Function:
    """A user's objective. Wherever its compiled form fails or differs from plain Python, Python's value counts.

    The function has one stage, whose address never changes. At each call the stage reads its mode: to trust the
    compiled form, to check it against Python, or to use Python alone.

    Attributes:
        address: The address of the stage.
        name: The function's "module:name".
        obstacle: Why the function runs in Python, or "" while it is compiled.
        usual_term: The size of an ordinary term. Differences far below it are rounding.
    """

    def __init__(self, plain: Callable[[UE], Any], name: str, snapshot: Snapshot | None) -> None:
        self.name = name
        self.obstacle = ""
        self.usual_term = 0.0
        self._plain = plain
        self._snapshot = snapshot  # held, so that equal functions keep sharing it
        self._rounding = _SINGLE_ROUNDING if snapshot and snapshot.has_single_precision else _ROUNDING
        self._callback = _CALLBACK(self._called_back)
        self._mode = np.array([COMPILED], np.int64)
        self._checks: list[Check] = []
        self._lock = threading.Lock()
        self._has_warned = False
        if snapshot and snapshot.is_live:
            self.run_in_python("it reads something that cannot be copied, such as a file or a module that it imports")
        else:
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._compile_stage(compiled_plain(plain))
            except Exception as error:
                self.run_in_python(f"{obstacle_in(error)}. Plain Python on numbers, with math or NumPy, compiles")
        if self.obstacle:
            self._compile_stage(None)

    def _compile_stage(self, routine: Any) -> None:
        term, mode_address = or_else(routine, self._callback), self._mode.ctypes.data

        @passing_stage
        def terms(results: Floats, players: Ints, sharers: Floats, span: Span, _: float) -> bool:
            return apply(term, results, players, sharers, span, float(peek_at(mode_address)))

        self.address = stage_address(terms)
        self._stage = terms  # the machine code is freed if nothing refers to the stage

    def run_in_python(self, obstacle: str) -> None:
        """Stop using the compiled form, for good. `obstacle` is the reason that the user is given."""
        self.obstacle = self.obstacle or obstacle
        self._set_mode()

    def warn_if_in_python(self) -> None:
        """Tell the user, once, that the function runs in Python. Call this outside kernels, as a warning may raise."""
        if self.obstacle and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The objective {self.name} runs in Python, which is about 100 times slower, because {self.obstacle}.",
                stacklevel=2,
            )

    @contextlib.contextmanager
    def checked(self, check: Check) -> Iterator[None]:
        """Within the block, compare the terms that any thread's kernels find with Python's, while the `check` lasts."""
        self._checks.append(check)
        self._set_mode()
        try:
            yield
        finally:
            self._checks.remove(check)
            self._set_mode()

    def _set_mode(self) -> None:
        with self._lock:
            if self.obstacle:
                self._mode[0] = IN_PYTHON
            else:
                self._mode[0] = CHECKED if any(check.ues_left > 0 for check in tuple(self._checks)) else COMPILED

    def __call__(self, ue: UE) -> float:
        """Return a UE's term as Python finds it, or raise an `ObjectiveError` that names the UE."""
        cause = term = None
        try:
            with np.errstate(all="ignore"):
                term = self._plain(ue)
        except Exception as error:
            outcome, cause = f"raised {type(error).__name__}: {error}", error
        else:
            term = term.item() if isinstance(term, np.ndarray | np.generic) and term.ndim == 0 else term
            if isinstance(term, float | numbers.Real) and abs(float(term)) < LARGEST:
                return float(term)
            outcome = f"must return a finite number, but returned {term!r}"
        ue = UE(*ue)
        is_numerical = isinstance(cause or term, ValueError | ArithmeticError | float)
        cure = _CURE if is_numerical and ue.rate == 0 and not ue.cellular else ""
        raise ObjectiveError(f"The objective {self.name} {outcome}, for {ue}.{cure}") from cause

    def confirmed(self, ue: UE, compiled: float, in_python: float) -> float:
        """Return a UE's term, given both forms' values. If they differ, run in Python from now on.

        Where they agree but for rounding, the compiled value stands, so that a check never changes a seed's episode.
        """
        if self.obstacle or not abs(compiled) < LARGEST:
            return in_python
        if abs(compiled - in_python) <= self._rounding * max(abs(in_python), self.usual_term):
            return compiled
        self.run_in_python(f"its compiled form gives {compiled!r} where Python gives {in_python!r}, for {ue}")
        return in_python

    def _called_back(self, compiled: float, *fields: Any) -> float:
        """Return a term to a kernel, or note the failure for the kernel to raise and return NaN."""
        try:
            ue = UE(*fields)
            for check in self._checks:
                check.ues_left -= 1
                if check.ues_left == 0:
                    self._set_mode()
            return self.confirmed(ue, compiled, self(ue))
        except ObjectiveError as error:
            ObjectiveError.noted.failure = str(error), error.__cause__
            if abs(compiled) < LARGEST:
                self.run_in_python(f"its compiled form gives {compiled!r} where Python fails, for {ue}")
        except BaseException as error:  # an exception such as KeyboardInterrupt cannot pass through the kernel
            ObjectiveError.noted.interrupt = error
        return math.nan
