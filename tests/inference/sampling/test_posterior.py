import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from support.decay import T, curve, maximise, record

import bucy

PARAMS = {"a": bucy.bounded(1.5, 1, 4), "k": bucy.positive(0.5), "c": 0.3}
PRIORS = {"a": lambda a: -a, "k": bucy.LogNormal(0.0, 0.05), "c": bucy.Normal(0.1, 0.02)}
FILTER = curve(lambda t, p: p["a"] * jnp.exp(-p["k"] * t) + p["c"], PARAMS)


def log_likelihood(a, k, c):
    return scipy.stats.norm.logpdf(np.asarray(record().y)[:, 0], a * np.exp(-k * T) + c, 0.1).sum()


def log_prior(a, k, c):
    return -a + scipy.stats.lognorm.logpdf(k, 0.05) + scipy.stats.norm.logpdf(c, 0.1, 0.02)


def test_the_mode_of_the_posterior_is_on_the_natural_scale():
    result = bucy.fit(FILTER, record(), priors=PRIORS)
    best = maximise(lambda *v: log_likelihood(*v) + log_prior(*v), [2, 1, 0.1])
    np.testing.assert_allclose(result.estimates, best, rtol=1e-6)
    assert result.log_likelihood == pytest.approx(log_likelihood(*result.estimates))
    assert result.log_prior == pytest.approx(log_prior(*result.estimates))


def test_the_density_has_its_jacobian():
    density = bucy.log_density(FILTER, record(), PRIORS)
    start = density.params(density.start)
    assert {name: float(v) for name, v in start.items()} == pytest.approx(
        {"a": 1.5, "k": 0.5, "c": 0.3}
    )
    draws = dict(zip("akc", np.random.default_rng(0).normal(size=(3, 5)), strict=True))
    share = scipy.special.expit(draws["a"])
    values = np.array([1 + 3 * share, np.exp(draws["k"]), draws["c"]])
    jacobian = np.log(3 * share * (1 - share)) + draws["k"]
    expected = [log_likelihood(*v) + log_prior(*v) for v in values.T] + jacobian
    np.testing.assert_allclose(jax.jit(jax.vmap(density))(draws), expected, rtol=1e-10)
    np.testing.assert_allclose(list(density.params(draws).values()), values)
    with pytest.raises(bucy.OptionError, match="shapes"):
        density(draws)


def test_a_prior_needs_a_positive_spread():
    with pytest.raises(bucy.ModelError, match="must be positive"):
        bucy.Normal(0.0, 0.0)
