"""Small cases that filtering libraries are known to get wrong, for each filter and back end."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support.filters import KINDS, NONLINEAR, each_filter, ode, unobserved

import bucy
from bucy.common.status import Status
from bucy.errors import DataError, FilterError, ModelError

NAN = np.nan
ONE_READING = -1.515512
# Where no time passes, the solver that compiles soonest will do.
EULER = {"solver": diffrax.Euler(), "dt": 1.0}


def decay(t, x, u, p):
    return -p["rate"] * x


def first_state_twice(t, x, u, p):
    return jnp.array([x[0], x[0]])


def scalar(rate=0.0, diffusion=0.0, noise=1.0, mean=0.0, variance=1.0):
    """By default a constant with the prior N(0, 1). The cases differ in values, not in program."""
    prior = bucy.Gaussian(mean, variance)
    return bucy.Model(
        decay, diffusion, first_state_twice, noise, prior, t0=0.0, params={"rate": rate}
    )


def readings(first, second=NAN, t=0.0):
    return bucy.Samples([t, t], [[first, NAN], [second, NAN]])


def final(estimate):
    return [estimate.mean[-1, 0], estimate.cov[-1, 0, 0], estimate.log_likelihood]


@each_filter()
class TestScalarCases:
    def test_a_missing_channel_and_a_missing_row_add_nothing(self, kind, backend):
        estimate = kind(scalar(), backend=backend)(readings(1.0))
        assert estimate.backend == backend
        assert_allclose(final(estimate), [0.5, 0.5, ONE_READING], atol=5e-7)
        assert_allclose(estimate.mean[0], estimate.mean[1], rtol=0)

    def test_a_record_with_nothing_seen_gives_the_prior(self, kind, backend):
        assert final(kind(scalar(), backend=backend)(readings(NAN))) == [0, 1, 0]

    def test_known_start(self, kind, backend):
        flt = kind(scalar(rate=1.0, diffusion=1.0, mean=1.0, variance=0.0), backend=backend)
        assert_allclose(flt(readings(1.0, t=1.0)).log_likelihood, -1.238075, atol=5e-7)

    def test_exact_sensor(self, kind, backend):
        estimate = kind(scalar(noise=0.0), backend=backend)(readings(1.0))
        assert_allclose(final(estimate), [1, 0, -1.418939], atol=5e-7)
        assert estimate.cov[-1, 0, 0] == 0

    def test_units(self, kind, backend):
        estimate = kind(scalar(noise=1e-6, variance=1e-12), backend=backend)(readings(1e-6))
        assert_allclose(final(estimate), [5e-7, 5e-13, ONE_READING - np.log(1e-6)], rtol=1e-7)

    def test_replicates(self, kind, backend):
        estimate = kind(scalar(), backend=backend)(readings(1.0, 3.0))
        assert_allclose(final(estimate), [4 / 3, 1 / 3, -4.720517], atol=5e-7)


@each_filter()
def test_singular_prior_and_missing_values_have_gradients(kind, backend):
    prior = lambda p: bucy.Gaussian(jnp.zeros(2), p["s"] ** 2 * jnp.ones((2, 2)))
    model = bucy.Model(decay, 0.0, first_state_twice, 1.0, prior, params={"s": 1.0, "rate": 0.0})
    flt, data = kind(model, backend=backend, **EULER), readings(1.0)
    score = lambda s, y: flt.with_params({"s": s}).log_likelihood(bucy.Samples(data.t, y))
    value, (in_s, in_y) = jax.value_and_grad(score, (0, 1))(1.0, data.y)
    assert_allclose([value, in_s], [ONE_READING, -0.25], atol=5e-7)
    assert_allclose(in_y, [[-0.5, 0], [0, 0]], atol=1e-14)


@each_filter()
def test_vague_prior_in_float32(kind, backend, float32):
    estimate = kind(scalar(variance=1e8), backend=backend, **EULER)(readings(1.0))
    assert estimate.cov.dtype == np.float32
    assert_allclose(final(estimate)[:2], [1, 1], rtol=1e-6)


@each_filter(quick=["native"])
def test_long_unstable_run(kind, backend):
    A, G, span, count = np.array([[0.5, 1.0], [-0.3, 0.2]]), np.array([[0.1], [0.4]]), 0.05, 10**5
    prior = bucy.Gaussian([0.0, 0.0], 1.0)
    model = bucy.Model(lambda t, x, u, p: A @ x, G, lambda t, x, u, p: x[0], 0.5, prior)
    y = np.random.default_rng(0).normal(size=count)
    cov = np.asarray(kind(model, backend=backend)(bucy.Samples(span * np.arange(count), y)).cov)

    blocks = scipy.linalg.expm(span * np.block([[-A, G @ G.T], [0 * A, A.T]]))
    F = blocks[2:, 2:].T
    ahead = scipy.linalg.solve_discrete_are(F.T, np.eye(2, 1), F @ blocks[:2, 2:], [[0.25]])
    assert_allclose(cov[-1], ahead - np.outer(ahead[0], ahead[0]) / (ahead[0, 0] + 0.25), rtol=1e-6)
    assert (cov == cov.mT).all()
    assert np.linalg.eigvalsh(cov).min() > 0


def test_unsorted_times_name_the_row():
    with pytest.raises(DataError, match="row 2"):
        bucy.Samples([0, 2, 1], [1, 1, 1])


@each_filter()
def test_inputs_between_samples(kind, backend):
    pulse = bucy.Inputs([0, 0.5, 0.6], [0, 1, 0])
    flt = kind(ode(lambda t, x, u, p: u - x, 0.0), backend=backend)
    assert_allclose(flt(unobserved([0, 1], inputs=pulse)).mean, [[0], [0.063789]], atol=5e-7)


def geometric():
    return ode(lambda t, x, u, p: 0 * x, 1.0, diffusion=lambda t, x, u, p: x)


@each_filter([bucy.PolynomialFilter, bucy.CubatureFilter, bucy.UnscentedFilter])
def test_multiplicative_noise(kind, backend):
    estimate = kind(geometric(), backend=backend)(unobserved([1.0]))
    assert_allclose(final(estimate)[:2], [1, np.e - 1], rtol=1e-6)


@pytest.mark.slow
def test_multiplicative_noise_is_simulated_as_ito():
    model, keys = geometric(), jax.random.split(jax.random.key(0), 20_000)
    x = np.asarray(jax.vmap(lambda key: bucy.simulate(model, [0.0, 1.0], key=key).x[-1, 0])(keys))
    # Four standard errors of each. Stratonovich's solution has the mean 1.65 and the variance 4.67.
    assert x.mean() == pytest.approx(1, abs=0.037)
    assert x.var() == pytest.approx(np.e - 1, abs=0.52)
    assert np.log(x).var() == pytest.approx(1, abs=0.04)


@each_filter(NONLINEAR)
def test_blow_up(kind, backend):
    prior = lambda p: bucy.Gaussian(p["start"], 0.0)
    model = bucy.Model(lambda t, x, u, p: x**2, noise=1.0, prior=prior, params={"start": 1.0})
    flt, data = kind(model, backend=backend), bucy.Samples([0, 0.5, 2], [NAN, 1, 1])
    starts = jnp.array([0.25, 1.0, -1.0])
    batch = lambda throw: jax.vmap(lambda s: flt.with_params({"start": s})(data, throw=throw))
    with pytest.raises(FilterError, match=r"between t = 0\.5 and t = 2: .* run 1 of a batch"):
        batch(True)(starts)
    runs = batch(False)(starts)
    assert runs.status.tolist() == [Status.OK, Status.STEP_TOO_SMALL, Status.OK]
    assert_allclose(runs.mean[:, 1:, 0], [[2 / 7, 0.5], [2, NAN], [-2 / 3, -1 / 3]], rtol=1e-6)
    assert_allclose(runs.failed_between, [[NAN, NAN], [0.5, 2], [NAN, NAN]])
    assert np.isfinite(runs.log_likelihood).tolist() == [True, False, True]


def test_a_vector_of_readings_is_one_channel(backend):
    flt = bucy.KalmanFilter(scalar().replace(sensor=None), backend=backend, **EULER)
    vector, column = (flt(bucy.Samples([0, 0], y)) for y in ([1, 3], [[1], [3]]))
    assert final(vector) == final(column)
    assert_allclose(vector.log_likelihood, -4.720517, atol=5e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_wrong_shapes_are_never_broadcast(kind, backend):
    flt = kind(scalar(), backend=backend)
    with pytest.raises(DataError, match=r"\(3,\).*\(2, 3\).*transposed"):
        flt(bucy.Samples([0, 1, 2], np.ones((2, 3))))
    for call in (flt, flt.log_likelihood):
        with pytest.raises(DataError, match=r"\(3, 2\), but it has shape \(3, 1\)"):
            call(bucy.Samples([0, 1, 2], np.ones(3)))
    with pytest.raises(ModelError, match=r"shape \(1,\), but the state has shape \(2,\)"):
        kind(ode(lambda t, x, u, p: -x[:1], [1.0, 1.0]), backend=backend)


@pytest.mark.parametrize("kind", KINDS)
def test_typos_list_the_valid_names(kind, backend):
    flt = kind(scalar(), backend=backend)
    with pytest.raises(bucy.errors.BucyError, match="rte.*rate"):
        flt.with_params({"rte": 1.0})
    with pytest.raises(bucy.errors.BucyError, match="rte.*rate"):
        bucy.fit(flt, readings(1.0), free=["rte"])
    fed = ode(lambda t, x, u, p: u[0] - u[1] * x, 0.0, inputs=("feed", "drain"))
    with pytest.raises(DataError, match="feed, drain"):
        kind(fed, backend=backend)(unobserved([1.0]))
    with pytest.raises(ModelError, match="record has none"):
        kind(fed.replace(inputs=None), backend=backend)(unobserved([1.0]))


@each_filter()
def test_new_values_are_not_traced_again(kind, backend):
    traces = []

    def drift(t, x, u, p):
        traces.append(None)
        return -p["rate"] * x

    def build(value):
        model = scalar(value, value, value, value, value).replace(drift=drift, t0=-value)
        flt = kind(model, solver=diffrax.Euler(), backend=backend, dt=value, rtol=value / 100)
        return flt, readings(value, t=value)

    (first, data), (second, other) = build(0.1), build(0.2)
    value, count = first.log_likelihood(data), len(traces)
    assert second.log_likelihood(other) != value
    assert first.with_params({"rate": 3}).log_likelihood(data) != value
    assert len(traces) == count


@each_filter([bucy.PolynomialFilter])
def test_the_program_does_not_grow_with_the_record(kind, backend):
    flt = kind(scalar(), backend=backend)

    def operations(count):
        data = bucy.Samples(np.arange(count), np.ones((count, 2)))
        text = jax.jit(lambda f, d: f(d, throw=False)).lower(flt, data).as_text()
        return re.findall(r"stablehlo\.\w+", text)

    # From 300 samples on, a linear model also watches for a settled gain.
    assert len(operations(10)) == len(operations(200))
    assert len(operations(400)) == len(operations(10_000))
