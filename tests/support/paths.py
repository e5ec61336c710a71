"""One scalar model that covers many equations, so that tests share its compiled code."""

import jax
import jax.numpy as jnp
import numpy as np

import bucy

_ZERO = dict.fromkeys("c0 c1 c2 c3 b0 b1 root bare wave sd start spread".split(), 0.0)


def _drift(t, x, u, p):
    return p["c0"] + x * (p["c1"] + x * (p["c2"] + x * p["c3"]))


def _diffusion(t, x, u, p):
    roots = p["root"] * jnp.sqrt(jnp.maximum(x, 0)) + jnp.sqrt(p["bare"] * x)
    return p["b0"] + p["b1"] * x + roots + jnp.sin(p["wave"] * t)


SCALAR = bucy.Model(
    _drift,
    _diffusion,
    noise=lambda t, x, u, p: p["sd"],
    prior=lambda p: bucy.Gaussian(p["start"], p["spread"] ** 2),
    params=_ZERO,
    states="x",
)


def keys(count=20_000, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def many(model, t, count=20_000, **options):
    return jax.vmap(lambda key: bucy.simulate(model, t, key=key, **options))(keys(count))


def assert_mean(values, expected):
    """Within four standard errors, along the first axis."""
    values = np.asarray(values, float)
    stderr = values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= 4 * stderr + 1e-12).all(), (
        f"{values.mean(axis=0)} ± {stderr}, not {expected}"
    )


def assert_moments(rows, mean, cov):
    centred = np.asarray(rows) - mean
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], cov)
