"""Five stiff problems at default settings, against SciPy's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import stiff
from support.filters import slow

import bucy


def likelihood(name, flt):
    """As a function of the logarithms of the constants that the reference varies, and those."""
    free, data = stiff.reference(name)["free"], stiff.record(name)
    at = lambda logs: flt.with_params(dict(zip(free, jnp.exp(logs), strict=True)))
    logs = np.log([stiff.constants(name)[key] for key in free])
    return lambda logs: at(logs).log_likelihood(data), logs


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("robertson", "native"),
        ("pollu", "native"),
        *(slow(name, "native") for name in ("hires", "radical", "terpolymer")),
        *(slow(name, "xla") for name in ("robertson", "pollu")),
    ],
)
def test_the_value_and_the_gradient_in_a_batch(name, backend):
    score, logs = likelihood(name, bucy.ExtendedFilter(stiff.model(name), backend=backend))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(np.stack([logs + 0.5, logs]))
    reference = stiff.reference(name)
    assert_allclose(values[1], reference["log_likelihood"], atol=1e-4, rtol=0)
    assert_allclose(gradients[1], reference["gradient_in_logs"], rtol=5e-4)
    assert -np.inf < values[0] < values[1]


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("robertson", "auto"),
        slow("robertson", "xla"),
        *(slow(name, "auto") for name in ("hires", "radical", "terpolymer", "pollu")),
    ],
)
def test_the_value_with_state_noise(name, backend):
    estimate = bucy.ExtendedFilter(stiff.model(name, noisy=True), backend=backend)(
        stiff.record(name)
    )
    expected = stiff.reference(name)["noisy_log_likelihood"]
    assert_allclose(estimate.log_likelihood, expected, atol=1e-4, rtol=0)
    assert estimate.backend == backend.replace("auto", "native")


@pytest.mark.parametrize("kind", [bucy.ExtendedFilter, bucy.PolynomialFilter])
@pytest.mark.slow
def test_the_gradient_with_state_noise(kind):
    flt = kind(stiff.model("robertson", noisy=True))
    score, logs = likelihood("robertson", flt)
    exact = jax.jit(likelihood("robertson", flt.replace(solver=bucy.Rosenbrock(), rtol=1e-10))[0])
    slopes = [(exact(logs + h) - exact(logs - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(jax.grad(score)(logs), slopes, rtol=1e-3)
