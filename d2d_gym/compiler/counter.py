"""A counter that threads share without a lock."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from d2d_gym.support.arrays import Ints


def _fetch_add(_: Any, counter: Any, amount: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, values[1], "seq_cst")

    return numba.int64(counter, numba.int64), lower


# Adds to an array's first element, and returns what it was.
fetch_add: Callable[[Ints, int], int] = intrinsic(_fetch_add)
