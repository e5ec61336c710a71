import itertools
import pathlib

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.switching import GENERATOR, INITIAL

import bucy

FOLDER = pathlib.Path(__file__).parents[2] / "data"
T, RATE = np.loadtxt(FOLDER / "fedfunds.csv", delimiter=",", skiprows=1).T
*_, FILTERED, SMOOTHED = np.loadtxt(FOLDER / "fedfunds_reference.csv", delimiter=",", skiprows=1).T
PUBLISHED = {
    "levels": [3.70877, 9.556793],
    "sd": 2.107562,
    "rate_low_high": 0.0185466,
    "rate_high_low": 0.0521600,
}
LEVELS, SDS = np.array([0.0, 1.0, -2.0]), np.array([0.5, 1.0, 0.7])


def level(t, x, u, p):
    return x @ p["levels"]


def sd(t, x, u, p):
    return p["sd"]


def rough_start(**settings):
    rates = {("low", "high"): 0.1, ("high", "low"): 0.1}
    params = {"levels": [2.0, 8.0], "sd": bucy.positive(1.0)}
    chain = bucy.MarkovChain(("low", "high"), level, sd, rates=rates, params=params)
    return bucy.WonhamFilter(chain, **settings)


def test_federal_funds_filtered(backend):
    estimate = rough_start(backend=backend).with_params(PUBLISHED)(bucy.Samples(T, RATE))
    assert estimate.log_likelihood == pytest.approx(-508.63592, abs=1e-5)
    np.testing.assert_allclose(estimate.probabilities[:, 0], FILTERED, rtol=0, atol=1e-5)
    np.testing.assert_array_equal(estimate.mean, estimate.probabilities)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], FILTERED * (1 - FILTERED), atol=1e-5)


def test_federal_funds_smoothed():
    experiment = bucy.Experiment(bucy.Samples(T, RATE), PUBLISHED)
    estimate = bucy.smooth(rough_start(backend="native"), experiment)
    np.testing.assert_allclose(estimate.probabilities[:, 0], SMOOTHED, rtol=0, atol=1e-5)
    assert estimate.log_likelihood == pytest.approx(-508.63592, abs=1e-5)


def test_a_failed_run_has_no_smoothed_values():
    flt = rough_start(backend="native").with_params({"sd": 0.0})
    estimate = bucy.smooth(flt, bucy.Samples(T, np.r_[2.0, RATE[1:]]), throw=False)
    assert estimate.status == bucy.Status.IMPOSSIBLE and np.isnan(estimate.probabilities).all()


@pytest.mark.slow
def test_federal_funds_fitted():
    result = bucy.fit(rough_start(), bucy.Samples(T, RATE))
    assert result.converged
    assert result.log_likelihood == pytest.approx(-508.63592, abs=1e-5)
    for name, value in PUBLISHED.items():
        np.testing.assert_allclose(result.params[name], value, rtol=1e-4)


@pytest.mark.slow
def test_float32(float32):
    estimate = bucy.smooth(rough_start().with_params(PUBLISHED), bucy.Samples(T, RATE))
    assert estimate.probabilities.dtype == np.float32
    np.testing.assert_allclose(estimate.probabilities[:, 0], SMOOTHED, atol=2e-5)
    assert estimate.log_likelihood == pytest.approx(-508.63592, rel=1e-5)


def every_path(t, likelihoods):
    """The smoothed probabilities and the log-likelihood, summed over all paths from the time 0."""
    moves = [scipy.linalg.expm(GENERATOR * gap) for gap in np.diff(t, prepend=0)]
    marginals = np.zeros((len(t), 3))
    for path in itertools.product(range(3), repeat=len(t)):
        weight = (INITIAL @ moves[0])[path[0]] * likelihoods[range(len(t)), path].prod()
        weight *= np.prod([m[i, j] for m, i, j in zip(moves[1:], path, path[1:], strict=False)])
        marginals[range(len(t)), path] += weight
    return marginals / marginals[0].sum(), np.log(marginals[0].sum())


@pytest.mark.parametrize("kind", ["samples", pytest.param("increments", marks=pytest.mark.slow)])
def test_three_modes_against_every_path(kind):
    sensor, noise = lambda t, x, u, p: x @ LEVELS + u, lambda t, x, u, p: x @ SDS
    chain = bucy.MarkovChain(
        list("abc"), sensor, noise, GENERATOR, initial=INITIAL, t0=0, inputs="u"
    )
    inputs, likelihoods = bucy.Inputs([0.0, 0.55], [0.0, 1.0]), np.ones((7, 3))
    if kind == "samples":
        t, y = np.array([0.2, 0.3, 0.3, 0.7, 1.0, 1.1, 9.0]), np.array([0, 1, 2, np.nan, -1, 0, 2])
        data, kept = bucy.Samples(t, y, inputs), slice(None)
        likelihoods[:] = scipy.stats.norm.pdf(y[:, None], LEVELS + (t[:, None] > 0.55), SDS)
    else:
        t, dy = np.array([0.2, 0.35, 0.5, 0.7, 0.9, 1.4, 1.9]), np.array([0.3, np.nan, -0.8])
        data, kept, spans = bucy.Increments(t[::2], dy, inputs), slice(0, 7, 2), np.diff(t[::2])
        centres = (LEVELS + (t[1::2, None] > 0.55)) * spans[:, None]
        likelihoods[1::2] = scipy.stats.norm.pdf(dy[:, None], centres, SDS * spans[:, None] ** 0.5)
    expected, total = every_path(t, np.nan_to_num(likelihoods, nan=1))
    estimate = bucy.smooth(bucy.WonhamFilter(chain, backend="native"), data)
    np.testing.assert_allclose(estimate.probabilities, expected[kept], rtol=1e-10)
    assert estimate.log_likelihood == pytest.approx(total, rel=1e-12)


@pytest.mark.slow
def test_the_smoother_has_a_gradient():
    data = bucy.Increments(T[:9], RATE[:8] + 4)
    smoothed = lambda sd: bucy.smooth(rough_start().with_params({"sd": sd}), data).mean[0, 0]
    first = jax.jit(jax.value_and_grad(smoothed))
    rise = float(first(3.0 + 1e-6)[0] - first(3.0 - 1e-6)[0])
    assert first(3.0)[1] == pytest.approx(rise / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_wonhams_equation_meets_the_split_scheme():
    chain = bucy.MarkovChain(list("abc"), LEVELS, 0.5, GENERATOR)
    truth = bucy.simulate(chain, jnp.linspace(0, 5, 5001), key=jax.random.key(0), kind="increments")
    np.testing.assert_array_equal(truth.x, np.eye(3)[truth.mode])
    split = bucy.WonhamFilter(chain)(truth.data)
    direct = bucy.WonhamFilter(chain, scheme="sde", solver=diffrax.Heun(), dt=0.001)(truth.data)
    assert np.abs(direct.probabilities - split.probabilities).max() < 0.01
    assert direct.log_likelihood == pytest.approx(float(split.log_likelihood), abs=0.1)
