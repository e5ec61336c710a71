"""Where two times coincide, the derivative in them is that of drawing them apart."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.filters import slow
from support.switching import three_modes

import bucy
from bucy.common.arrays import replace_fields

T, APART = np.array([0.0, 0.2, 0.2, 0.5]), np.array([1.0, 1.5, 3.0, 2.0])
Y = np.array([[0.3, 0.1], [0.5, -0.2], [0.1, 0.4], [-0.4, 0.2]])
TELEGRAPH = bucy.catalog.telegraph(0.3, 0.4, 2.0)
KNOWN_MODE = three_modes(initial=(1, 0, 0))
EVEN, TIGHT = {"solver": diffrax.Heun(), "dt": 0.11}, {"rtol": 1e-11}


def chain(initial):
    level, rates = lambda t, x, u, p: x[1], {("a", "b"): 1.0, ("b", "a"): 2.0}
    return bucy.MarkovChain(("a", "b"), level, 0.5, rates=rates, initial=initial)


def benes(variance):
    return bucy.catalog.benes(prior=bucy.Gaussian(0.2, variance))


CASES = [
    pytest.param(bucy.WonhamFilter, chain((1.0, 0.0)), {}, id="Wonham, known mode"),
    pytest.param(bucy.IMMFilter, TELEGRAPH, TIGHT, id="IMM"),
    pytest.param(bucy.SwitchingMomentFilter, TELEGRAPH, EVEN, id="moments, even"),
    slow(bucy.IMMFilter, KNOWN_MODE, EVEN, id="IMM, known mode"),
    slow(bucy.SwitchingMomentFilter, KNOWN_MODE, TIGHT, id="moments, known mode"),
    slow(bucy.EquivalentKalmanFilter, TELEGRAPH, EVEN, id="equivalent"),
    slow(bucy.BenesFilter, benes(0.0), TIGHT, id="Benes"),
    slow(bucy.GridFilter, benes(0.3), {"bounds": (-6, 6), "points": 81, "dt": 0.0015}, id="grid"),
]


@pytest.mark.parametrize(("kind", "model", "settings"), CASES)
def test_against_a_one_sided_difference(kind, model, settings):
    flt = kind(replace_fields(model, t0=jnp.zeros(())), **settings)
    y = Y[:, : flt.model.sizes(0)[1]]
    score = lambda s: flt.log_likelihood(bucy.Samples(T + s * APART, y))
    both, h = jax.jit(jax.value_and_grad(score)), 1e-5
    value, slope = both(0.0)
    np.testing.assert_allclose(value, score(0.0), rtol=1e-12)
    expected = (4 * both(h)[0] - both(2 * h)[0] - 3 * value) / (2 * h)
    np.testing.assert_allclose(slope, expected, rtol=1e-4)


def test_a_subclass_with_its_own_step_is_given_no_empty_one():
    class Dividing(bucy.WonhamFilter):
        def propagate(self, belief, step):
            logs, ratio = super().propagate(belief, step)
            return logs + 1 - step.length / step.length, ratio

    score = lambda kind, s: kind(chain((0.3, 0.7))).log_likelihood(bucy.Samples(s * T, Y[:, 0]))
    slope = jax.grad(score, 1)
    np.testing.assert_allclose(slope(Dividing, 1.0), slope(bucy.WonhamFilter, 1.0), rtol=1e-10)
