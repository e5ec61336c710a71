"""The exact transition, against SciPy's exponential and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from bucy.moments.transition import LinearSystem, transition

compiled = jax.jit(transition)


def system_of(matrix, forcing=None, noise=None):
    n = len(matrix)
    parts = matrix, np.ones((n, 1)) if forcing is None else forcing
    return LinearSystem(*map(jnp.asarray, (*parts, np.eye(n) if noise is None else noise)))


@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_van_loan(seed):
    rng = np.random.default_rng(seed)
    matrix, forcing, factor = (rng.normal(size=(3, k)) for k in (3, 1, 2))
    matrix[:, 0] *= seed % 2
    noise, span = factor @ factor.T, rng.uniform(0.01, 3)
    found = compiled(system_of(matrix, forcing, noise), span)
    blocks = expm(span * np.block([[-matrix, noise], [0 * matrix, matrix.T]]))
    forced = expm(span * np.block([[matrix, forcing, 0 * forcing], [np.eye(2, 5, 4) / span]]))
    np.testing.assert_allclose(found.matrix, forced[:3, :3], rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(found.held[:, 0], forced[:3, 3], rtol=1e-11)
    np.testing.assert_allclose(found.ramp[:, 0], forced[:3, 4], rtol=1e-11)
    np.testing.assert_allclose(found.noise, blocks[3:, 3:].T @ blocks[:3, 3:], rtol=1e-9)


def test_a_slow_state_keeps_its_digits_beside_a_fast_one_and_when_it_has_decayed():
    matrix = np.array([[-1e12, 0, 0], [1e12, -1e-3, 0], [0, 0, -2.0]])
    found = compiled(system_of(matrix), 100.0).matrix
    np.testing.assert_allclose(found[1, :2], np.exp(-0.1), rtol=1e-13)
    np.testing.assert_allclose(found[2, 2], np.exp(-200), rtol=1e-12)


def test_the_units_of_the_states_do_not_matter():
    matrix, units = np.array([[-1, 2, 0], [-2, -1, 1], [0.5, 0, -3]]), np.array([1e-9, 1, 1e9])
    system = system_of(units[:, None] * matrix / units, noise=np.diag(units**2))
    found = compiled(system, 1e15).noise / np.outer(units, units)
    np.testing.assert_allclose(found, solve_continuous_lyapunov(matrix, -np.eye(3)), rtol=1e-12)


def test_derivatives_are_right_in_a_batch_of_spans():
    spans, rate = np.array([0, 1e-3, 1, 300, 1e9]), 0.7
    each = lambda rate, span: transition(system_of(-rate * jnp.ones((1, 1))), span).noise[0, 0]
    exact = lambda rate, span: -jnp.expm1(-2 * rate * span) / (2 * rate)
    slopes = lambda f: jax.jit(jax.vmap(jax.grad(f, (0, 1)), (None, 0)))(rate, spans)
    np.testing.assert_allclose(slopes(each), slopes(exact), rtol=1e-9, atol=1e-15)
