"""Two tanks in series that overflow: a fit, and its gradient against differences."""

import jax
import jax.numpy as jnp
import numpy as np
from measure import Figure

import bucy

jax.config.update("jax_enable_x64", True)

TRUTH = {"upper": 0.05, "lower": 0.045, "pump": 0.05}
FULL = 10.0


def drift(t, x, u, p):
    upper, lower = jnp.array([p["upper"], p["lower"]]) * jnp.sqrt(jnp.maximum(x, 0))
    return jnp.where(x < FULL, jnp.array([p["pump"] * u[0], upper]), 0) - jnp.array([upper, lower])


def fitted(diffusion):
    model = bucy.Model(
        drift,
        diffusion,
        sensor=lambda t, x, u, p: x[1],
        noise=0.05,
        prior=bucy.Gaussian([5.0, 5.0], diffusion),
        params={name: bucy.positive(value) for name, value in TRUTH.items()},
        inputs=["voltage"],
    )
    t = 4.0 * np.arange(1000)
    inputs = bucy.Inputs(t, 2.8 + 1.3 * np.sin(t / 130) + 0.9 * np.sin(t / 47 + 1))
    data = bucy.simulate(model, t, key=jax.random.key(0), inputs=inputs).data
    flt = bucy.ExtendedFilter(model)
    value = lambda params: flt.with_params(params).log_likelihood(data)
    slopes = jax.grad(value)(model.params)
    change = lambda name: value({name: TRUTH[name] + 1e-8}) - value({name: TRUTH[name] - 1e-8})
    error = max(abs(float(change(name) / 2e-8 / slopes[name]) - 1) for name in TRUTH)
    result = bucy.fit(flt.with_params({"upper": 0.06, "lower": 0.04, "pump": 0.045}), data)
    off = max(abs(float((result.params[k] - TRUTH[k]) / result.stderr[k])) for k in TRUTH)
    text = f"within {off:.1f} standard errors; the gradient differs by {error:.0e}"
    return Figure(
        f"diffusion {diffusion}", text, bool(result.converged) and off < 4 and error < 1e-3
    )


def tanks():
    yield from map(fitted, (0.0, 0.01))


PARTS = {"tanks": tanks}
