"""The Gaussian filters and the back ends as test parameters, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import bucy

KINDS = [
    bucy.KalmanFilter,
    bucy.PolynomialFilter,
    bucy.ExtendedFilter,
    bucy.CubatureFilter,
    bucy.UnscentedFilter,
]
NONLINEAR = KINDS[1:]

xla_is_slow = pytest.mark.parametrize(
    "backend", ["native", pytest.param("xla", marks=pytest.mark.slow)]
)


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def each_filter(kinds=KINDS, quick=("native", "xla")):
    """Every filter on both back ends. Each is a compilation, so only some are quick tests."""
    cases = [
        (pytest.param if kind is bucy.PolynomialFilter and backend in quick else slow)(
            kind, backend, id=f"{kind.__name__}-{backend}"
        )
        for kind in kinds
        for backend in ("native", "xla")
    ]
    return pytest.mark.parametrize(("kind", "backend"), cases)


def ode(drift, start, **arguments):
    """A model that starts from a known state at the time 0."""
    arguments = {"noise": 1.0, "t0": 0.0} | arguments
    return bucy.Model(drift, prior=bucy.Gaussian(start, 0.0), **arguments)


def for_a_solver(drift):
    """The same drift, written to depend on time so that a linear one has no exact transition."""
    return lambda t, x, u, p: drift(t, x, u, p) + 0 * t


def unobserved(t, channels=1, inputs=None):
    return bucy.Samples(t, np.full((len(t), channels), np.nan), inputs)


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def differences(function, point, step=1e-5):
    """Central differences in each entry of a pytree, along the last axis."""
    vector, restore = ravel_pytree(jax.tree.map(jnp.asarray, point))
    at = lambda shift: np.asarray(function(restore(vector + shift)))
    return np.stack([(at(e) - at(-e)) / (2 * step) for e in step * np.eye(vector.size)], axis=-1)
