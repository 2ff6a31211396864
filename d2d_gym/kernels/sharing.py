"""Sharing a batch among threads without locks, as waking a thread takes as long as stepping dozens of envs.

The board has a flag for each chunk, which the thread that takes it sets, and at its end the count of finished chunks.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from d2d_gym.arrays import Ints
from d2d_gym.kernels.jit import inline

_SPINS = 30_000  # about 100 µs


def _fetch_add(_: Any, board: Any, index: Any, amount: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(board)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return numba.int64(board, numba.int64, numba.int64), lower


fetch_add: Callable[[Ints, int, int], int] = intrinsic(_fetch_add)


@inline
def take(board: Ints, chunk: int) -> bool:
    """Return whether the calling thread is the first to ask for a chunk."""
    return board[chunk] == 0 and fetch_add(board, chunk, 1) == 0


@inline
def finish(board: Ints, done: int, patient: bool) -> bool:
    """Count finished chunks, and return whether all are. A `patient` thread waits a little for the others."""
    chunks = len(board) - 1
    total = fetch_add(board, chunks, done) + done
    for _ in range(_SPINS if patient else 0):
        if total == chunks:
            break
        total = fetch_add(board, chunks, 0)
    return total == chunks
