import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bucy.common import random as draws
from bucy.common.random import Draws, key_words
from bucy.solvers.platen import noise_increment


def test_normals_are_normal_and_streams_are_independent():
    words = key_words(jax.random.key(3))
    first, second = (np.asarray(Draws(words, stream, 0).normals(100_000)) for stream in (0, 1))
    assert stats.kstest(first, "norm").pvalue > 0.01
    halves = first.reshape(2, -1)
    for a, b in ((first, second), halves, halves**2, (first[1:], first[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))


def test_the_extreme_bits_stay_inside_the_unit_interval(float32):
    ends = draws._unit(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert ends.dtype == np.float32 and 0 < ends[0] and ends[1] < 1


def test_the_noise_increment_has_weak_order_two_when_noises_do_not_commute():
    """Expectations are by quadrature, so no sampling error hides the order."""
    a = np.array([[[0.3, 1.0], [0.0, -0.2]], [[0.1, 0.0], [0.8, 0.5]]])
    x = np.array([1.0, -0.5])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.array(list(itertools.product(nodes, nodes, (-1, 1), (-1, 1))))
    weights = np.repeat(np.outer(weights, weights), 4) / (4 * weights.sum() ** 2)

    @jax.jit
    def moved(h):
        return x + jax.vmap(lambda w: noise_increment(lambda x: (a @ x).T, x, h, w[:2], w[2:]))(
            grid
        )

    def error(h):
        from scipy.linalg import expm

        exact = expm(h * sum(np.kron(each, each) for each in a)) @ np.kron(x, x)
        after = np.asarray(moved(h))
        np.testing.assert_allclose(weights @ after, x, atol=1e-14)
        return np.abs(((after.T * weights) @ after).ravel() - exact).max()

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.05)
