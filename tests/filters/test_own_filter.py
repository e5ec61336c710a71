"""A user's filter is one small subclass, and the driver does the rest."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import differences, xla_is_slow
from support.kalman import kalman

import bucy
from bucy.common.status import Status
from bucy.driver.run import drive
from bucy.errors import FilterError, ModelError, OptionError
from bucy.filters.base import AbstractFilter

MODEL = bucy.Model(
    lambda t, x, u, p: -p["k"] * x,
    0.5,
    noise=0.3,
    prior=bucy.Gaussian(1.0, 2.0),
    params={"k": bucy.positive(1.0)},
)
T, Y = np.array([0, 0.3, 1.0, 1.2, 2.5]), np.array([1.4, 0.9, np.nan, 0.7, 0.1])
DATA = bucy.Samples(T, Y)


def oracle(k=1.0):
    return kalman(T, Y, A=[[-k]], G=[[0.5]], C=[[1]], D=[[0.3]], mean=1, cov=2)


class InformationFilter(AbstractFilter):
    """The Kalman filter of the model above, in terms of the precision."""

    def initial(self, t, u):
        prior = self.model.initial_law()
        return {"mean": prior.mean[0], "precision": 1 / prior.cov[0, 0]}

    def vector_field(self, t, belief, u):
        k, precision = self.model.params["k"], belief["precision"]
        return {"mean": -k * belief["mean"], "precision": 2 * k * precision - 0.25 * precision**2}

    def update(self, t, belief, u, observation):
        mean, before, gain = belief["mean"], belief["precision"], observation.exposure / 0.09
        y, after = observation.y[0], before + gain
        density = jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(1 / before + 1 / gain))
        return {"mean": (before * mean + gain * y) / after, "precision": after}, density

    def summarize(self, belief):
        mean, precision = belief["mean"], belief["precision"]
        return {"mean": mean[None], "cov": 1 / precision[None, None], "precision": precision}


def test_it_filters_and_reports_extras():
    estimate, expected = InformationFilter(MODEL)(DATA), oracle()
    assert_allclose(estimate.mean, expected.mean, rtol=1e-6)
    assert_allclose(estimate.precision, 1 / expected.cov[:, 0, 0], rtol=1e-6)
    assert_allclose(estimate.log_likelihood, expected.log_likelihood, rtol=1e-6)
    assert list(estimate.to_pandas()) == ["t", "x0", "x0_std", "precision"]


def test_extras_can_be_declined():
    estimate, _ = drive(InformationFilter(MODEL), DATA, throw=True, extras=False)
    assert not estimate.extras
    assert_allclose(estimate.cov, oracle().cov, rtol=1e-6)


def test_a_filter_and_its_method_can_be_handed_to_jit():
    flt, other = InformationFilter(MODEL), InformationFilter(MODEL.with_params({"k": 2.0}))
    assert_allclose(jax.jit(flt)(DATA).mean, oracle().mean, rtol=1e-6)
    for one, k in ((flt, 1.0), (other, 2.0)):
        assert_allclose(jax.jit(one.log_likelihood)(DATA), oracle(k).log_likelihood, rtol=1e-6)
    assert len(jax.tree.leaves(flt.log_likelihood)) == len(jax.tree.leaves(flt))


def test_it_gets_batches_and_gradients_from_the_kernel():
    flt = InformationFilter(MODEL, backend="native")
    slopes = jax.vmap(jax.grad(lambda k: flt.with_params({"k": k}).log_likelihood(DATA)))
    expected = [differences(lambda k: oracle(float(k)).log_likelihood, k)[0] for k in (0.5, 2.0)]
    assert_allclose(slopes(jnp.array([0.5, 2.0])), expected, rtol=1e-5)


@pytest.mark.slow
def test_it_can_be_fitted_and_takes_increments():
    own, builtin = InformationFilter(MODEL), bucy.KalmanFilter(MODEL, scheme="midpoint")
    k = float(bucy.fit(own, DATA).params["k"])
    assert abs(differences(lambda k: oracle(float(k)).log_likelihood, k)) < 1e-3
    increments = bucy.Increments(T, Y[1:])
    with pytest.warns(match="constant within an increment"):
        values = [flt.log_likelihood(increments) for flt in (own, builtin)]
    assert_allclose(*values, rtol=1e-6)


class CountingFilter(InformationFilter):
    """Moves exactly, counts its steps in an integer, and gives up after four."""

    def initial(self, t, u):
        return super().initial(t, u) | {"steps": jnp.int32(0)}

    def propagate(self, belief, step):
        decay = jnp.exp(-step.length)
        variance = decay**2 / belief["precision"] + 0.125 * (1 - decay**2)
        moved = {"mean": decay * belief["mean"], "precision": 1 / variance}
        return moved | {"steps": belief["steps"] + 1}, 0.0

    def update(self, t, belief, u, observation):
        after, density = super().update(t, belief, u, observation)
        return belief | after, density

    def summarize(self, belief):
        return super().summarize(belief) | {"steps": belief["steps"]}

    def check(self, belief):
        return jnp.where(belief["steps"] > 4, Status.DEGENERATE, Status.OK)

    def advice(self, status):
        return "Take fewer steps."


@xla_is_slow
def test_it_may_move_and_fail_in_its_own_way(backend):
    flt = CountingFilter(MODEL, backend=backend, dt=2.0)
    estimate = flt(DATA)
    assert_allclose(estimate.cov, oracle().cov, rtol=1e-12)
    assert estimate.steps.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(FilterError, match="CountingFilter failed between t = 1.2 .*fewer steps"):
        flt.replace(dt=1.0)(DATA)


@pytest.mark.parametrize(
    ("method", "wrong", "words"),
    [
        ("vector_field", lambda *_: 0.0, "vector field must return the structure"),
        ("vector_field", lambda *_: {"mean": jnp.zeros(1), "precision": 0.0}, r"\(1,\)"),
        ("update", lambda self, t, belief, *_: belief, "a belief and one log density"),
        ("update", lambda self, t, belief, *_: (belief, jnp.zeros(1)), "one log density"),
        ("update", lambda *_: (0.0, 0.0), "update must return the structure"),
        ("propagate", lambda self, belief, step: belief, "a belief and one error ratio"),
        ("summarize", lambda self, belief: belief, '"mean" and "cov"'),
        ("summarize", lambda *_: {"mean": jnp.ones(1), "cov": 1.0}, r"\(1,\) and \(\)"),
        ("summarize", AbstractFilter.summarize, "needs a summarize method"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, wrong, words):
    broken = type("Broken", (InformationFilter,), {method: wrong})
    with pytest.raises(ModelError, match=words):
        broken(MODEL, solver=diffrax.Euler(), dt=1.0)(DATA)


def test_what_it_does_not_supply_is_refused():
    with pytest.raises(OptionError, match="no Itô equation"):
        InformationFilter(MODEL, scheme="sde")
    with pytest.raises(TypeError, match="abstract"):
        type("Empty", (AbstractFilter,), {})(MODEL)
