import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bucy.engine.tracing.polynomials.degree import NotPolynomial
from bucy.moments.polynomial import PolynomialRule
from bucy.moments.rule import TangentRule
from bucy.moments.sigma_points import CubatureRule

MEAN, COV = np.array([2.0, 3.0]), np.array([[0.5, 0.2], [0.2, 0.4]])
CHANGES = np.array([[-1.0, 1.0], [-2.0, 0.0]])
LANGEVIN = CHANGES @ np.diag([1.5 * 6.2, 3.0]) @ CHANGES.T


def rates(x, k):
    return jnp.stack([k * x[0] * x[1], x[1]])


def by_hand(x, k):
    return jnp.array(
        [
            [-jnp.sqrt(k * x[0] * x[1]), jnp.sqrt(x[1])],
            [-2 * jnp.sqrt(k * x[0] * x[1]), 0.0],
        ]
    )


def expect_square(rule, factor, mean=MEAN, cov=COV):
    return jax.jit(lambda k, *law: rule.expect_square(lambda x: factor(x, k), *law))(1.5, mean, cov)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (lambda x, k: k * x, 2.25 * np.array([4.5, 9.4])),
        (lambda x, k: jnp.outer(x, jnp.ones(1)), COV + np.outer(MEAN, MEAN)),
        (lambda x, k: jnp.sqrt(k) * jnp.sqrt(x), 1.5 * MEAN),
        (lambda x, k: x**0.5 / k, MEAN / 2.25),
        (lambda x, k: jnp.array([jnp.sqrt(x[0]) * jnp.sqrt(x[1]), k]), [6.2, 2.25]),
        (lambda x, k: x * jnp.sqrt(x), MEAN**3 + 3 * MEAN * np.diag(COV)),
        (lambda x, k: CHANGES * jnp.sqrt(rates(x, k))[None], LANGEVIN),
        (lambda x, k: (k / 1.5 * CHANGES) @ jnp.diag(jnp.sqrt(rates(x, k))), LANGEVIN),
        (by_hand, LANGEVIN),
    ],
)
def test_a_polynomial_square_is_exact(factor, expected):
    assert_allclose(expect_square(PolynomialRule(), factor), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "factor",
    [
        lambda x, k: 1 + jnp.sqrt(x),
        lambda x, k: jnp.sqrt(x)[:, None] * CHANGES,
        lambda x, k: jnp.sqrt(1 + jnp.sqrt(x)),
        lambda x, k: jnp.sin(jnp.sqrt(x)),
    ],
)
def test_roots_that_survive_squaring_are_kept(factor):
    with pytest.raises(NotPolynomial, match="sqrt"):
        expect_square(PolynomialRule(), factor)
    value = np.asarray(factor(MEAN, 1.5))
    expected = value**2 if value.ndim == 1 else value @ value.T
    assert_allclose(expect_square(TangentRule(), factor), expected)


@pytest.mark.parametrize("rule", [PolynomialRule(), TangentRule(), CubatureRule()])
def test_the_gradient_is_finite_where_a_root_is_zero(rule):
    total = lambda mean, k: rule.expect_square(lambda x: by_hand(x, k), mean, 0 * COV).trace()
    by_mean, by_rate = jax.jit(jax.grad(total, (0, 1)))(np.array([2.0, 0.0]), 1.5)
    assert_allclose([*by_mean, by_rate], [0, 5 * 1.5 * 2 + 1, 0])


def test_a_negative_radicand_adds_no_variance():
    mean = np.array([-2.0, 3.0])
    assert_allclose(expect_square(PolynomialRule(), lambda x, k: jnp.sqrt(x), mean), [0, 3])
    assert_allclose(expect_square(PolynomialRule(), by_hand, mean), [[3, 0], [0, 0]])
