import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.quadrature import regression

from bucy.errors import OptionError
from bucy.moments.ldl import ldl
from bucy.moments.sigma_points import CubatureRule, UnscentedRule

MEAN = np.array([0.4, -0.7, 0.9])
FACTOR = np.array([[0.6, 0.0, 0.0], [0.2, 0.5, 0.0], [-0.3, 0.1, 0.4]])


def curved(x, xp=jnp):
    return xp.stack([xp.sin(x[0] * x[1]), xp.exp(x[2]) + x[0] ** 3])


@pytest.mark.parametrize(
    ("rule", "alpha", "beta", "kappa"),
    [
        (CubatureRule(), 1, 0, 0),
        (UnscentedRule(), 1, 2, 0),
        (UnscentedRule(0.5, 1.5, 1), 0.5, 1.5, 1),
    ],
)
def test_equals_the_textbook_transform(rule, alpha, beta, kappa):
    run = jax.jit(
        lambda *law: [use(curved, *law) for use in (rule.expect, rule.linearize, rule.residual)]
    )
    reach = alpha**2 * (3 + kappa)
    weights = np.array([1 - 3 / reach, *[0.5 / reach] * 6])
    cov_weights = weights + (1 - alpha**2 + beta) * np.eye(7)[0]
    for factor in (FACTOR, FACTOR * [1, 0, 1], 0 * FACTOR):
        cov = factor @ factor.T
        points = MEAN + np.sqrt(reach) * np.concatenate([np.zeros((1, 3)), factor.T, -factor.T])
        expected = regression(curved(points.T, np).T, points, weights, MEAN, cov, cov_weights)
        value, fit, residual = run(MEAN, cov)
        found = (value, fit.value, fit.slope @ cov, residual)
        for ours, theirs in zip(found, (expected[0], *expected), strict=True):
            assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_gradients_are_exact_for_a_disguised_affine_function(spread):
    def variance(s):
        cov = s * jnp.ones((2, 2))
        function = lambda x: jnp.log(jnp.exp(x[:1] + 2 * x[1:]))
        value, slope = CubatureRule().linearize(function, jnp.ones(2), cov)
        residual = CubatureRule().residual(function, jnp.ones(2), cov)
        return (value + slope @ cov @ slope.T + residual).sum()

    assert_allclose(jax.jit(jax.value_and_grad(variance))(spread), (3 + 9 * spread, 9))


def test_ldl_of_a_singular_covariance_in_any_units():
    units = np.array([1e-9, 1.0, 1e9])
    factor = units[:, None] * FACTOR * [1, 0, 1]
    lower, pivots = map(np.asarray, jax.jit(ldl)(factor @ factor.T))
    assert pivots[1] == 0
    assert_allclose(lower * pivots @ lower.T, factor @ factor.T, rtol=1e-13)


@pytest.mark.parametrize("options", [{"alpha": 0}, {"beta": np.nan}, {"kappa": "1"}, {"kappa": -3}])
def test_bad_options_are_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        UnscentedRule(**options).expect(curved, MEAN, np.eye(3))
