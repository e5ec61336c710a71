import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from support import switching as system

import bucy

T = np.array([0.0, 0.1, 0.1, 0.45, 0.5, 2.5, 2.6, 2.9])
Y = np.random.default_rng(0).normal(size=(8, 2))
Y[1, 0] = Y[4] = np.nan
Y[6] = 3.0, 1.5  # A surprise, which leaves two modes very unlikely.
DATA = bucy.Samples(T, Y)
SWAPS = [[-1.0, 1.0], [3.0, -3.0]]
BANKS = [bucy.IMMFilter, bucy.SimplifiedIMMFilter, bucy.SwitchingMomentFilter]


@pytest.mark.parametrize(
    ("kind", "move"),
    [
        (bucy.IMMFilter, system.mix_then_predict),
        (bucy.SwitchingMomentFilter, system.predict_exactly),
    ],
)
def test_three_modes_against_numpy(kind, move):
    estimate = kind(system.three_modes(), backend="native")(DATA)
    found = estimate.mean, estimate.cov, estimate.probabilities, estimate.log_likelihood
    for value, expected in zip(found, system.mixture_filter(move, T, Y), strict=True):
        np.testing.assert_allclose(value, expected, rtol=2e-5, atol=1e-7)
    np.testing.assert_allclose(np.exp(estimate.log_probabilities), estimate.probabilities)


def test_the_equivalent_filter_is_the_best_linear_estimate():
    """By direct conditioning on the true system's means and covariances."""
    dampings = (1.0,) * 3
    law = system.INITIAL, system.STARTS, np.array([system.PRIOR_VARIANCE * np.eye(2)] * 3)
    flow = np.block([[system.slope(1.0), system.PUSHES.T], [np.zeros((3, 2)), system.GENERATOR.T]])
    means, blocks = [], {}
    for i, t in enumerate(T):
        p, centres, covs = system.predict_exactly(*law, t, dampings)
        mean, cov = system.merge(
            p, np.c_[centres, np.eye(3)], np.pad(covs, ((0, 0), (0, 3), (0, 3)))
        )
        means.append(mean[:2])
        for j in range(i, len(T)):
            blocks[j, i] = (scipy.linalg.expm(flow * (T[j] - t)) @ cov)[:2, :2]
            blocks[i, j] = blocks[j, i].T
    mean, cov = np.ravel(means), np.block([[blocks[i, j] for j in range(8)] for i in range(8)])
    seen = ~np.isnan(Y.ravel())
    spread = cov[seen][:, seen] + system.NOISE**2 * np.eye(seen.sum())
    gain = cov[-2:, seen] @ np.linalg.inv(spread)

    estimate = bucy.EquivalentKalmanFilter(system.three_modes(dampings), backend="native")(DATA)
    surprise = (Y.ravel() - mean)[seen]
    np.testing.assert_allclose(estimate.mean[-1], mean[-2:] + gain @ surprise, rtol=1e-6)
    np.testing.assert_allclose(estimate.cov[-1], cov[-2:, -2:] - gain @ cov[seen, -2:], rtol=1e-5)
    expected = scipy.stats.multivariate_normal.logpdf(surprise, cov=spread)
    assert estimate.log_likelihood == pytest.approx(expected, rel=1e-6)
    assert (estimate.probabilities >= 0).all()
    np.testing.assert_allclose(estimate.probabilities.sum(axis=1), 1)


def scalar(drift, **changes):
    arguments = {"diffusion": 0.3, "noise": 0.5, "prior": bucy.Gaussian(0.5, 0.2)} | changes
    return bucy.Model(drift, **arguments)


def decay(t, x, u, p):
    return -p["k"] * x


def test_the_equivalent_filter_refuses_where_it_has_no_meaning():
    with pytest.raises(bucy.ModelError, match="slope of its drift depends on the mode.*IMMFilter"):
        bucy.EquivalentKalmanFilter(system.three_modes())
    equal_for_now = [scalar(decay, params={"k": 1.0})] * 2
    with pytest.raises(bucy.ModelError, match="slope of its drift"):
        bucy.EquivalentKalmanFilter(bucy.SwitchingModel(equal_for_now, SWAPS, per_mode=["k"]))
    cubic = bucy.SwitchingModel([scalar(lambda t, x, u, p: -(x**3))] * 2, SWAPS)
    with pytest.raises(bucy.ModelError, match="in mode 'mode0'.*not linear"):
        bucy.EquivalentKalmanFilter(cubic)


@pytest.mark.slow
def test_the_equivalent_filter_fails_on_slopes_that_part_later():
    late = scalar(lambda t, x, u, p: jnp.where(t > 5, -2, -1) * x)
    model = bucy.SwitchingModel([scalar(lambda t, x, u, p: -x), late], SWAPS)
    with pytest.raises(bucy.FilterError, match="does not multiply the state"):
        bucy.EquivalentKalmanFilter(model, dt=0.1)(bucy.Samples([0.0, 9.0], [0.0, 0.0]))


def test_the_wrong_kind_of_model_or_base_is_refused():
    chain, telegraph = bucy.MarkovChain("ab", [0.0], 1.0, [[0.0]]), bucy.catalog.telegraph()
    for kind in (*BANKS, bucy.EquivalentKalmanFilter):
        with pytest.raises(bucy.ModelError, match="takes a SwitchingModel.*WonhamFilter"):
            kind(chain)
    with pytest.raises(bucy.ModelError, match="takes a MarkovChain.*IMMFilter"):
        bucy.WonhamFilter(telegraph)
    for base in ("ekf", bucy.GridFilter, lambda model: model):
        with pytest.raises(bucy.OptionError, match="base must be"):
            bucy.IMMFilter(telegraph, base)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "base"),
    [
        (bucy.IMMFilter, bucy.PolynomialFilter),
        (bucy.SwitchingMomentFilter, functools.partial(bucy.UnscentedFilter, kappa=2.0)),
    ],
)
def test_identical_nonlinear_modes_give_the_base_filter(kind, base):
    model = scalar(lambda t, x, u, p: u - x**3, sensor=lambda t, x, u, p: x + x**2, inputs="u")
    data = bucy.Samples(T, Y[:, 0], bucy.Inputs([0.0, 1.3], [0.0, 1.0]))
    estimate = kind(bucy.SwitchingModel([model] * 2, SWAPS, initial="mode0"), base)(data)
    expected = base(model)(data)
    np.testing.assert_allclose(estimate.mean, expected.mean, rtol=1e-5)
    np.testing.assert_allclose(estimate.cov, expected.cov, rtol=1e-5)
    assert estimate.log_likelihood == pytest.approx(float(expected.log_likelihood), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bucy.IMMFilter, bucy.SwitchingMomentFilter])
def test_a_known_state_stays_known_while_the_sensor_switches(kind):
    known = {"diffusion": 0.0, "prior": bucy.Gaussian(1.0, 0.0), "params": {"k": 1.0}}
    modes = [scalar(decay, noise=noise, **known) for noise in (0.3, 2.0)]
    estimate = kind(bucy.SwitchingModel(modes, SWAPS), max_steps=200)(bucy.Samples(T, Y[:, 0]))
    np.testing.assert_allclose(estimate.mean[:, 0], np.exp(-T), rtol=1e-5)
    assert estimate.cov.max() < 1e-11
    sensor, noise = lambda t, x, u, p: jnp.exp(-t), lambda t, x, u, p: x @ jnp.array([0.3, 2.0])
    exact = bucy.WonhamFilter(bucy.MarkovChain(("a", "b"), sensor, noise, SWAPS))
    expected = exact(bucy.Samples(T, Y[:, 0]))
    np.testing.assert_allclose(estimate.probabilities, expected.probabilities, atol=1e-5)


@pytest.mark.slow
def test_modes_that_are_many_jumps_from_the_start():
    """The drift counts the jumps, so the mean is the integral of a truncated Poisson mean."""
    start = {"prior": bucy.Gaussian(0.0, 0.0)}
    modes = [scalar(lambda t, x, u, p, j=j: 0 * x + j, **start) for j in range(8)]
    model = bucy.SwitchingModel(modes, rates={(j, j + 1): 1.0 for j in range(7)}, initial="mode0")
    data = bucy.Samples([0.0, 3.0], [np.nan, np.nan])
    estimate = bucy.SwitchingMomentFilter(model, backend="xla", max_steps=1000)(data)
    expected, _ = scipy.integrate.quad(lambda t: scipy.stats.poisson.sf(range(7), t).sum(), 0, 3)
    assert estimate.mean[1, 0] == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(estimate.probabilities[1, :7], scipy.stats.poisson.pmf(range(7), 3))


def telegraph_record(steps=40):
    z = 0.1 * np.sin(np.arange(1, steps + 1) / 5)
    return bucy.Increments(0.005 * np.arange(steps + 1), 0.005 * z)


def telegraph():
    return bucy.catalog.telegraph(prior=bucy.Gaussian(0.0, 0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [bucy.IMMFilter, bucy.SwitchingMomentFilter, bucy.EquivalentKalmanFilter]
)
def test_the_gradient_is_that_of_finite_differences(kind):
    flt = kind(telegraph(), solver=diffrax.Heun(), dt=0.002, backend="native")
    data, values = telegraph_record(), np.array([0.1, 0.01, 10.0])

    @jax.jit
    @jax.value_and_grad
    def score(values):
        params = dict(zip(("rho", "sigma", "rate"), values, strict=True))
        return flt.with_params(params).log_likelihood(data)

    for shift, entry in zip(1e-6 * np.diag(values), score(values)[1], strict=True):
        rise = float(score(values + shift)[0] - score(values - shift)[0])
        assert entry == pytest.approx(rise / (2 * shift.sum()), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*BANKS, bucy.EquivalentKalmanFilter])
def test_back_ends_and_float32_agree(kind):
    expected = kind(telegraph(), backend="xla")(telegraph_record())
    for wide, tolerance in ((True, 1e-10), (False, 1e-4)):
        with jax.enable_x64(wide):
            estimate = kind(telegraph(), backend="native")(telegraph_record())
        assert estimate.probabilities.dtype == (np.float64 if wide else np.float32)
        np.testing.assert_allclose(estimate.mean, expected.mean, atol=tolerance)
        np.testing.assert_allclose(estimate.probabilities, expected.probabilities, atol=tolerance)
        np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood, tolerance)


@pytest.mark.slow
def test_fit_recovers_the_rates_of_three_modes():
    model = system.three_modes()
    data = bucy.simulate(model, 0.05 * np.arange(8000), key=jax.random.key(0)).data
    truth = {name: value for name, value in model.params.items() if name.startswith("rate")}
    flt = bucy.SwitchingMomentFilter(model, solver=diffrax.Heun(), dt=0.05)
    result = bucy.fit(flt.with_params(dict.fromkeys(truth, 2.0)), data)
    assert result.converged and set(result.stderr) == set(truth)
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.stderr[name] < value
