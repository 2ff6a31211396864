"""Passing a large, lasting tuple of arrays to kernels as one address.

Numba hands over every array as seven or more machine words. For the state of a batch of envs, converting and copying
the words takes longer than a small step does.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

T = TypeVar("T")
_WORD = ir.IntType(64)


class Pinned(int, Generic[T]):
    """The address of a record of nested tuples of numbers and C-contiguous arrays, which it keeps alive."""

    contents: T
    _words: Any

    def __new__(cls, contents: T) -> Self:
        words = np.array(list(_words_of(contents)), np.int64)
        pinned = super().__new__(cls, words.ctypes.data)
        pinned.contents, pinned._words = contents, words
        return pinned


def _words_of(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for part in value:
            yield from _words_of(part)
    elif isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("Only C-contiguous arrays can be pinned")
        yield from (value.ctypes.data, *value.shape)
    else:
        yield struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else int(value)


class _PinnedType(numba.types.Type):  # type: ignore[misc]
    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"pinned {contents}")


typeof_impl.register(Pinned)(lambda pinned, _: _PinnedType(numba.typeof(pinned.contents)))
register_model(_PinnedType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))
unbox(_PinnedType)(lambda _, pinned, c: NativeValue(c.pyapi.long_as_longlong(pinned)))


def _unpin(_: Any, pinned: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, count = builder.inttoptr(values[0], _WORD.as_pointer()), iter(range(2**31))

        def word() -> Any:
            loaded = builder.load(builder.gep(words, [_WORD(next(count))]))
            loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
            return loaded

        def value_of(kind: Any) -> Any:
            if isinstance(kind, numba.types.BaseTuple):
                return context.make_tuple(builder, kind, [value_of(part) for part in kind])
            if not isinstance(kind, numba.types.Array):
                convert = builder.trunc if kind == numba.boolean else builder.bitcast
                return convert(word(), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            data, shape = builder.inttoptr(word(), array.data.type), [word() for _ in range(kind.ndim)]
            strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
            return array._getvalue()

        return value_of(pinned.contents)

    return pinned.contents(pinned), lower


# Returns the contents, inside a kernel. Only the parts that the kernel uses are read.
unpin: Callable[[Pinned[Any]], Any] = intrinsic(_unpin)
