"""Elementary functions as plain arithmetic, so that they fill vector lanes.

Each takes a float64, reduces it to a short range, and sums a series there. The error is a few
units in the last place.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..graph.scalar import Scalar, where

_SHIFTER = 1.5 * 2.0**52
"""Adding this rounds a number to a whole one, which is left in the low bits."""
_MANTISSA = 2**52 - 1
_LOG_2 = (float.fromhex("0x1.62e42fee00000p-1"), 1.9082149292705877e-10)
"""The first part ends in zeros, so that its whole multiples are exact."""
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LARGEST_ANGLE = 2.0**40
"""Past this, the three parts above are too few digits, and the C library is called."""


def _economised(taylor: Sequence[float], low: float, high: float, count: int) -> list[float]:
    """Fewer coefficients that are as good on a range: Chebyshev's polynomials cancel the last."""
    terms = np.array(taylor)
    while len(terms) > count:
        ripple = Chebyshev.basis(len(terms) - 1, (low, high)).convert(kind=Polynomial).coef
        terms = (terms - terms[-1] / ripple[-1] * ripple)[:-1]
    return terms.tolist()


_EXP = _economised([1 / math.factorial(n) for n in range(2, 16)], -0.3466, 0.3466, 10)
_ARTANH = _economised([2 / n for n in range(3, 25, 2)], 0, 0.02944, 7)
_SINE = _economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 13)], 0, 2.6, 8)
"""The series past their leading terms: in the reduced argument for the first, else its square."""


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


def _exp_parts(x: Scalar, least: float) -> tuple[Scalar, Scalar]:
    """`h` and `p` such that `exp(max(x, least)) = 2 * h * (1 + p)`.

    `h` is a power of two, halved so that it overflows no sooner than the result.
    """
    x = x.apply("max", least).apply("min", 710.0)
    shifted = _fma(x, 1 / math.log(2), _SHIFTER + 1022)
    k = shifted - (_SHIFTER + 1022)
    r = _fma(k, -_LOG_2[1], _fma(k, -_LOG_2[0], x))
    return (shifted.bitcast("u8") << 52).bitcast("f8"), _fma(r * r, _series(r, _EXP), r)


def _exp(x: Scalar) -> Scalar:
    # `h` is zero for a result under 3.2e-308. XLA gives zero under 2.2e-308.
    half, p = _exp_parts(x, -708.4)
    return _fma(p, 2.0, 2.0) * half


def _expm1(x: Scalar) -> Scalar:
    half, p = _exp_parts(x, -50.0)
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
    tail = s * s * _series(s * s, _ARTANH)
    return _fma(k, _LOG_2[0], _fma(k, _LOG_2[1], _fma(s, tail - f, f)))


def _log_at_edges(value: Scalar, least: Scalar, total: Scalar) -> Scalar:
    """`value`, unless the least of the arguments or their total shows that one is not normal."""
    edge = where(least < 0, math.nan, total - math.inf)
    return where(least < np.finfo(np.float64).tiny, edge, where(total < math.inf, value, total))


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
    shifted = _fma(x, 1 / math.pi, quarter_turns / 2) + _SHIFTER
    r, k = x, _fma(shifted - _SHIFTER, 2.0, -quarter_turns)
    for part in _HALF_PI:
        r = _fma(k, -part, r)
    value = _fma(r * r * r, _series(r * r, _SINE), r)
    signed = (value.bitcast("u8") ^ (shifted.bitcast("u8") << 63)).bitcast("f8")
    return (abs(x) >= _LARGEST_ANGLE).apply("cos_if" if quarter_turns else "sin_if", x, signed)


def expansions(has_fma: bool) -> dict[str, Callable[[Scalar], Scalar]]:
    """The functions that are written out. Reducing an angle needs a fused multiply-add."""
    table = {"exp": _exp, "expm1": _expm1, "tanh": _tanh, "log": _log, "log1p": _log1p}
    angles = {"sin": lambda x: _sine(x, 0), "cos": lambda x: _sine(x, 1)}
    return table | angles if has_fma else table
