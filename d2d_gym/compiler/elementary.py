"""Logarithm and exponential of `Lanes`, good to 1e-14. The C library's scalar functions cost ten times as much."""

import math

from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.simd import WIDTH, Lanes, floor, load, maximum, muladd, rebits, spread, store, where
from d2d_gym.support.arrays import Floats

_LN2 = math.log(2.0)
_ATANH = tuple(2 / n for n in range(17, 0, -2))  # the series of 2·atanh(s) / s in s², highest power first
_EXP = tuple(1 / math.factorial(n) for n in range(11, -1, -1))  # the series of e^x, likewise
_INTEGERS = 2.0**52  # adding this to a whole number puts that number into the low bits of the float
_BIAS = 1023.0  # of a float's exponent


@inline
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    result = spread(coefficients[0])
    for coefficient in coefficients[1:]:
        result = muladd(result, x, coefficient)
    return result


@inline
def _two_to(exponent: Lanes) -> Lanes:
    return rebits(exponent + (_INTEGERS + _BIAS), 52, 0, 0.0)


@inline
def log(x: Lanes) -> Lanes:
    """Return ln x for x between 1e-300 and 1e300."""
    exponent = rebits(x * math.sqrt(2.0), 0, 52, _INTEGERS) - (_INTEGERS + _BIAS)
    mantissa = x * _two_to(0.0 - exponent)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return muladd(s, _polynomial(_ATANH, s * s), exponent * _LN2)


@inline
def log1p(x: Lanes) -> Lanes:
    """Return ln(1 + x), accurate for small x too."""
    rounded = 1.0 + x
    return log(rounded) + where(x >= 1.0, 0.0, x - (rounded - 1.0))


@inline
def exp(x: Lanes) -> Lanes:
    """Return e^x for x up to 700; about 1e-304 for any x below −700."""
    x = maximum(x, -700.0)
    exponent = floor(muladd(x, 1 / _LN2, 0.5))
    return _polynomial(_EXP, muladd(exponent, -_LN2, x)) * _two_to(exponent)


@inline
def log_in_place(array: Floats, count: int) -> None:
    """Replace the first `count` numbers by their logarithms. The array must have room for `count + WIDTH`."""
    store(array, count, 1.0)
    for at in range(0, count, WIDTH):
        store(array, at, log(load(array, at)))
