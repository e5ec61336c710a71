"""Elementary functions as plain arithmetic, so that they fill vector lanes and make no calls.

Each takes a float64, reduces it to a short range, and sums a series there. The error is a few
units in the last place.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .scalar import Scalar, where

_SHIFTER = 1.5 * 2.0**52
"""Adding this rounds a number to a whole one, which is left in the low bits."""
_MANTISSA = 2**52 - 1
_LOG_2 = (float.fromhex("0x1.62e42fee00000p-1"), 1.9082149292705877e-10)
"""The first part ends in zeros, so that its whole multiples are exact."""
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LARGEST_ANGLE = 2.0**50
"""Past this, neighbouring floats are a good part of a turn apart, and the result is NaN."""


def _fma(a: Scalar, b: Scalar | float, c: Scalar | float) -> Scalar:
    return a.apply("fma", b, c)


def _series(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Horner's rule on the even and on the odd terms, which halves the latency."""
    square, halves = x * x, []
    for part in (coefficients[1::2], coefficients[::2]):
        total = x.like(part[-1])
        for coefficient in part[-2::-1]:
            total = _fma(square, total, coefficient)
        halves.append(total)
    return _fma(x, *halves)


def _power_of_two(k: Scalar) -> Scalar:
    return ((k + (_SHIFTER + 1023)).bitcast("u8") << 52).bitcast("f8")


def _exp_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    """`k` and `p` such that `exp(x) = 2**k * (1 + p)`."""
    k = (x * (1 / math.log(2))).apply("rint")
    r = _fma(k, -_LOG_2[1], _fma(k, -_LOG_2[0], x))
    return k, _fma(r * r, _series(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _exp(x: Scalar) -> Scalar:
    k, p = _exp_parts(x.apply("max", -746.0).apply("min", 710.0))
    # Two factors, so that neither leaves the range of the exponent before the result does.
    half = (k * 0.5).apply("floor")
    return (1 + p) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Scalar) -> Scalar:
    k, p = _exp_parts(x.apply("max", -50.0).apply("min", 710.0))
    half = _power_of_two(k - 1)
    return _fma(half, p, half - 0.5) * 2


def _tanh(x: Scalar) -> Scalar:
    grown = _expm1((x + x).apply("min", 50.0))
    return grown / (grown + 2)


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.uint64))


def _log_of_normal(x: Scalar, doublings: Scalar | int = 0, bias: int = 0) -> Scalar:
    """The logarithm of `x * 2**(doublings - bias)`, for a positive, finite `x`."""
    # With this offset the mantissa lies between the roots of a half and of two.
    root = _bits(math.sqrt(0.5))
    bits = x.bitcast("u8") + (_bits(1) - root)
    k = (((bits >> 52) + doublings) | _bits(2.0**52)).bitcast("f8") - (2.0**52 + 1023 + bias)
    f = ((bits & _MANTISSA) + root).bitcast("f8") - 1
    s = f / (f + 2)
    tail = s * s * _series(s * s, [2 / n for n in range(3, 21, 2)])
    return _fma(k, _LOG_2[0], _fma(k, _LOG_2[1], _fma(s, tail - f, f)))


def _log_at_edges(value: Scalar, least: Scalar, total: Scalar) -> Scalar:
    """`value`, unless the least of the arguments or their total shows that one is not normal."""
    positive = least >= np.finfo(np.float64).tiny
    edge = where(positive, total, where(least >= 0, total - math.inf, math.nan))
    return where(positive & (total < math.inf), value, edge)


def _log(x: Scalar) -> Scalar:
    return _log_at_edges(_log_of_normal(x), x, x)


def sum_of_logs(terms: Sequence[Scalar]) -> Scalar:
    """One logarithm, of the product of the mantissas. The exponents are summed as integers."""
    product, least, total = terms[0].like(1), terms[0], terms[0].like(0)
    exponents = terms[0].bitcast("u8").like(0)
    for x in terms:
        product = product * ((x.bitcast("u8") & _MANTISSA) | _bits(1)).bitcast("f8")
        exponents = exponents + (x.bitcast("u8") >> 52)
        least, total = where(x < least, x, least), total + x * 2.0**-10
    return _log_at_edges(_log_of_normal(product, exponents, 1023 * len(terms)), least, total)


def _log1p(x: Scalar) -> Scalar:
    # The quotient undoes the rounding of the sum.
    u = 1 + x
    return where(u.equals(1) | u.equals(math.inf), x, _log(u) * (x / (u - 1)))


def _sine(x: Scalar, quarter_turns: int) -> Scalar:
    k = (x * (2 / math.pi)).apply("rint")
    r = x
    for part in _HALF_PI:
        r = _fma(k, -part, r)
    square = r * r
    taylor = lambda orders: [(-1) ** (n // 2) / math.factorial(n) for n in orders]
    sine = _fma(r * square, _series(square, taylor(range(3, 19, 2))), r)
    cosine = _fma(square, _series(square, taylor(range(2, 18, 2))), 1.0)
    quadrant = (k + _SHIFTER).bitcast("u8") + quarter_turns
    value = where((quadrant & 1).equals(0), sine, cosine)
    signed = (value.bitcast("u8") ^ ((quadrant & 2) << 62)).bitcast("f8")
    return where(abs(x) < _LARGEST_ANGLE, signed, math.nan)


def expansions(has_fma: bool) -> dict[str, Callable[[Scalar], Scalar]]:
    """The functions that are written out. Reducing an angle needs a fused multiply-add."""
    table = {"exp": _exp, "expm1": _expm1, "tanh": _tanh, "log": _log, "log1p": _log1p}
    angles = {"sin": lambda x: _sine(x, 0), "cos": lambda x: _sine(x, 1)}
    return table | angles if has_fma else table
