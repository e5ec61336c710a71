"""A steady state as a prior, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq

import bucy

slow = pytest.mark.slow
UNSEEN = bucy.Samples([0.0], [np.nan])
FEED = bucy.Inputs([3.0, 4.0], [2.0, 5.0])
STEP = bucy.Samples([3.0, 4.5, 6.0], [1.1, 1.9, 3.0], FEED)


def autonomous(rate, guess, diffusion=0.0, k=2.0):
    drift = lambda t, x, u, p: jnp.array(rate(x, p["k"]))
    first = lambda t, x, u, p: x[:1]
    return bucy.Model(drift, diffusion, first, 0.1, bucy.SteadyState(guess), params={"k": k})


def reactor(prior, diffusion):
    """Its equilibrium is the root of u / k, and its rate there is twice the root of u k."""
    drift = lambda t, x, u, p: u - p["k"] * x**2
    return bucy.Model(drift, diffusion, None, 0.2, prior, params={"k": bucy.positive(1.5)})


def exact_prior(diffusion):
    return lambda p: bucy.Gaussian(jnp.sqrt(2 / p["k"]), diffusion**2 / 4 / jnp.sqrt(2 * p["k"]))


@pytest.mark.parametrize(
    ("backend", "diffusion", "prior"),
    [
        ("native", 0.3, bucy.SteadyState(0.0)),
        pytest.param("xla", 0.0, lambda p: bucy.SteadyState(p["k"]), marks=slow),
    ],
)
def test_the_likelihood_and_its_gradient_under_the_first_inputs(backend, diffusion, prior):
    found, expected = (
        bucy.ExtendedFilter(reactor(each, diffusion), backend=backend)
        for each in (prior, exact_prior(diffusion))
    )
    score = lambda flt, k: flt.with_params({"k": k}).log_likelihood(STEP)
    value, slope = jax.jit(jax.value_and_grad(lambda k: score(found, k)))(1.5)
    np.testing.assert_allclose(value, score(expected, 1.5), rtol=1e-5)
    difference = (score(expected, 1.5001) - score(expected, 1.4999)) / 2e-4
    np.testing.assert_allclose(slope, difference, rtol=1e-4)


@slow
def test_second_derivatives_with_a_total_that_depends_on_the_parameters():
    def moments(v):
        # Two compartments exchange matter, and the second has the volume v.
        flow = lambda x: 1e6 * (x[0] - 3 * x[1])
        model = autonomous(lambda x, v: [-flow(x), flow(x) / v], [1.0, 0.0]).replace(
            diffusion=lambda t, x, u, p: 1e3 * jnp.array([[-1], [1 / p["k"]]]),
            prior=lambda p: bucy.SteadyState(jnp.array([1.0, p["k"]])),
        )
        law = model.with_params({"k": v}).initial_law()
        return jnp.array([law.mean[1], law.cov[0, 0]])

    exact = lambda v: jnp.array([(1 + v * v) / (3 + v), 0.5 / (1 + 3 / v)])
    orders = lambda f: lambda v: (f(v), *jax.jvp(jax.jacrev(f), (v,), (1.0,)))
    np.testing.assert_allclose(jax.jit(orders(moments))(0.7), orders(exact)(0.7), rtol=1e-7)


@slow
def test_the_covariance_of_a_stiff_linear_model_in_unequal_units():
    source, units = np.random.default_rng(0), np.array([1e-9, 1.0, 1e4, 30.0])
    slope = np.diag([1e5, 1.0, 1e-3, 10.0]) @ (source.normal(size=(4, 4)) - 3 * np.eye(4))
    factor, rest = source.normal(size=(4, 2)), source.normal(size=4)
    rate = lambda x, k: units * (slope @ (x / units - rest))
    law = autonomous(rate, np.zeros(4), units[:, None] * factor).initial_law()
    np.testing.assert_allclose(law.mean, units * rest, rtol=1e-9)
    expected = solve_continuous_lyapunov(slope, -factor @ factor.T)
    np.testing.assert_allclose(law.cov / np.outer(units, units), expected, rtol=1e-5)


@slow
def test_totals_of_very_different_sizes_in_a_batch_of_stiff_enzymes():
    def rate(x, k):
        binding, turnover, back = 1e9 * x[0] * x[1] - 1e5 * x[2], 10 * x[2], k * x[3]
        return [turnover - binding, back - binding, binding - turnover, turnover - back]

    model, k = autonomous(rate, [1e-10, 1e-3, 0, 0]), np.array([1e-4, 1e-6])
    enzyme, free, bound, product = jax.vmap(
        lambda k: model.with_params({"k": k}).initial_law().mean
    )(k).T
    # The rates span twelve orders of magnitude, and rounding is amplified by up to that.
    np.testing.assert_allclose(enzyme + bound, 1e-10, rtol=1e-5)
    np.testing.assert_allclose(free + bound + product, 1e-3, rtol=1e-5)
    np.testing.assert_allclose(1e9 * enzyme * free, (1e5 + 10) * bound, rtol=1e-9)
    np.testing.assert_allclose(10 * bound, k * product, rtol=1e-6)


def robertson(x, k):
    first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-first, first - second, second]


def catalysed(x, k):
    return [x[1] - x[0], x[0] - x[1], k - x[2] - x[0] * x[2], x[0] * x[2]]


FINAL_SIZE = brentq(lambda s: np.log(s / 0.99) - 2 * (s - 1), 0.01, 0.5)
# The rate, the guess, and the equilibrium if there is one.
CASES = {
    "stiff and singular": (robertson, [1, 0, 0], [0, 0, 1]),
    "not Newton's root": (lambda x, k: [x[0] - x[0] ** 3], [0.5], [1]),
    "absent catalyst": (catalysed, [0, 0, 1, 0], [0, 0, 2, 0]),
    "lightly damped": (lambda x, k: [x[1], k - x[0] - 2e-4 * x[1]], [0, 0], [2, 0]),
    "epidemic": (
        lambda x, k: [-k * x[0] * x[1], (k * x[0] - 1) * x[1]],
        [0.99, 0.01],
        [FINAL_SIZE, 0],
    ),
    "unstable": (lambda x, k: [k * x[0]], [0.0], None),
    "undamped": (lambda x, k: [x[1], -k * x[0]], [1, 0], None),
    "limit cycle": (lambda x, k: [x[1], k * (1 - x[0] ** 2) * x[1] - x[0]], [1, 0], None),
    "growing total": (lambda x, k: [1 + x[1] - x[0], x[0] - x[1]], [1, 0], None),
    "steady growth": (lambda x, k: [k], [1], None),
}


@functools.cache
def all_cases():
    """One model that a parameter makes into each case, so that they share a compile."""

    def drift(t, x, u, p):
        rates = [jnp.array([*rate(x, p["k"]), 0, 0, 0][:4]) for rate, *_ in CASES.values()]
        return jnp.select([p["case"] == i for i in range(len(rates))], rates)

    params = {"k": 2.0, "case": 0.0, "guess": np.zeros(4)}
    prior = lambda p: bucy.SteadyState(p["guess"])
    return bucy.ExtendedFilter(
        bucy.Model(drift, 0.0, lambda t, x, u, p: x[:1], 0.1, prior, params=params)
    )


def case(name):
    guess = np.array([*CASES[name][1], 0, 0, 0][:4], float)
    return all_cases().with_params({"case": float(list(CASES).index(name)), "guess": guess})


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_equilibrium_is_the_one_that_is_reached_or_a_clear_failure(name):
    if (expected := CASES[name][2]) is None:
        with pytest.raises(bucy.FilterError, match="reaches no stable equilibrium"):
            case(name)(UNSEEN)
    else:
        np.testing.assert_allclose(case(name)(UNSEEN).mean[0, : len(expected)], expected, atol=1e-6)


@slow
def test_an_equilibrium_that_the_path_chooses_refuses_a_derivative():
    flt = bucy.ExtendedFilter(autonomous(*CASES["epidemic"][:2]))
    with pytest.raises(bucy.FilterError, match="only through conserved totals"):
        jax.grad(lambda k: flt.with_params({"k": k}).log_likelihood(UNSEEN))(2.0)


@slow
def test_simulation_and_design_start_at_rest():
    model, exact = reactor(bucy.SteadyState(0.0), 0.3), reactor(exact_prior(0.3), 0.3)
    for call in (
        lambda model: bucy.simulate(model, STEP.t, key=jax.random.key(0), inputs=FEED).x,
        lambda model: bucy.fisher_information(bucy.ExtendedFilter(model), STEP).matrix,
    ):
        np.testing.assert_allclose(call(model), call(exact), rtol=1e-5)


@slow
def test_a_run_goes_on_under_inputs_that_have_no_equilibrium():
    drained, later = bucy.Inputs([6.0], [-0.1]), bucy.Samples([6.0, 6.5], [1.9, 1.0])
    ends = []
    for prior in (bucy.SteadyState(0.0), exact_prior(0.0)):
        online = bucy.Online(bucy.ExtendedFilter(reactor(prior, 0.0))).extend(STEP)
        ends.append(online.extend(bucy.Samples(later.t, later.y, drained)).mean)
    np.testing.assert_allclose(*ends, rtol=1e-6)


@slow
def test_filters_of_other_families_start_at_rest():
    model = bucy.Model(lambda t, x, u, p: u - x, 0.5, None, 0.4, bucy.SteadyState(0.0))
    known = bucy.KalmanFilter(model.replace(prior=bucy.Gaussian(2.0, 0.125)))
    modes = bucy.SwitchingModel([model, model], [[-1, 1], [1, -1]])
    parallel = bucy.KalmanFilter(model, parallel=True)
    for flt in (bucy.GridFilter(model, (-2, 8)), bucy.IMMFilter(modes), parallel):
        np.testing.assert_allclose(flt(STEP).mean, known(STEP).mean, atol=1e-3)
    with pytest.raises(bucy.OptionError, match="Pass bounds"):
        bucy.GridFilter(model)


@slow
def test_the_bounds_start_at_rest():
    model = bucy.Model(lambda t, x, u, p: u - x, 0.5, None, 0.4, bucy.SteadyState(0.0))
    fisher = bucy.cramer_rao_bound(model, STEP.t, key=jax.random.key(0), runs=16, inputs=FEED)
    np.testing.assert_allclose(fisher.cov[0], 0.125)
    np.testing.assert_allclose(bucy.mse_bounds(model, STEP.t, inputs=FEED).upper[0], 0.125)


def test_bad_input_is_named():
    with pytest.raises(bucy.ModelError, match="guess must be a vector"):
        bucy.SteadyState(np.ones((2, 2)))
    with pytest.raises(bucy.ModelError, match=r"initial_law\(t, u\)"):
        reactor(bucy.SteadyState(0.0), 0.0).initial_law()
