"""The derivatives of the logarithm of the gamma function, as plain arithmetic.

With s = m + 1, the m-th derivative of the digamma function is (-1)^s m! zeta(s, x), and

    zeta(s, x) = sum_{k < N} (x + k)^-s + z^-m / m + z^-s / 2
                 + sum_j B_2j / (2j)! s (s + 1) ... (s + 2j - 2) z^(-m - 2j),    z = x + N,

by the Euler-Maclaurin formula. For m = 0, -log(z) takes the place of z^-m / m. A negative x is
reflected: psi(x) = psi(1 - x) - pi cot(pi x). See Abramowitz and Stegun, Handbook of Mathematical
Functions (1964), sections 6.3 and 6.4.
"""

import math
from collections.abc import Sequence

from numpy.polynomial import Polynomial

from ..graph.arithmetic import whole_power
from ..graph.scalar import Scalar, where

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""Those of even index, from the second."""


def polygamma(x: Scalar, order: int) -> Scalar:
    """Of a float64. At a pole it is infinite if both sides agree, and otherwise NaN."""
    is_negative, fraction = x < 0, x - x.apply("rint")
    value = _of_positive(where(is_negative, 1 - x, x), order)
    reflected = (-1) ** order * value - _cotangent_derivative(fraction, order)
    pole = (x <= 0) & fraction.equals(0)
    return where(pole, math.inf if order % 2 else math.nan, where(is_negative, reflected, value))


def _of_positive(x: Scalar, order: int) -> Scalar:
    shift = 10 + order
    inverse = 1 / (x + shift)
    leading = whole_power(inverse, order)
    coefficients = [
        number / math.factorial(2 * j) * math.perm(order + 2 * j - 1, 2 * j - 1)
        for j, number in enumerate(_BERNOULLI, 1)
    ]
    total = leading * inverse * (0.5 + inverse * _horner(inverse * inverse, coefficients))
    for k in reversed(range(shift)):
        total = total + whole_power(1 / (x + k), order + 1)
    total = total + leading / order if order else total - (x + shift).apply("log")
    return total * float((-1) ** (order + 1) * math.factorial(order))


def _cotangent_derivative(x: Scalar, order: int) -> Scalar:
    """Of `pi cot(pi x)`. Each derivative is a polynomial in the cotangent."""
    polynomial = Polynomial([0, math.pi])
    for _ in range(order):
        polynomial = polynomial.deriv() * Polynomial([-math.pi, 0, -math.pi])
    cosine = (math.pi * (0.5 - abs(x))).apply("sin")
    return _horner(cosine / (math.pi * x).apply("sin"), polynomial.coef.tolist())


def _horner(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
