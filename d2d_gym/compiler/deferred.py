"""Leaving a routine's optimisation and machine code to the kernels that call it.

Numba optimises and assembles every function, and then again inside each function above it. A routine never runs on its
own, so that work is wasted, and it is half of the time of the first run.
"""

import types
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _SourceOnly(JITCodeLibrary):  # type: ignore[misc]
    """Keeps LLVM's code for a function as it is, for its callers to link."""

    codegen = types.SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to set it in

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Leave it to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Deferred(Compiler):  # type: ignore[misc]
    """The `pipeline_class` of routines."""

    def __init__(self, typing: Any, target: Any, _library: None, *others: Any) -> None:
        super().__init__(typing, target, _SourceOnly(target.codegen(), "routine"), *others)
