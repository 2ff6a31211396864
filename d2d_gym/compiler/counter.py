"""Counters that threads share without a lock."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from d2d_gym.support.arrays import Ints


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


# Adds to an array's element, and returns what it was.
fetch_add: Callable[[Ints, int, int], int] = intrinsic(_fetch_add)
# Reads an element that other threads add to.
peek: Callable[[Ints, int], int] = intrinsic(_peek)
