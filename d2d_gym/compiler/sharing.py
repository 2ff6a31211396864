"""Sharing a batch among threads without locks, as waking a thread takes as long as stepping dozens of envs.

The caller is thread 0. A helper that went straight back to Python would fight it for the GIL, and one of them would
fall asleep. So a helper lingers in compiled code until the caller rings the bell to say that it has let go of the GIL.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba.extending import intrinsic

from d2d_gym.compiler.jit import inline
from d2d_gym.support.arrays import Ints

_SPINS = 100_000  # about 300 µs


class Board(NamedTuple):
    """What the threads of one call share."""

    chunks: Ints  # a flag for each, which the thread that takes it sets, and at the end the count of finished ones
    bell: Ints  # one count of rings, kept from call to call
    rings: int  # that count before this call
    threads: int


def _fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return numba.int64(array, numba.int64, numba.int64), lower


fetch_add: Callable[[Ints, int, int], int] = intrinsic(_fetch_add)


@inline
def _reaches(counts: Ints, index: int, goal: int) -> bool:
    """Wait a little for a count to reach a goal, and return whether it did."""
    spins = 0
    while spins < _SPINS and fetch_add(counts, index, 0) < goal:
        spins += 1
    return spins < _SPINS


@inline
def arrive(board: Board, thread: int) -> int:
    """Return the chunk that a thread starts from, which is the same in every call for the sake of its cache."""
    if thread == 0:
        fetch_add(board.bell, 0, 1)
    return (len(board.chunks) - 1) * thread // board.threads


@inline
def take(board: Board, chunk: int) -> bool:
    """Return whether the calling thread is the first to ask for a chunk."""
    return board.chunks[chunk] == 0 and fetch_add(board.chunks, chunk, 1) == 0


@inline
def leave(board: Board, thread: int, done: int) -> bool:
    """Count a thread's finished chunks. Tell the caller whether all are finished; if not, it must wait in Python."""
    chunks = len(board.chunks) - 1
    fetch_add(board.chunks, chunks, done)
    if thread > 0:
        _reaches(board.bell, 0, board.rings + 2)
    elif _reaches(board.chunks, chunks, chunks):
        return True
    else:
        fetch_add(board.bell, 0, 1)
    return False
