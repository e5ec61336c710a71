import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.quadrature import gauss_hermite, regression

from bucy.moments.polynomial import PolynomialRule

RULE = PolynomialRule()
MEAN = np.array([0.4, -0.7, 0.9])
FACTOR = np.array([[0.6, 0.0, 0.0], [0.2, 0.5, 0.0], [-0.3, 0.1, 0.4]])
MATRIX = np.array([[1.0, 0.0, -2.0], [0.5, 3.0, 0.0], [0.0, 1.0, 1.0]])


def statistics(function, mean, cov):
    value, slope = RULE.linearize(function, mean, cov)
    residual = RULE.residual(function, mean, cov)
    residual = jnp.zeros((value.size,) * 2) if residual is None else residual
    return RULE.expect(function, mean, cov), value, slope @ cov, residual


def assert_exact(function, mean, factors, order):
    """`function` also takes a parameter, which is traced."""
    run = jax.jit(lambda mean, cov, k: statistics(lambda x: function(x, k), mean, cov))
    at_points = jax.jit(jax.vmap(function, (0, None)))
    for factor in factors:
        cov = factor @ factor.T
        points, weights = gauss_hermite(mean, factor, order)
        expected = regression(np.asarray(at_points(points, 1.3)), points, weights, mean, cov)
        for found, wanted in zip(run(mean, cov, 1.3), (expected[0], *expected), strict=True):
            assert_allclose(found, wanted, rtol=1e-9, atol=1e-11 * (1 + abs(wanted).max()))


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4, 5, 8])
def test_a_dense_polynomial_equals_gauss_hermite(degree):
    coefficients = np.random.default_rng(degree).normal(size=(degree + 1, 3, 3))

    def dense(x, k):
        value = k * coefficients[0, 0]
        for matrix in coefficients[1:]:
            value = value * (matrix @ x) + matrix[0]
        return value

    assert_exact(dense, MEAN, [FACTOR, FACTOR * [1, 0, 0], 0 * FACTOR], degree + 1)


@jax.custom_vjp
def reverse_only(x):
    return x * x


reverse_only.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))

IDIOMS = {
    "float exponents": lambda x, k: x ** jnp.array([0.0, 2.0, 1.0]) / k,
    "mass action": lambda x, k: k * jnp.prod(x[None] ** np.array([[2, 2, 0], [0, 1, 1]]), axis=1),
    "scatter": lambda x, k: (x.at[jnp.array([0, 0])].add(x[1:] ** 2).at[1].set(k)) ** 2,
    "gather": lambda x, k: (x * x)[jnp.array([2, 0])] ** 2 + (x**2)[k.astype(int)],
    "matrices": lambda x, k: (jnp.outer(x, x).T @ MATRIX @ jnp.diag(x**2)).sum(0),
    "batched product": lambda x, k: jnp.einsum("ij,ij->j", *(jnp.outer(x, MATRIX @ x),) * 2),
    "movement": lambda x, k: jnp.pad(jnp.roll(jnp.tile(x, 2), 1), 1)[1::2] ** 4,
    "split": lambda x, k: jnp.concatenate(jnp.split(x**2, [1])[::-1]) * jnp.stack([*x]) ** 2,
    "cumulative": lambda x, k: jnp.cumprod(x) * jnp.cumsum(x)[::-1],
    "polyval": lambda x, k: jnp.polyval(jnp.array([1.0, k, 0.0, 2.0, -1.0]), x),
    "scan": lambda x, k: jax.lax.scan(lambda c, a: (c * a + k, c), x[0] ** 2, x, reverse=True)[1],
    "counter": lambda x, k: jax.lax.fori_loop(0, 3, lambda i, y: y * x[i] + i, x),
    "cond": lambda x, k: jax.lax.cond(k > 1, lambda: x**4, lambda: x + 1),
    "where": lambda x, k: jnp.where(k * jnp.arange(3.0) > 1, x**4, k),
    "solve": lambda x, k: jnp.linalg.solve(k * MATRIX, x**4),
    "convolve": lambda x, k: jnp.convolve(x**2, x**2 + k),
    "custom_vjp": lambda x, k: reverse_only(x),
    "checkpoint": lambda x, k: jax.checkpoint(jnp.square)(x) ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IDIOMS)
def test_an_idiom_equals_gauss_hermite(name):
    with jax.numpy_rank_promotion("raise"):
        assert_exact(IDIOMS[name], MEAN, [FACTOR], 5)


def test_the_highest_degree():
    moment = jax.jit(lambda mean, cov: RULE.expect(lambda x: x**24, mean, cov))
    assert_allclose(moment(np.zeros(1), np.eye(1)), math.prod(range(1, 24, 2)), rtol=1e-13)


@pytest.mark.parametrize(
    ("power", "by_mean", "by_variance"),
    [(2.0, 0.0, 1.0), (3.0, 0.0, 0.0), (4, 0.0, 0.0), (1.0, 1.0, 0.0)],
)
def test_gradients_at_a_zero_mean_and_covariance(power, by_mean, by_variance):
    total = lambda mean, cov: RULE.linearize(lambda x: x**power, mean, cov).value.sum()
    found = jax.jit(jax.grad(total, (0, 1)))(np.zeros(1), np.zeros((1, 1)))
    assert (found[0].item(), found[1].item()) == (by_mean, by_variance)


def test_gradient_at_a_singular_covariance():
    # E[x0^2 x1^2] = 1 + 6 s^2 + 3 s^4 if x0 = x1 = 1 + s z.
    quartic = lambda x: x.prod() ** 2
    moment = lambda s: RULE.expect(quartic, jnp.ones(2), s**2 * jnp.ones((2, 2)))
    assert_allclose(jax.jit(jax.value_and_grad(moment))(1.0), (10.0, 24.0))


def test_a_small_residual_keeps_its_digits():
    residual = jax.jit(lambda mean, cov: RULE.residual(lambda x: x**3 + 1e9 * x, mean, cov))
    mean, variance = 1e4, 1e-12
    expected = 18 * mean**2 * variance**2 + 6 * variance**3
    assert_allclose(residual(np.full(1, mean), np.full((1, 1), variance)), expected, rtol=1e-12)


def test_an_affine_function_has_no_residual():
    assert RULE.residual(lambda x: MATRIX @ x + 1, MEAN, FACTOR @ FACTOR.T) is None


def test_float32(float32):
    run = jax.jit(lambda mean, cov: statistics(lambda x: x**4.0, mean, cov))
    with jax.numpy_dtype_promotion("strict"):
        results = run(jnp.zeros(1), jnp.eye(1))
    assert {result.dtype for result in results} == {np.dtype("float32")}
    assert_allclose([result.item() for result in results], [3, 3, 0, 96])
