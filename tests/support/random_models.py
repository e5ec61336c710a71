"""Seeded random filtering problems, on which the two back ends are compared."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import bucy

POLYNOMIALS = [lambda z: z, lambda z: -0.3 * z * z[::-1], lambda z: -0.2 * z**3]
SMOOTH = [
    jnp.sin,
    jnp.tanh,
    jnp.arctan,
    jax.nn.softplus,
    jax.nn.sigmoid,
    jax.nn.softmax,
    jax.scipy.special.erf,
    lambda z: jnp.exp(-z * z),
    lambda z: z / (1 + z @ z),
    lambda z: (1 + z * z) ** 0.3,
    lambda z: jnp.log1p(z * z),
    lambda z: jnp.where(z > 0, z * z / (1 + z * z), 0),
]
KINDS = [bucy.ExtendedFilter, bucy.PolynomialFilter, bucy.CubatureFilter, bucy.UnscentedFilter]
STEPS = [
    {"solver": diffrax.Heun(), "dt": 0.05},
    {"solver": diffrax.Bosh3(), "rtol": 1e-5},
    {"solver": diffrax.Euler(), "dt": 0.03},
    {"solver": diffrax.Tsit5()},
    {"solver": diffrax.Ralston(), "dt": 0.07},
]


def random_problem(seed):
    """A filter and a record. Successive seeds go through the filters, solvers and kinds of data."""
    rng = np.random.default_rng(seed)
    kind, n, m = KINDS[seed % 4], rng.integers(1, 4), rng.integers(1, 4)
    pool = POLYNOMIALS if kind is bucy.PolynomialFilter else SMOOTH
    f, g, h = (pool[i] for i in rng.integers(len(pool), size=3))
    mask, mixing = rng.random((n, n)) < 0.7, rng.normal(size=(m, m)) * 0.3 + np.eye(m)
    model = bucy.Model(
        lambda t, x, u, p: f(p["A"] * mask @ x) - p["k"] * x + u[0] * jnp.cos(t),
        lambda t, x, u, p: p["q"] * (1 + 0.2 * g(x)),
        lambda t, x, u, p: h(p["C"] @ x),
        lambda t, x, u, p: p["r"] * (mixing if seed % 2 else 1),
        lambda p: bucy.Gaussian(p["start"], 0.1 * (seed % 3)),
        params={
            "A": 0.4 * rng.normal(size=(n, n)),
            "C": rng.normal(size=(m, n)),
            "start": 0.5 * rng.normal(size=n),
            "k": 1.5,
            "q": 0.3,
            "r": 0.6,
        },
        inputs=["u"],
    )
    t = np.cumsum(rng.uniform(0.05, 0.3, 12))
    y = np.where(rng.random((12, m)) < 0.2, np.nan, 0.5 * rng.normal(size=(12, m)))
    knots = np.sort([0, *rng.uniform(0, t[-1], 3)])
    inputs = bucy.Inputs(knots, rng.normal(size=4), str(rng.choice(["hold", "linear"])))
    is_continuous = seed % 3 == 2
    data = bucy.Increments(t, 0.2 * y[1:], inputs) if is_continuous else bucy.Samples(t, y, inputs)
    return kind(model, throw=False, **STEPS[seed % 5]), data


def assert_same(found, expected, rtol=1e-9):
    """Leaf by leaf, to a share of the leaf's largest entry. NaN and infinities must match too."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, rtol=rtol, atol=rtol * np.abs(b[np.isfinite(b)]).max(initial=0))


def on_both(function, flt):
    """`function` of the filter on the kernel, and of the same filter on XLA."""
    return [function(flt.replace(backend=backend)) for backend in ("native", "xla")]
