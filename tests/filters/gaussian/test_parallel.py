"""The associative scan, against a closed form and against the sequential filter."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support.random_models import assert_same

import bucy
from bucy.engine.tracing.jaxprs import opened

RNG = np.random.default_rng(0)


def oscillator(noise=(0.3, 0.1), variance=1.0, diffusion=(0.0, 0.5), pace=lambda t: 1, **more):
    def drift(t, x, u, p):
        return jnp.stack([x[1], -p["k"] * pace(t) * x[0] - 0.4 * x[1] + u.sum()])

    sensor = lambda t, x, u, p: jnp.stack([x[0] + 2, p["c"] * x[1] - x[0] * jnp.cos(t)])
    prior, params = bucy.Gaussian([1.0, 0.0], variance), {"k": 2.0, "c": 0.7}
    noises = {"diffusion": np.array(diffusion), "noise": np.array(noise)}
    return bucy.Model(drift, sensor=sensor, prior=prior, params=params, **noises, **more)


def times_and_values(count):
    y = np.where(RNG.random((count, 2)) < 0.2, np.nan, RNG.normal(size=(count, 2)))
    return np.cumsum(RNG.uniform(0.05, 0.9, count)), y


def results(flt, data, gradient=False):
    smoothed = bucy.smooth(flt, data)
    found = [smoothed.log_likelihood, smoothed.mean, smoothed.cov]
    if gradient:
        found += [(filtered := flt(data)).mean, filtered.cov]
        found.append(jax.grad(lambda p: flt.with_params(p).log_likelihood(data))(flt.model.params))
    return found


def assert_as_sequential(model, data, gradient=False, rtol=1e-9, **settings):
    both = (bucy.KalmanFilter(model, parallel=flag, **settings) for flag in (True, False))
    assert_same(*(results(flt, data, gradient) for flt in both), rtol=rtol)


def test_against_a_gaussian_process():
    t, y = times_and_values(70)
    y, seen = y[:, 0], ~np.isnan(y[:, 0])
    model = bucy.Model(lambda t, x, u, p: -0.5 * x, 2.0, noise=0.3, prior=bucy.Gaussian(0.0, 4.0))
    smoothed = bucy.smooth(bucy.KalmanFilter(model, parallel=True), bucy.Samples(t, y))
    cross = 4 * np.exp(-0.5 * abs(t[:, None] - t[seen]))
    spread = cross[seen] + 0.09 * np.eye(seen.sum())
    gain = np.linalg.solve(spread, cross.T).T
    expected = scipy.stats.multivariate_normal(cov=spread).logpdf(y[seen])
    np.testing.assert_allclose(smoothed.log_likelihood, expected, 1e-11)
    np.testing.assert_allclose(smoothed.mean[:, 0], gain @ y[seen], atol=1e-11)
    np.testing.assert_allclose(smoothed.cov[:, 0, 0], 4 - (gain * cross).sum(axis=1), 1e-10)


@pytest.mark.slow
def test_a_long_record_with_inputs_doses_and_deviations():
    t, y = times_and_values(100_000)
    inputs = bucy.Inputs(np.linspace(0, t[-1], 300), RNG.normal(size=300), "linear")
    doses = bucy.Doses([t[15], 77.7], [[3.0, 0.0], [0.0, -1.0]])
    data = bucy.Samples(t, y, inputs, doses=doses, sd=RNG.uniform(0, 0.4, y.shape))
    assert_as_sequential(oscillator(), data, gradient=True)


T, Y = times_and_values(60)
# Each sample has a knot at its own time, so some blocks begin with an interval of no length.
HELD = bucy.Inputs(np.delete(T, 3), RNG.normal(size=59))
CASES = {
    "exact readings": (oscillator(noise=(0.0, 0.1)), bucy.Samples(T, Y, HELD), 1e-8),
    "a vague prior": (oscillator(variance=1e8, diffusion=(0, 0)), bucy.Samples(T, Y), 1e-7),
    "a changing drift": (
        oscillator([[0.3, 0], [0.2, 0.1]], pace=jnp.cos),
        bucy.Samples(T, Y),
        1e-5,
    ),
    "increments": (oscillator(), bucy.Increments(T, Y[1:], HELD), 1e-5),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_hard_cases(case):
    model, data, rtol = CASES[case]
    assert_as_sequential(model, data, rtol=rtol)


@pytest.mark.slow
def test_a_fit():
    model, t = bucy.catalog.nile(), np.arange(80.0)
    data = bucy.simulate(model, t, key=jax.random.key(0)).data
    found, expected = (bucy.fit(bucy.KalmanFilter(model, parallel=p), data) for p in (True, False))
    assert found.converged
    assert_same((found.params, found.stderr), (expected.params, expected.stderr), rtol=1e-4)


@pytest.mark.slow
def test_a_failure_is_placed_and_has_no_gradient():
    noise = lambda t, x, u, p: jnp.sqrt(p["end"] - t)
    model = bucy.Model(
        lambda t, x, u, p: -x, 1.0, noise=noise, prior=bucy.Gaussian(0.0, 1.0), params={"end": 20.5}
    )
    flt = bucy.KalmanFilter(model, parallel=True, throw=False)
    data = bucy.Samples(np.arange(40.0), np.ones(40))
    estimate = flt(data)
    assert estimate.status == bucy.Status.NOT_FINITE and list(estimate.failed_between) == [20, 21]
    assert np.isfinite(estimate.mean[:21]).all() and np.isnan(estimate.mean[21:]).all()
    assert jax.grad(lambda p: flt.with_params(p).log_likelihood(data))(model.params)["end"] == 0


def depth(jaxpr):
    """The operations that would run in turn, if each branch and each trip of a loop were taken."""
    total = 0
    for equation in opened(jaxpr).eqns:
        assert equation.primitive.name not in ("while", "bucy_loop")
        inner = [p for p in jax.tree.leaves(equation.params) if hasattr(opened(p), "eqns")]
        total += 1 + equation.params.get("length", 1) * sum(map(depth, inner))
    return total


@pytest.mark.slow
def test_the_depth_grows_as_the_logarithm_of_the_length():
    flt = bucy.KalmanFilter(bucy.catalog.nile(), parallel=True, throw=False)
    smoothed = lambda t: bucy.smooth(flt, bucy.Samples(t, t))
    sizes = (jax.ShapeDtypeStruct((2**power,), float) for power in (8, 14, 20))
    small, middle, large = (depth(jax.make_jaxpr(smoothed)(t)) for t in sizes)
    assert 0 < middle - small == large - middle < small


class Own(bucy.KalmanFilter):
    def vector_field(self, t, belief, u):
        return jax.tree.map(jnp.zeros_like, belief)


RESET = bucy.Event(lambda t, x, u, p: t - 1, lambda t, x, u, p: x / 2)
REFUSED = {
    "events": ({"events": [RESET]}, {}, {}),
    "switches": ({"pace": lambda t: jnp.where(t > 1, 2, 1)}, {}, {}),
    "distribution": ({"distribution": "laplace"}, {}, {}),
    "censored": ({}, {}, {"censored": np.zeros_like(Y)}),
    "sde": ({}, {"scheme": "sde", "solver": diffrax.Heun()}, {}),
    "native": ({}, {"backend": "native"}, {}),
}


@pytest.mark.parametrize("what", REFUSED)
def test_what_it_cannot_do_is_refused_by_name(what):
    model, settings, notes = REFUSED[what]
    with pytest.raises(bucy.OptionError, match=f"parallel=True.*{what}.*parallel=False"):
        bucy.KalmanFilter(oscillator(**model), parallel=True, **settings)(
            bucy.Samples(T, Y, **notes)
        )


def test_other_mistakes():
    with pytest.raises(bucy.OptionError, match="equations of Own"):
        Own(oscillator(), parallel=True)
    with pytest.raises(bucy.OptionError, match="parallel must be True or False"):
        bucy.KalmanFilter(oscillator(), parallel="yes")
