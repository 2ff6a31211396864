"""How kernels are compiled and kept, and what a user is told while that takes long or if Numba cannot do it."""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import re
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler

OLDEST_TESTED = (0, 61)
NEWEST_TESTED = (0, 68)
F = TypeVar("F", bound=Callable[..., Any])
_COMPILER = Path(__file__).parent
_KERNELS = _COMPILER.with_name("kernels")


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


class _SourceOnly(JITCodeLibrary):  # type: ignore[misc]
    """Keeps LLVM's code for a function as it is, for its callers to link."""

    # There is no machine code, so there is no environment to set.
    codegen = types.SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Do nothing, as the kernel that calls this function optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Deferred(Compiler):  # type: ignore[misc]
    """The `pipeline_class` of routines, which leaves their optimisation and machine code to the kernels that call them.

    Numba optimises and assembles every function, and then again inside each function above it. A routine never runs on
    its own, so that work is wasted, and it is half of the time of the first run.
    """

    def __init__(self, typing: Any, target: Any, _library: None, *others: Any) -> None:
        super().__init__(typing, target, _SourceOnly(target.codegen(), "routine"), *others)


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells the user, once, when a kernel that will be kept on disk starts to compile."""

    forced = False
    told = False

    def on_start(self, compiling: Any) -> None:
        is_kept = getattr(compiling.data["dispatcher"], "is_kept_by_d2d_gym", False)
        if is_kept and not self.told and (self.forced or _has_reader()):
            self.told = True
            print("d2d-gym: compiling the simulator. This can take half a minute, once.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        """Numba's interface requires this method."""


def _has_reader() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def announce_compiling() -> None:
    """Print the notice that kernels are compiling even if stderr is a log, and not a terminal or a notebook."""
    _NOTICE.forced = True


def _processor() -> str:
    """Describe the processor for which Numba writes machine code."""
    name = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
    return f"{llvmlite.binding.get_process_triple()} {name} {features}"


@functools.cache
def cache_folder(package: Path = _KERNELS) -> Path | None:
    """Return the folder for this version of a package's kernels, or None if it cannot be written.

    Numba notices a change to a function's own file, but not to the files of the functions that it calls. So the folder
    is named after a hash of all files that a kernel may call: those of its own package, of `kernels` and of `compiler`.
    The folder lies outside the installed package, which may be read-only.

    The name also depends on the processor. Numba writes its index without a lock, so cluster nodes with different
    processors that shared a folder could be served each other's machine code.
    """
    homes = _COMPILER, _KERNELS, package
    sources = b"".join(path.read_bytes() for home in homes for path in sorted(home.glob("*.py")))
    sources += numba.__version__.encode()  # or two versions of Numba would keep overwriting each other's files
    sources += _processor().encode()
    try:
        root = Path(numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = root / "d2d-gym" / hashlib.sha256(sources).hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would take a twentieth of the compile time and find nothing to free."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@blaming_numba()
def _compile(function: F, *, cached: bool, **options: object) -> F:
    if numba.config.DISABLE_JIT:
        return cast(F, Disabled())
    # Without reference counting (`_nrt`), passing an array costs no atomic operation. Without fastmath, a game gives
    # the same bits whichever kernel plays it.
    decorate = functools.partial(numba.njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
    folder = cache_folder(Path(inspect.getfile(function)).parent) if cached else None
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = decorate(cache=folder is not None, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    compiled.is_kept_by_d2d_gym = cached
    typed = compiled.get_call_template  # Numba would compile the function again for every constant that a caller passes
    compiled.get_call_template = lambda args, kws: typed(tuple(map(numba.types.unliteral, args)), kws)
    compiled.compile = blaming_numba()(_without_collecting()(compiled.compile))
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep it on disk."""
    return _compile(function, cached=True)


def stage(function: F) -> F:
    """Compile a function that kernels reach by `call_at` alone, so only where it is in use, and keep it on disk."""
    return _compile(function, cached=True, no_cpython_wrapper=True)


def passing_stage(function: F) -> F:
    """Compile a `stage` that is made in this process, around a user's function, and so cannot be kept."""
    return _compile(function, cached=False, no_cpython_wrapper=True)


def routine(function: F) -> F:
    """Compile a function that only kernels call. Calling it from Python would crash."""
    return _compile(function, cached=False, no_cpython_wrapper=True, pipeline_class=_Deferred)


def inline(function: F) -> F:
    """Compile a small `routine` into each of its callers."""
    return _compile(function, cached=False, no_cpython_wrapper=True, pipeline_class=_Deferred, forceinline=True)


def macro(function: F) -> F:
    """Paste a function's source into each of its callers: the only way for it to return a slice of an array."""
    return _compile(function, cached=False, no_cpython_wrapper=True, pipeline_class=_Deferred, inline="always")


def specialised(compiled: F, *example: object) -> F:
    """Return a kernel for arguments of exactly the `example`'s types, which saves several µs in each call."""
    return cast(F, cast(Any, compiled).compile(tuple(map(numba.typeof, example))))
