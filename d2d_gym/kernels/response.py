"""The best response of one UE, as a table.

Let p0 be the circuit power, a Peukert's exponent, α the UE's SINR per watt, and p̃ the power that maximises its
utility. With x = p0·α and s = p̃·α, the first-order condition reads x = a·(1 + s)·ln(1 + s) − s, so p̃ / p0 = s / x
depends on x and a alone.

The table is over z = 1 / x, which is linear in the other UEs' powers. It has 16 cubic pieces for each octave of z. The
top bits of the float z pick the piece and the other bits are the cubic's argument, so every positive float is covered
without a branch.
"""

import functools

import numpy as np

from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.simd import Lanes, aligned, lookup, muladd, rebits
from d2d_gym.support.arrays import Floats

_FRACTION_BITS = 48  # of a float's 52 bits of mantissa; the other 4 pick the piece within an octave
_CELLS = 1 << (63 - _FRACTION_BITS)


@functools.lru_cache(maxsize=16)
def response_table(peukert_exponent: float) -> Floats:
    """Return the coefficients of the cubic Hermite pieces of p̃ / p0, a row for each piece."""
    a = peukert_exponent
    knots = (np.arange(_CELLS + 1, dtype=np.uint64) << np.uint64(_FRACTION_BITS)).view(np.float64)
    knots = np.concatenate([knots[:-16], np.full(16, np.inf)]).clip(2.0**-1000, 2.0**1000)
    x = 1 / knots
    s = _best_sinr(x, a)
    value = s / x
    slope = value - 1 / (a - 1 + a * np.log1p(s))  # d value / d ln z
    width = np.diff(knots)
    start, end, rise = slope[:-1] * (width / knots[:-1]), slope[1:] * (width / knots[1:]), np.diff(value)
    columns = [value[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise]
    return np.stack(columns, axis=1, out=aligned(_CELLS, 4))


def _best_sinr(x: Floats, a: float) -> Floats:
    """Solve for s by Newton's method, which falls monotonically from a start above the root of a convex function."""
    s: Floats = np.minimum(x / np.maximum(a - 1, x / 1e302), x + np.sqrt(2 * x))
    for _ in range(12):
        log = np.log1p(s)
        tiny = np.minimum(s, 1e-4)
        excess = np.where(s < 1e-4, tiny**2 * (1 / 2 - tiny / 6 + tiny**2 / 12), (1 + s) * log - s)
        s = s - ((a - 1) * (s + excess) + excess - x) / (a - 1 + a * log)
    return s


@inline
def best_response(table: Floats, z: Lanes) -> Lanes:
    """Return p̃ / p0 for z = 1 / (p0·α)."""
    c0, c1, c2, c3 = lookup(table, z, _FRACTION_BITS)
    t = rebits(z, 64 - _FRACTION_BITS, 12, 1.0) - 1.0
    return muladd(muladd(muladd(c3, t, c2), t, c1), t, c0)
