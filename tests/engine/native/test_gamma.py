"""The gamma functions run on the kernel, with their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from support.kernel import gradient_on_kernel, on_kernel

import bucy


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_polygamma_against_scipy(dtype):
    random = np.random.default_rng(0)
    x = np.concatenate([10 ** random.uniform(-4, 5, 200), random.uniform(-30, 30, 200)])
    x, orders = x.astype(dtype), (0, 1, 2, 3, 5)
    found = on_kernel(lambda x: [special.polygamma(order, x) for order in orders], x)
    tolerance = 1e-12 if dtype == np.float64 else 2e-7
    for order, values in zip(orders, found, strict=True):
        expected = scipy.special.polygamma(order, x.astype(float))
        assert_allclose(values, expected, tolerance, 1e-14 * (order == 0), err_msg=str(order))


def test_poles_and_infinities_are_jax_s():
    x = np.array([0.0, -0.0, -1, -2, -1e300, 1e-300, 1e300, np.inf, np.nan])
    # Versions of JAX disagree on whether digamma is NaN or infinite at zero.
    digamma = lambda x: jnp.where(x == 0, jnp.isfinite(special.digamma(x)), special.digamma(x))
    function = lambda x: [special.gammaln(x), digamma(x), special.gamma(x)]
    assert_allclose(on_kernel(function, x), jax.jit(function)(x), 1e-12)


@pytest.mark.slow
def test_the_family_and_its_gradient():
    def family(x):
        a, b = x
        return jnp.stack(
            [
                *(f(a) for f in (special.gammaln, special.digamma, special.gamma)),
                *(f(a, b) for f in (special.betaln, special.beta, special.poch)),
                *(special.gamma(-a), special.factorial(b), special.multigammaln(a + 2, 3)),
                *(stats.gamma.pdf(b, a), stats.t.logpdf(a, b), stats.poisson.logpmf(3, a)),
                stats.nbinom.logpmf(4, a, 1 / (1 + b)),
                jax.grad(special.digamma)(b),
            ]
        )

    rows = np.array([[0.3, 1.7], [2.5, 0.1], [11.2, 9.4], [4.6, 12.0]])
    assert_allclose(on_kernel(family, rows), jax.jit(jax.vmap(family))(rows), 1e-11)
    total = lambda x: jnp.log(jnp.abs(family(x))).sum()
    assert_allclose(gradient_on_kernel(total, rows), jax.jit(jax.vmap(jax.grad(total)))(rows), 1e-9)


def test_a_likelihood_s_gradient_through_gammaln_of_a_parameter():
    drift = lambda t, x, u, p: -special.gammaln(p["k"]) * x
    model = bucy.Model(drift, 0.3, None, 1.0, bucy.Gaussian(1.0, 0.5), t0=0.0, params={"k": 3.0})
    flt = bucy.KalmanFilter(model, dt=0.05, backend="native")
    score = lambda k: flt.with_params({"k": k}).log_likelihood(bucy.Samples([1.0], [3.0]))

    def exact(k):
        rate = scipy.special.gammaln(k)
        variance = 0.5 * np.exp(-2 * rate) - 0.09 * np.expm1(-2 * rate) / (2 * rate) + 1
        return scipy.stats.norm.logpdf(3, np.exp(-rate), np.sqrt(variance))

    slope = (exact(3.0001) - exact(2.9999)) / 2e-4
    assert_allclose(jax.value_and_grad(score)(3.0), [exact(3.0), slope], 1e-6)
