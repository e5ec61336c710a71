"""Small models and records for the tests of switches and events."""

import jax
import numpy as np

import bucy


def ode(drift, start, params=None, variance=0.0, **more):
    prior = bucy.Gaussian(np.atleast_1d(start), variance)
    return bucy.Model(drift, noise=0.1, prior=prior, params=params, **more)


def blank(t, **more):
    return bucy.Samples(np.asarray(t, float), np.full(len(t), np.nan), **more)


def path(model, t, key=None, **more):
    """The first state of one simulated run."""
    key = jax.random.key(0) if key is None else key
    return bucy.simulate(model, np.asarray(t, float), key=key, **more).x[:, 0]


def assert_matches(model, t, exact, **settings):
    """The likelihood and its derivatives are those of the closed form `exact(p, t)`."""
    t = np.asarray(t, float)
    y = exact(model.params, t) + 0.1 * np.random.default_rng(0).normal(size=t.size)
    flt, data = bucy.ExtendedFilter(model, **settings), bucy.Samples(t, y)
    own = lambda p: flt.with_params(p).log_likelihood(data)
    closed = lambda p: jax.scipy.stats.norm.logpdf(y, exact(p, t), 0.1).sum()
    found, expected = (jax.tree.leaves(jax.value_and_grad(f)(model.params)) for f in (own, closed))
    assert abs(found[0] - expected[0]) < 1e-5
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-4, atol=1e-6)


def assert_path_matches(model, t, exact, **settings):
    """The same for the sum of a simulated path."""
    t = np.asarray(t, float)
    own = lambda p: path(model.with_params(p), t, **settings).sum()
    found, expected = (
        jax.tree.leaves(jax.value_and_grad(f)(model.params))
        for f in (own, lambda p: exact(p, t).sum())
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)
