"""A user's function of one UE as a stage that the kernels call: compiled if it can be, and through Python if not."""

import ctypes
import math
import numbers
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.compiler.intrinsics import address_of
from d2d_gym.compiler.jit import passing_stage
from d2d_gym.compiler.plain import LARGEST, compiled_plain, or_else
from d2d_gym.kernels.lockstep import ObjectiveError
from d2d_gym.kernels.objective import Span, apply
from d2d_gym.objectives import UE
from d2d_gym.support import plugins
from d2d_gym.support.arrays import Floats, Ints

_C_TYPES: dict[type, Any] = {float: ctypes.c_double, bool: ctypes.c_bool, int: ctypes.c_int64}
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *(_C_TYPES[kind] for kind in UE.__annotations__.values()))
_CURE = (
    " A silent or unplaced pair has a rate, an SINR and a power of 0, and needs a finite term too. Add a floor, as in "
    "math.log(ue.rate + 1e-3), or begin with `if ue.power_w == 0: return ...`."
)


def stage_address(stage: Any) -> int:
    """Compile or load the stage of an objective, and return its address."""
    return address_of(stage, np.empty((1, 1, 1)), np.empty((1, 1), np.int64), np.empty(1), (0,) * 5, 0.0)


class Function:
    """A user's objective. Wherever its compiled form fails, Python has the last word, and names the cause.

    Attributes:
        address: That of its stage.
        obstacle: Why it runs in Python, or "" if it is compiled.
    """

    def __init__(self, plain: Callable[[UE], Any]) -> None:
        self._plain, self.name, self.obstacle = plain, plugins.name_of(plain), ""
        self._callback, self._stages = _CALLBACK(self._called_back), list[Any]()
        try:
            with warnings.catch_warnings(action="ignore"):
                self._stage(compiled_plain(plain))
        except Exception as error:
            lines = re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()
            self.run_in_python(next((x for x in lines if x and not x.startswith("Failed in")), type(error).__name__))

    def run_in_python(self, obstacle: str) -> None:
        """Do without the compiled form."""
        self.obstacle = obstacle
        self._stage(None)

    def _stage(self, routine: Any) -> None:
        term = or_else(routine, self._callback)

        @passing_stage
        def terms(results: Floats, players: Ints, sharers: Floats, span: Span, circuit_power_w: float) -> bool:
            return apply(term, results, players, sharers, span, circuit_power_w)

        self.address = stage_address(terms)
        self._stages.append(terms)

    def __call__(self, ue: UE) -> float:
        """Return a UE's term as Python finds it."""
        cause = term = None
        try:
            with np.errstate(all="ignore"):
                term = self._plain(ue)
        except Exception as error:
            outcome, cause = f"raised {type(error).__name__}: {error}", error
        else:
            term = term.item() if isinstance(term, np.ndarray | np.generic) and term.ndim == 0 else term
            if isinstance(term, numbers.Real) and abs(float(term)) < LARGEST:
                return float(term)
            outcome = f"must return a finite number, but returned {term!r}"
        of_zero = isinstance(cause or term, ValueError | ArithmeticError | float) and ue[0] == 0 and not ue[4]
        raise ObjectiveError(f"The objective {self.name} {outcome}, for {UE(*ue)}." + _CURE * of_zero) from cause

    def _called_back(self, *fields: Any) -> float:
        """Return a term to a kernel, or note the failure for it and return NaN."""
        try:
            return self(UE(*fields))
        except ObjectiveError as error:
            ObjectiveError.noted.failure = str(error), error.__cause__
        except BaseException as error:  # nothing can pass through the kernel
            ObjectiveError.noted.interrupt = error
        return math.nan
