"""Compiling a user's plain Python, with the helpers that it calls and the values that it reads from outside."""

import functools
import inspect
import linecache
import math
import re
import types
from pathlib import Path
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
# Without its own `error_model` and `_nrt`, a function inherits those of the kernel that calls it. It could then divide
# by zero in silence, and could not make a list or an array.
_OPTIONS = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
    "error_model": "python",
    "_nrt": True,
}
_PLACE_IN_AN_ERROR = re.compile(r'File "(.+)", line (\d+)|Raised from (.+) \((\d+)')
_NAME_IN_AN_ERROR = re.compile(r"(?:global name|NameError: name|Unknown attribute) '(\w+)'")

# The modes in which a routine that `or_else` returns can be called.
COMPILED = 0  # the fallback is called only where the compiled function fails
CHECKED = 1  # the fallback is called every time, and sees the compiled function's value
IN_PYTHON = 2  # the compiled function is not called


class _NotPythonError(TypeError):
    """A callable has no Python code to compile."""


def compiled_plain(plain: Any) -> Any:
    """Return a function, method, partial or callable object as a routine, which compiles when a kernel calls it.

    Unlike our kernels it checks bounds and divisions, and raises as Python would.
    """
    bound: tuple[Any, ...] = ()  # the first arguments, which become constants
    keywords = {}
    if isinstance(plain, functools.partial):
        plain, bound, keywords = plain.func, plain.args, plain.keywords
    if not inspect.isroutine(plain):
        plain = getattr(plain, "py_func", plain.__call__)
    if inspect.ismethod(plain):
        plain, bound = plain.__func__, (plain.__self__, *bound)
    if not inspect.isfunction(plain):
        raise _NotPythonError
    code, parameters = plain.__code__, inspect.signature(plain, follow_wrapped=False).parameters
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    defaults = [keywords.get(name, parameter.default) for name, parameter in parameters.items()]
    given = tuple(default for default in defaults if default is not inspect.Parameter.empty)
    copy: Any = types.FunctionType(code, plain.__globals__, None, given, plain.__closure__)
    copy.bound = bound
    copy.constants = []  # machine code holds only the address of a large array, so this list keeps the array alive
    routine = numba.njit(copy, boundscheck=True, pipeline_class=_WithConstants, **_OPTIONS)
    placeholders = tuple(0 for _ in bound)
    return numba.njit(lambda *values: routine(*(placeholders + values)), **_OPTIONS) if bound else routine


def or_else(routine: Any, fallback: Any) -> Any:
    """Return a routine of `(parts, mode)` that gives `routine(parts)`, or else `fallback(value, *parts)`.

    `mode` is `COMPILED`, `CHECKED` or `IN_PYTHON`, and says when the fallback is called. The fallback's `value` is the
    routine's result, or NaN if the routine raised, was not called or is None.
    """

    def guarded(parts: Any, mode: float) -> Any:
        value = math.nan
        if mode != IN_PYTHON:
            try:
                value = routine(parts) + 0.0
            except Exception:
                value = math.nan
        return value if mode == COMPILED and abs(value) < LARGEST else fallback(value, *parts[:])

    return numba.njit(guarded if routine else lambda parts, _: fallback(math.nan, *parts[:]), **_OPTIONS)


def obstacle_in(error: Exception) -> str:
    """Say why a function did not compile, by the user's own line of code and not in Numba's terms."""
    if isinstance(error, _NotPythonError):
        return "it is not a plain Python function, or is wrapped in something that is not, such as a cache"
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    name = _NAME_IN_AN_ERROR.search(text)
    for place in _PLACE_IN_AN_ERROR.finditer(text):
        file, number = (part for part in place.groups() if part)
        if not {"numba", "d2d_gym"}.intersection(Path(file).parts):
            source = linecache.getline(file, int(number))
            shown = f", `{source.strip()}`" if source else ""
            return f"Numba cannot compile {f'`{name[1]}` in ' if name else ''}line {number}{shown}"
    if name:
        return f"Numba cannot compile its use of `{name[1]}`"
    return "Numba cannot compile it as a function that takes one UE and always returns a number"


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldConstants(FunctionPass):  # type: ignore[misc]
    """Replaces `self.field`, `settings.name`, `table["key"]`, lists and helpers by constants that Numba can type."""

    _name = "d2d_gym_fold_constants"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        code, known, untyped = state.func_ir, dict[str, Any](), []
        function = state.func_id.func
        omitted = {index: kind.value for index, kind in enumerate(state.args) if isinstance(kind, numba.types.Omitted)}
        arguments = omitted | dict(enumerate(function.bound))
        for _, block in sorted(code.blocks.items()):
            for statement in block.find_insts(ir.Assign):
                name, found = statement.target.name, _constant(statement.value, known, arguments)
                if found is _UNKNOWN:
                    continue
                if len(code._definitions[name]) == 1:
                    known[name] = found
                if not isinstance(statement.value, ir.Const):
                    typed = _typed(found, state.typingctx)
                    shown = getattr(found, "__name__", None) or vars(statement.value).get("name", name)
                    statement.value = ir.Global(shown, found if typed is _UNKNOWN else typed, statement.loc)
                    function.constants.append(typed)
                    if typed is _UNKNOWN:
                        untyped.append((block, statement))
        uses = [var.name for block in code.blocks.values() for line in block.body for var in line.list_vars()]
        for block, statement in untyped:
            # The object was read only for its constants, which are now folded in.
            if uses.count(statement.target.name) == 1:
                block.body.remove(statement)
        code._definitions = numba.core.ir_utils.build_definitions(code.blocks)
        return True


def _constant(value: Any, known: dict[str, Any], arguments: dict[int, Any]) -> Any:
    """Return the value of an expression if it follows from the `known` variables and constant `arguments`."""
    if isinstance(value, ir.Global | ir.FreeVar | ir.Const):
        return value.value
    if isinstance(value, ir.Arg):
        return arguments.get(value.index, _UNKNOWN)
    if isinstance(value, ir.Expr) and value.op in ("getattr", "getitem") and value.value.name in known:
        holder = known[value.value.name]
        if value.op == "getitem" and isinstance(holder, dict) and value.index.name in known:
            return holder[known[value.index.name]]
        if value.op == "getattr" and not isinstance(holder, np.ndarray | list | tuple):
            return getattr(holder, value.attr)
    return _UNKNOWN


def _typed(found: Any, context: Any) -> Any:
    """Return a value in a form that Numba can type, or `_UNKNOWN` if it has no such form."""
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
