"""What kernels can do only through LLVM: call a kernel by its address, and share counters without a lock.

Numba copies a callee into every kernel above it, and optimises and assembles it anew in each. A large function that is
called by its address is compiled only once, and is not compiled at all for a user whose settings do not need it.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from d2d_gym.compiler.jit import blaming_numba
from d2d_gym.support.arrays import Ints


@blaming_numba()
def address_of(kernel: Any, *example: object) -> int:
    """Compile or load a kernel for arguments of the `example`'s types, and return its address in this process."""
    signature = tuple(map(numba.typeof, example))
    kernel.compile(signature)
    compiled = kernel.overloads[signature]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = tuple(arguments), context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(numba.boolean, kinds).as_pointer())
        unpacked = [builder.extract_value(values[1], index) for index in range(len(kinds))]
        return convention.call_function(builder, function, numba.boolean, kinds, unpacked)[1]

    if any(isinstance(kind, numba.types.Array) and kind.layout != "C" for kind in arguments):
        return None
    return numba.boolean(address, arguments), lower


# The kernel must return a bool and raise nothing, and the arguments must have the types of `address_of`'s example.
call_at: Callable[[int, tuple[object, ...]], bool] = intrinsic(_call_at)


def _fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return numba.int64(counters, numba.int64, numba.int64), lower


def _peek(_: Any, counters: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return numba.int64(counters, numba.int64), lower


def _peek_at(_: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], ir.IntType(64).as_pointer()), "acquire", 8)

    return numba.int64(numba.int64), lower


# Adds atomically to an array's element, and returns the element's earlier value.
fetch_add: Callable[[Ints, int, int], int] = intrinsic(_fetch_add)
# Reads an element that other threads add to.
peek: Callable[[Ints, int], int] = intrinsic(_peek)
# Reads the 64-bit integer at an address. Numba would take an array from outside a function as a constant.
peek_at: Callable[[int], int] = intrinsic(_peek_at)
