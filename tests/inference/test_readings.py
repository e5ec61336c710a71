"""Simulation, fits, designs, diagnostics and bounds for readings that are not plain normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support.distributions import COUNTS, NAMES, bucy_law, log_probability, scipy_law

import bucy
from bucy.moments.predictive import reading_quantile

slow = pytest.mark.slow
KEY = jax.random.key(0)
TIMES = np.linspace(0, 6, 60)


def decay(name, k=0.4, start=30.0, scale=0.5):
    params = {"k": k, "start": start} | ({} if name in COUNTS else {"scale": scale})
    return bucy.Model(
        drift=lambda t, x, u, p: -p["k"] * x,
        noise=0.0 if name in COUNTS else lambda t, x, u, p: p["scale"],
        prior=lambda p: bucy.Gaussian(p["start"], 0.0),
        params={key: bucy.positive(value) for key, value in params.items()},
        distribution=bucy_law(name, 4.0),
    )


def steady(names, **more):
    sensor = lambda t, x, u, p: jnp.repeat(x, len(names))
    laws = [bucy_law(name, 4.0) for name in names]
    settings = {"prior": bucy.Gaussian(9.0, 0.0), "noise": 0.4} | more
    return bucy.Model(lambda t, x, u, p: 9 - x, sensor=sensor, distribution=laws, **settings)


@slow
def test_simulated_readings_have_their_distributions():
    names = (*NAMES, "wrapped")
    sd = 0.3 * ~np.isin(names, COUNTS)
    data = bucy.simulate(steady(names), np.arange(3000.0) / 1000, key=KEY, sd=sd).data
    np.testing.assert_array_equal(data.sd[5], sd)
    rng = np.random.default_rng(0)
    for name, y in zip(names, np.asarray(data.y).T, strict=True):
        law = stats.norm(1, 0.5) if name == "wrapped" else scipy_law(name, 9.0, 0.5, 4.0)
        if name == "wrapped":
            assert abs(y).max() <= 2
            y = (y + 1) % 4 - 1
        levels = law.cdf(y) - (rng.random(y.size) * law.pmf(y) if name in COUNTS else 0)
        assert stats.kstest(levels, "uniform").pvalue > 0.001, name


def test_a_simulation_refuses_what_it_cannot_draw():
    for more in {"kind": "increments"}, {"disturbance": jnp.sin}, {"sd": 1.0}:
        with pytest.raises(bucy.OptionError, match="samples|random readings|sd must be 0"):
            bucy.simulate(decay("poisson"), TIMES, key=KEY, **more)


def drawn(name, limit=None):
    law = scipy_law(name, 30 * np.exp(-0.4 * TIMES), 0.5, 4.0)
    y = law.rvs(random_state=1).astype(float)
    if limit is None:
        return bucy.Samples(TIMES, y)
    return bucy.Samples(TIMES, np.maximum(y, limit), censored=np.where(y < limit, -1, 0))


def fit_by_scipy(name, data):
    y, side = (
        np.asarray(data.y)[:, 0],
        0 if data.censored is None else np.asarray(data.censored)[:, 0],
    )
    value = lambda q: q[1] * np.exp(-q[0] * TIMES)
    cost = lambda q: -log_probability(name, y, value(q), q[-1], 4.0, side).sum()
    best = [0.4, 30.0] + [0.5] * (name not in COUNTS)
    for _ in range(4):
        tight = {"xatol": 1e-10, "fatol": 1e-12}
        best = optimize.minimize(cost, best, method="Nelder-Mead", options=tight).x
    return best, cost


@pytest.mark.parametrize(
    ("name", "limit"),
    [("lognormal", 6.0), pytest.param("student", 6.0, marks=slow)],
)
def test_a_censored_fit_has_scipys_estimates_and_errors(name, limit):
    data = drawn(name, limit)
    best, cost = fit_by_scipy(name, data)
    steps = np.diag(1e-4 * best)
    second = lambda a, b: sum(i * j * cost(best + i * a + j * b) for i in (1, -1) for j in (1, -1))
    hessian = np.array([[second(a, b) for a in steps] for b in steps]) / np.outer(
        *[2e-4 * best] * 2
    )
    result = bucy.fit(bucy.ExtendedFilter(decay(name, 1.0, 10.0, 2.0)), data, progress=False)
    assert result.converged
    np.testing.assert_allclose(result.estimates, best, rtol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(list(result.stderr.values()), errors, rtol=5e-3)


@slow
@pytest.mark.parametrize("name", ["laplace", "loglaplace"])
def test_a_fit_converges_onto_the_corners_of_a_laplace_likelihood(name):
    data = drawn(name)
    best, cost = fit_by_scipy(name, data)
    result = bucy.fit(bucy.ExtendedFilter(decay(name, 1.0, 10.0, 2.0)), data, progress=False)
    assert result.converged
    assert result.log_likelihood == pytest.approx(-cost(best), abs=1e-3)
    k, start, scale = result.estimates
    slopes = np.c_[-TIMES, np.full(60, 1 / start)] / scale
    slopes *= (start * np.exp(-k * TIMES))[:, None] if name == "laplace" else 1
    errors = [*np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes))), scale / 60**0.5]
    np.testing.assert_allclose(list(result.stderr.values()), errors, rtol=2e-3)


@slow
def test_the_information_of_a_plan():
    value, sd = 30 * np.exp(-0.4 * TIMES), np.linspace(0, 2, 60)
    slopes = value[:, None] * np.c_[-TIMES, np.full(60, 1 / 30)]
    plans = {
        "poisson": (TIMES, 1 / value),
        "student": (bucy.Samples(TIMES, 0 * TIMES, sd=sd), 5 / 7 / (0.25 + sd**2)),
        "normal": (bucy.Samples(TIMES, 0 * TIMES, sd=sd), 1 / (0.25 + sd**2)),
    }
    for name, (plan, weights) in plans.items():
        found = bucy.fisher_information(bucy.ExtendedFilter(decay(name)), plan, free=["k", "start"])
        np.testing.assert_allclose(found.matrix, slopes.T * weights @ slopes, rtol=1e-5)


def test_a_plan_refuses_what_it_cannot_foresee():
    with pytest.raises(bucy.OptionError, match="cannot honour censored="):
        bucy.fisher_information(bucy.ExtendedFilter(decay("normal")), drawn("normal", 6.0))
    with pytest.raises(bucy.OptionError, match="no diffusion"):
        bucy.fisher_information(bucy.ExtendedFilter(decay("poisson").replace(diffusion=1.0)), TIMES)


@slow
def test_quantile_residuals_are_normal_scores():
    data = drawn("lognormal", 6.0)
    found = bucy.diagnose(bucy.ExtendedFilter(decay("lognormal")), data)
    scores = (np.log(data.y[:, 0] / 30) + 0.4 * TIMES) / 0.5
    is_below, residuals = np.asarray(data.censored)[:, 0] < 0, found.innovations[:, 0]
    np.testing.assert_allclose(residuals[~is_below], scores[~is_below], atol=1e-5)
    assert found.passed and (residuals < scores)[is_below].all()


@slow
def test_quantile_residuals_pass_the_true_model_and_fail_counts_that_vary_too_much():
    names = ("student", "negative binomial", "wrapped")
    model = steady(names, diffusion=0.7, prior=bucy.Gaussian(9.0, 0.25))
    data = bucy.simulate(model, np.arange(400.0), key=KEY).data
    found = bucy.diagnose(bucy.KalmanFilter(model), data)
    assert found.passed and stats.kstest(found.innovations.ravel(), "norm").pvalue > 0.01
    wrong = bucy.diagnose(
        bucy.KalmanFilter(steady(["poisson"], noise=0.0)), bucy.Samples(data.t, data.y[:, 1])
    )
    assert wrong.p_values["scale"] < 1e-6


@slow
def test_the_cramer_rao_bound_has_the_information_of_the_distribution():
    model = steady(["student"], diffusion=1.0, prior=bucy.Gaussian(9.0, 2.0))
    found = bucy.cramer_rao_bound(model, [0.0, 1.0], key=KEY, runs=20, kind="samples")
    assert found.cov[0, 0, 0] == pytest.approx(1 / (1 / 2 + 5 / 7 / 0.4**2))


@slow
def test_the_quantiles_of_a_new_reading():
    model, ones = steady(NAMES), jnp.ones(len(NAMES))
    quantile = jax.jit(
        lambda level, v: reading_quantile(model, level, 9 * ones, v * ones, 0.16 * ones)
    )
    for level in (0.05, 0.975):
        known, uncertain = quantile(level, 0.0), quantile(level, 4.0)
        for i, name in enumerate(NAMES):
            assert known[i] == pytest.approx(scipy_law(name, 9.0, 0.4, 4.0).ppf(level), rel=1e-5)
            z, spread = stats.norm.ppf((np.arange(4000) + 0.5) / 4000), np.log1p(4 / 81)
            values = 9 + 2 * z if i < 3 else 9 * np.exp(spread**0.5 * z - spread / 2)
            law = scipy_law(name, values, 0.4, 4.0)
            if name in COUNTS:
                assert law.cdf(uncertain[i] - 1).mean() < level <= law.cdf(uncertain[i]).mean()
            else:
                assert law.cdf(uncertain[i]).mean() == pytest.approx(level, abs=2e-4)
