"""A decay with no state noise, whose fits are least squares that SciPy can check."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import bucy

T = np.linspace(0.0, 3.0, 25)
BACKENDS = ["native", pytest.param("xla", marks=pytest.mark.slow)]


def _drift(t, x, u, p):
    return -p["k"] * x


def _noise(t, x, u, p):
    return p["sd"]


def _prior(p):
    return bucy.Gaussian(p["x0"], 0.0)


def decay(**settings):
    params = {"k": bucy.positive(0.5), "x0": 1.0, "sd": bucy.positive(0.3)}
    model = bucy.Model(_drift, noise=_noise, prior=_prior, params=params, t0=0.0)
    return bucy.ExtendedFilter(model, **settings)


def record(seed=0, t=T, k=1.2, x0=2.0, sd=0.05):
    noise = np.random.default_rng(seed).standard_normal(len(t))
    return bucy.Samples(t, x0 * np.exp(-k * np.asarray(t)) + sd * noise)


@functools.cache
def fitted():
    return bucy.fit(decay(), record())


def log_likelihood(data, k, x0, sd):
    t, y = np.asarray(data.t, float), np.asarray(data.y, float)[:, 0]
    return scipy.stats.norm.logpdf(y, x0 * np.exp(-k * t), sd).sum()


def least_squares(formula, start, y, sd):
    """SciPy's estimates, and their standard errors from the Jacobian."""
    found = scipy.optimize.least_squares(
        lambda v: (formula(*v) - y) / sd, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14
    )
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def maximise(function, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}
    return scipy.optimize.minimize(
        lambda v: -function(*v), start, method="Nelder-Mead", options=options
    ).x


def curve(formula, params, noise=0.1, *, is_ode=True, backend="auto"):
    """A filter whose sensor reads `formula(t, p)`. It is a regression, and compiles quickly.

    Unless it `is_ode`, its start has a negligible variance, so that it is fitted by L-BFGS.
    """
    import diffrax

    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.zeros_like(x),
        sensor=lambda t, x, u, p: x + formula(t, p),
        noise=noise,
        prior=bucy.Gaussian(0.0, 0.0 if is_ode else 1e-30),
        params=params,
    )
    return bucy.ExtendedFilter(model, solver=diffrax.Euler(), dt=1e6, backend=backend)
