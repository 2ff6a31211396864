"""Compiling a user's plain Python, with the helpers that it calls and the values that it reads from outside."""

import functools
import inspect
import math
import types
from typing import Any

import numba
import numpy as np
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing

LARGEST = 1e300  # so that sums of results stay finite
_UNKNOWN = object()
_ON_NUMBERS = {  # Numba has these for arrays alone
    id(np.clip): lambda a, a_min, a_max: min(max(a, a_min), a_max),
    id(np.where): lambda condition, x, y: x if condition else y,
}
_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}


def compiled_plain(plain: Any) -> Any:
    """Return a function, method, partial or callable object as a routine, which compiles when a kernel calls it.

    Unlike our kernels it checks bounds and divisions, and raises as Python would.
    """
    keywords = {}
    if isinstance(plain, functools.partial) and not plain.args:
        plain, keywords = plain.func, plain.keywords
    if not inspect.isroutine(plain):
        plain = getattr(plain, "py_func", plain.__call__)
    function: Any = getattr(plain, "__func__", plain)
    code, parameters = function.__code__, inspect.signature(plain, follow_wrapped=False).parameters
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    defaults = [keywords.get(name, parameter.default) for name, parameter in parameters.items()]
    given = tuple(default for default in defaults if default is not inspect.Parameter.empty)
    copy: Any = types.FunctionType(code, function.__globals__, None, given, function.__closure__)
    copy.owner = plain.__self__ if inspect.ismethod(plain) else _UNKNOWN
    routine = numba.njit(copy, boundscheck=True, pipeline_class=_WithConstants, **_OPTIONS)
    return routine if copy.owner is _UNKNOWN else numba.njit(lambda *values: routine(0, *values), **_OPTIONS)


def or_else(routine: Any, fallback: Any) -> Any:
    """Return a routine of a tuple, which calls `fallback` with its parts where `routine` gives no finite number."""

    def guarded(parts: Any, _: float) -> Any:
        try:
            value = routine(parts) + 0.0
        except Exception:
            value = math.nan
        return value if abs(value) < LARGEST else fallback(*parts)

    return numba.njit(guarded if routine else lambda parts, _: fallback(*parts), **_OPTIONS)


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldConstants(FunctionPass):  # type: ignore[misc]
    """Replaces `self.field`, `settings.name`, `table["key"]`, lists and helpers by constants that Numba can type."""

    _name = "d2d_gym_fold_constants"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        code, known, untyped = state.func_ir, dict[str, Any](), []
        for _, block in sorted(code.blocks.items()):
            for statement in block.find_insts(ir.Assign):
                name, found = statement.target.name, _constant(statement.value, known, state.func_id.func.owner)
                if found is _UNKNOWN:
                    continue
                if len(code._definitions[name]) == 1:
                    known[name] = found
                if not isinstance(statement.value, ir.Const):
                    typed = _typed(found, state.typingctx)
                    shown = getattr(found, "__name__", None) or vars(statement.value).get("name", name)
                    statement.value = ir.Global(shown, found if typed is _UNKNOWN else typed, statement.loc)
                    untyped += [(block, statement)] * (typed is _UNKNOWN)
        uses = [var.name for block in code.blocks.values() for line in block.body for var in line.list_vars()]
        for block, statement in untyped:
            if uses.count(statement.target.name) == 1:  # it only held constants
                block.body.remove(statement)
        code._definitions = numba.core.ir_utils.build_definitions(code.blocks)
        return True


def _constant(value: Any, known: dict[str, Any], owner: object) -> Any:
    if isinstance(value, ir.Global | ir.FreeVar | ir.Const):
        return value.value
    if isinstance(value, ir.Arg) and value.index == 0:
        return owner
    if isinstance(value, ir.Expr) and value.op in ("getattr", "getitem") and value.value.name in known:
        holder = known[value.value.name]
        if value.op == "getitem" and isinstance(holder, dict) and value.index.name in known:
            return holder[known[value.index.name]]
        if value.op == "getattr" and not isinstance(holder, np.ndarray | list | tuple):
            return getattr(holder, value.attr)
    return _UNKNOWN


def _typed(found: Any, context: Any) -> Any:
    """Return a value in a form that Numba knows, if there is one."""
    if isinstance(found, list | tuple) and found and all(isinstance(entry, int | float) for entry in found):
        is_mixed = isinstance(found, list) or len(set(map(type, found))) > 1
        return np.array(found) if is_mixed and not hasattr(found, "_fields") else found
    found = _ON_NUMBERS.get(id(found), found)
    try:
        context.resolve_value_type(found)
    except ValueError:
        is_python = inspect.isfunction(found) or inspect.ismethod(found) or isinstance(found, functools.partial)
        return compiled_plain(found) if is_python or inspect.isfunction(type(found).__call__) else _UNKNOWN
    return found


class _WithConstants(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_FoldConstants, IRProcessing)
        passes.finalize()
        return [passes]
