"""The distributions against SciPy's, alone and as the likelihood of an ODE."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.distributions import COUNTS, NAMES, bucy_law, log_probability, scipy_law

import bucy
from bucy.models.distributions.channels import declare_distributions, grouped


def law_at(name, argument):
    return grouped(declare_distributions(bucy_law(name, "a"), None), 1, {"a": argument})[0][0]


def cases(name, count=400):
    rng = np.random.default_rng(0)
    value, scale, argument = (10 ** rng.uniform(*r, count) for r in ((-2, 5), (-2, 0), (-0.5, 3)))
    z = 1.5 * rng.normal(size=count)
    y = scipy_law(name, value, scale, argument).ppf(stats.norm.cdf(z))
    return y, value, scale, argument, rng.integers(-1, 2, count) * 1.0, z


def evaluate(name, *arrays):
    def one(y, value, scale, argument, side, z):
        law = law_at(name, argument)
        return law.log_probability(y, value, scale**2, side), law.at_score(z, value, scale**2)

    return jax.jit(jax.vmap(one))(*arrays)


@pytest.mark.parametrize("name", NAMES)
def test_densities_tails_and_quantiles(name):
    arrays = cases(name)
    logs, quantiles = evaluate(name, *arrays)
    np.testing.assert_allclose(logs, log_probability(name, *arrays[:5]), atol=2e-6)
    np.testing.assert_allclose(quantiles, arrays[0], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_single_precision_keeps_the_digits_of_large_counts_and_arguments(name, float32):
    arrays = [array.astype(np.float32) for array in cases(name)]
    expected = log_probability(name, *(array.astype(float) for array in arrays[:5]))
    np.testing.assert_allclose(evaluate(name, *arrays)[0], expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "argument"),
    [(name, 1.0) for name in ("laplace", "lognormal", "poisson", "wrapped")]
    + [(name, a) for name in ("student", "negative binomial") for a in (0.7, 3000.0)],
)
def test_the_information_is_the_mean_square_of_the_score(name, argument):
    point = jnp.array([7.0, 0.3**2, argument])
    if name in COUNTS:
        y, width = np.arange(600.0), 1.0
    elif name == "wrapped":
        reach = min(argument / 2, 3)
        y, width = 7 + reach * (np.arange(400) / 200 - 1), reach / 200
    else:
        u = (np.arange(20_000) - 9999.5) / 400
        errors, width = 0.3 * np.sinh(u), 0.3 * np.cosh(u) / 400
        kept = abs(errors) < (12 if name.startswith("log") else np.inf)
        y, width = 7 + errors[kept], width[kept]
        if name.startswith("log"):
            y = 7 * np.exp(errors[kept])
            width = width * y
    logs = lambda q: law_at(name, q[2]).log_density(jnp.asarray(y), q[0], q[1])
    scores = np.array(jax.jit(jax.jacfwd(logs))(point))
    scores[:, 2] *= name != "wrapped"
    expected = scores.T @ (scores * (np.exp(jax.jit(logs)(point)) * width)[:, None])
    root = np.asarray(law_at(name, point[2]).information(point[0], point[1]))
    size = np.sqrt(np.diag(expected)) + 1e-12
    np.testing.assert_allclose((root.T @ root - expected) / np.outer(size, size), 0, atol=2e-3)


ALL = (*NAMES, "wrapped")
START = {"k": 0.3, "scale": 0.4, "a": 3.5}


def decay(names=ALL):
    return bucy.Model(
        drift=lambda t, x, u, p: -p["k"] * x,
        sensor=lambda t, x, u, p: jnp.repeat(x, len(names)),
        noise=lambda t, x, u, p: p["scale"],
        prior=bucy.Gaussian(20.0, 0.0),
        params=START,
        distribution=[bucy_law(name, "a") for name in names],
    )


def record():
    rng, t = np.random.default_rng(1), np.linspace(0, 8, 9)
    y = 20 * np.exp(-0.3 * t)[:, None] * rng.uniform(0.8, 1.3, (9, len(ALL)))
    is_count = np.isin(ALL, COUNTS)
    y[:, is_count] = np.ceil(y[:, is_count])
    y[rng.random(y.shape) < 0.15] = np.nan
    sides = rng.integers(-1, 2, y.shape) * (np.array(ALL) != "wrapped")
    return bucy.Samples(t, y, sd=rng.uniform(0, 0.5, y.shape) * ~is_count, censored=sides)


def by_scipy(data, p):
    value = 20 * np.exp(-p["k"] * np.asarray(data.t))
    columns = zip(ALL, *(np.asarray(a).T for a in (data.y, data.sd, data.censored)), strict=True)
    return sum(
        log_probability(name, y, value, np.hypot(p["scale"], sd), p["a"], side)[~np.isnan(y)].sum()
        for name, y, sd, side in columns
    )


@pytest.mark.parametrize(
    ("backend", "solver"),
    [("native", bucy.Rosenbrock()), pytest.param("xla", diffrax.Tsit5(), marks=pytest.mark.slow)],
)
def test_the_likelihood_of_an_ode_is_exact(backend, solver):
    flt, data = bucy.ExtendedFilter(decay(), backend=backend, solver=solver, rtol=1e-9), record()
    score = lambda p: flt.with_params(p).log_likelihood(data)
    value, gradient = jax.value_and_grad(score)(flt.model.params)
    assert value == pytest.approx(by_scipy(data, START), abs=1e-5)
    for name, at in START.items():
        ahead, behind = (by_scipy(data, START | {name: at + h}) for h in (1e-6, -1e-6))
        assert gradient[name] == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


def single(distribution, noise=0.0, **more):
    drift, prior = lambda t, x, u, p: -x, bucy.Gaussian(2.0, 0.0)
    return bucy.Model(drift, noise=noise, prior=prior, distribution=distribution, **more)


@pytest.mark.parametrize(
    ("distribution", "y", "more", "words"),
    [
        ("poisson", -1.0, {}, "cannot be negative. See row 1 of 'cells'"),
        (bucy.NegativeBinomial(2), 1.5, {}, "whole number"),
        ("poisson", 0.0, {"censored": [0, -1]}, "strictly below"),
        ("poisson", 1.0, {"sd": 0.1}, "sd must be 0"),
        ("lognormal", 0.0, {}, "must be positive .* censored=-1"),
        (bucy.Wrapped(360), 3.0, {"censored": [0, 1]}, "cannot be censored"),
    ],
)
def test_a_bad_reading_is_named(distribution, y, more, words):
    model = single(distribution, outputs=["cells"], params={"k": 1.0})
    data = bucy.Samples([0.0, 1.0], [2.0, y], **more)
    for call in (bucy.ExtendedFilter(model), lambda d: bucy.fit(bucy.ExtendedFilter(model), d)):
        with pytest.raises(bucy.DataError, match=words):
            call(data)


def test_a_bad_reading_that_is_traced_fails_the_run():
    flt = bucy.ExtendedFilter(single("poisson"), backend="xla", throw=False)
    score = jax.jit(lambda y, sd: flt.log_likelihood(bucy.Samples([0.0], y[None], sd=sd)))
    assert score(3.0, 0.0) == pytest.approx(stats.poisson.logpmf(3, 2))
    assert score(-1.0, 0.0) == score(1.5, 0.0) == score(3.0, 0.1) == -np.inf


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: single("cauchy"), "not a distribution. They are: 'normal'"),
        (lambda: single(["poisson"] * 2), "has 2 entries"),
        (lambda: single({"b": "poisson"}, outputs=["a"]), "'b', which is not an output"),
        (lambda: single(bucy.StudentT("nu")), "'nu', is not a parameter"),
        (lambda: single(bucy.StudentT("nu"), params={"nu": -1.0}), "must be positive"),
        (lambda: bucy.StudentT(0), "positive number"),
        (lambda: decay(NAMES[:2]).replace(noise=np.ones((2, 2))), "number or a vector"),
    ],
)
def test_a_bad_declaration_is_named(build, words):
    with pytest.raises(bucy.ModelError, match=words):
        build()


def test_the_noise_of_a_count_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="noise has no effect"):
        single("poisson", noise=0.5)


def test_a_distribution_adds_no_leaf_and_is_kept_by_copies():
    plain, model = single("normal"), single({"a": bucy.StudentT(4)}, outputs=["a"])
    assert len(jax.tree.leaves(plain)) == len(jax.tree.leaves(model))
    assert plain.has_normal_readings and not model.replace(noise=1.0).has_normal_readings
    assert pickle.loads(pickle.dumps(model.distribution)) == (bucy.StudentT(4.0),)
