"""A linear model with constant coefficients is predicted with no solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.filters import xla_is_slow
from support.kalman import kalman

import bucy
from bucy.errors import FilterError

slow = pytest.mark.slow


def drift(t, x, u, p):
    return p["A"] @ x + p["b"] * (1 + u.sum())


def diffusion(t, x, u, p):
    return p["G"]


def sensor(t, x, u, p):
    return p["C"] @ x


def problem(matrix, seed=0, **changes):
    """A filter, and the arguments that make `kalman` the same one."""
    rng, n = np.random.default_rng(seed), len(matrix)
    p = {"A": np.array(matrix, float), "b": rng.normal(size=n), "G": rng.normal(size=(n, n))}
    p |= {"C": rng.normal(size=(2, n))} | changes
    model = bucy.Model(drift, diffusion, sensor, 0.5, bucy.Gaussian(np.ones(n), 2.0), params=p)
    rest = {"D": 0.5 * np.eye(2), "mean": np.ones(n), "cov": 2 * np.eye(n)}
    return bucy.KalmanFilter(model), p | rest


def record(t, missing=0.2, seed=0, **more):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(len(t), 2))
    return bucy.Samples(t, np.where(rng.uniform(size=y.shape) < missing, np.nan, y), **more)


def assert_same(found, expected, rtol=1e-10):
    for name in ("mean", "cov", "log_likelihood"):
        value = np.asarray(getattr(expected, name))
        assert_allclose(getattr(found, name), value, rtol=rtol, atol=rtol * abs(value).max())


MATRICES = {
    "damped": [[-0.3, 4], [-4, -0.1]],
    "zero": [[0, 0], [0, 0]],
    "integrator": [[0, 1], [0, 0]],
    "closed": [[-2, 1], [2, -1]],
    "unstable": [[0.3, 1], [0, -2]],
    "stiff": [[-2000, 0], [2000, -1]],
}
TIMES = {
    "even": 3 + 0.1 * np.arange(12),
    "uneven": np.cumsum([0, 0.5, 0.5, 0, 1e-9, 7.3, 0.5, 0.01, 2, 0.25, 0.5, 1.7]),
}


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("name", MATRICES)
def test_any_matrix_at_any_times(name, times):
    (flt, p), data = problem(MATRICES[name]), record(TIMES[times])
    estimate = flt(data)
    assert_same(estimate, kalman(TIMES[times], data.y, **p))
    assert (estimate.steps.method, estimate.backend) == ("exact", "native")
    assert estimate.steps.accepted == np.count_nonzero(np.diff(data.t))


@xla_is_slow
def test_an_ornstein_uhlenbeck_state_across_a_billion_time_constants(backend):
    data, noise = bucy.Samples([0, 0.5, 0.5 + 5e8], [np.nan, np.nan, 3.5]), 0.2
    model = bucy.Model(
        lambda t, x, u, p: p["k"] * (3 - x),
        0.8,
        None,
        noise,
        bucy.Gaussian(0, 1),
        params={"k": 2.0},
    )
    flt = bucy.KalmanFilter(model, backend=backend)
    found = jax.jit(jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data)))
    exact = lambda k: jax.scipy.stats.norm.logpdf(3.5, 3, (0.8**2 / (2 * k) + noise**2) ** 0.5)
    assert_allclose(found(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-12)


@slow
@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_inputs_between_the_samples(interpolation):
    (flt, p), t = problem(MATRICES["damped"]), TIMES["uneven"]
    knots, levels = np.array([0, 0.7, 1.0, 6.0, 20]), np.array([1.0, -2, 0.5, 3, 0])
    data = record(t, inputs=bucy.Inputs(knots, levels, interpolation))
    held = lambda s: levels[np.searchsorted(knots, s, "right") - 1]
    u = held if interpolation == "hold" else lambda s: np.interp(s, knots, levels)
    expected = kalman(t, data.y, **p | {"b": lambda s: p["b"] * (1 + u(s))}, breaks=knots)
    assert flt(data).steps.method == "exact"
    assert_same(flt(data), expected, 1e-9)


@slow
def test_a_held_input_may_enter_through_any_function():
    heated = lambda t, x, u, p: jnp.exp(u) - 2 * x
    flt = bucy.KalmanFilter(bucy.Model(heated, 0.1, noise=1.0, prior=bucy.Gaussian(0.0, 1.0)))
    data = bucy.Samples([0.0, 3.0], [np.nan, np.nan], bucy.Inputs([0, 1], [0.0, 2.0]))
    level = (1 - np.exp(-2)) / 2 * np.exp(-4) + np.exp(2) * (1 - np.exp(-4)) / 2
    assert flt(data).steps.method == "exact"
    assert_allclose(flt(data).mean[1, 0], level, rtol=1e-13)


@slow
def test_gradients_in_the_coefficients_and_the_times():
    (flt, p), t = problem(MATRICES["closed"]), np.cumsum([0, 0.5, 0.5, 0.5, 7.3, 0.01])
    y, rng = np.asarray(record(t).y), np.random.default_rng(1)
    point = {name: p[name] for name in "AbG"} | {"t": t}
    way = {name: rng.normal(size=value.shape) for name, value in point.items()}

    def score(at):
        params = {name: at[name] for name in "AbG"}
        return flt.with_params(params).log_likelihood(bucy.Samples(at["t"], y))

    exact = lambda s: kalman(y=y, **p | {k: point[k] + s * way[k] for k in way}).log_likelihood
    gradient = jax.jit(jax.grad(score))(point)
    found = sum(np.vdot(gradient[name], way[name]) for name in way)
    assert_allclose(found, (exact(1e-6) - exact(-1e-6)) / 2e-6, rtol=1e-6)


@slow
def test_increments_of_any_length_agree_with_a_tight_solver():
    flt, t = problem(MATRICES["damped"])[0], np.unique(TIMES["uneven"].round(3))
    data = bucy.Increments(t, record(t[1:]).y, bucy.Inputs([0, 2, 9], [0.0, 1, -1], "linear"))
    assert flt(data).steps.method == "exact"
    assert_same(flt(data), flt.replace(solver=diffrax.Tsit5(), rtol=1e-11)(data), 1e-8)


@slow
def test_the_modes_of_a_switching_model():
    mode = lambda A: bucy.Model(lambda t, x, u, p: A @ x, 0.3, None, 0.5, bucy.Gaussian([1, 1], 2))
    modes = {name: mode(np.array(MATRICES[name], float)) for name in ("damped", "closed")}
    model = bucy.SwitchingModel(modes, [[-0.3, 0.3], [0.1, -0.1]])
    flt, data = bucy.IMMFilter(model), record(TIMES["uneven"])
    found, solved = flt(data), flt.replace(solver=diffrax.Tsit5(), rtol=1e-11)(data)
    assert (found.steps.method, solved.steps.method) == ("exact", "Tsit5")
    assert_same(found, solved, 1e-8)
    assert_allclose(found.probabilities, solved.probabilities, atol=1e-8)


@slow
def test_doses_and_a_lognormal_reading_of_an_ode():
    model = bucy.Model(
        lambda t, x, u, p: jnp.stack([-3 * x[0], 3 * x[0] - x[1]]),
        sensor=lambda t, x, u, p: x[1],
        noise=0.2,
        prior=bucy.Gaussian(np.zeros(2), 0.0),
        t0=0.0,
        distribution="lognormal",
    )
    t, doses = np.array([0.5, 2.0, 13.0, 200.0]), bucy.Doses([0.0, 12.0], [[100.0, 0], [50, 0]])
    after = lambda s: np.where(s > 0, 1.5 * (np.exp(-s) - np.exp(-3 * s)), 0)
    level = 100 * after(t) + 50 * after(t - 12)
    estimate = bucy.ExtendedFilter(model)(bucy.Samples(t, 1.1 * level, doses=doses))
    assert estimate.steps.method == "exact"
    assert_allclose(estimate.mean[:, 1], level, rtol=1e-12)
    expected = stats.lognorm.logpdf(1.1 * level, 0.2, scale=level).sum()
    assert_allclose(estimate.log_likelihood, expected, rtol=1e-11)


class Inflated(bucy.KalmanFilter):
    def state_noise(self, t, belief, u):
        return 2 * super().state_noise(t, belief, u)


@slow
@pytest.mark.parametrize(
    ("kind", "changes", "settings", "method"),
    [
        (bucy.CubatureFilter, {"sensor": lambda t, x, u, p: x**2}, {}, "exact"),
        (bucy.KalmanFilter, {"drift": jax.jit(lambda t, x, u, p: u - x)}, {}, "exact"),
        (bucy.KalmanFilter, {}, {"solver": diffrax.Tsit5()}, "Tsit5"),
        (bucy.KalmanFilter, {}, {"dt": 0.1}, "Tsit5"),
        (bucy.KalmanFilter, {}, {"max_dt": 0.1}, "Tsit5"),
        (Inflated, {}, {}, "Tsit5"),
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: -t * x}, {}, "Tsit5"),
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: -u * x}, {}, "Tsit5"),
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: u * u - x}, {}, "Tsit5"),
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: (t > 0.5) - x}, {}, "Tsit5"),
        (bucy.KalmanFilter, {"diffusion": lambda t, x, u, p: u}, {}, "Tsit5"),
        (bucy.ExtendedFilter, {"diffusion": lambda t, x, u, p: x}, {}, "Tsit5"),
    ],
)
def test_where_it_steps_aside(kind, changes, settings, method):
    model = bucy.Model(lambda t, x, u, p: u - x, 1.0, None, 1.0, bucy.Gaussian(0, 1), inputs=["u"])
    data = bucy.Samples([0.0, 1], [0.0, 1], bucy.Inputs([0, 1], [1.0, 2], "linear"))
    flt = kind(model.replace(**changes), **settings)
    found = jax.eval_shape(lambda: flt.replace(backend="xla")(data, throw=False))
    assert found.steps.method == method


@slow
def test_an_overflow_fails_by_name_and_has_no_gradient():
    flt, data = problem(MATRICES["unstable"])[0], record([0.0, 1, 2, 1e5])
    with pytest.raises(FilterError, match="between t = 2 and t = 100000"):
        flt(data)
    score = lambda p: flt.with_params(p).log_likelihood(data, throw=False)
    value, gradient = jax.value_and_grad(score)(flt.model.params)
    assert value == -np.inf and not any(leaf.any() for leaf in gradient.values())


@slow
def test_fast_rates_that_cancel_are_left_to_the_stiff_solver():
    def exchange(t, x, u, p):
        flux = p["k"] * (x[0] - 3 * x[1])
        return jnp.stack([-flux, flux - 1e-3 * x[1]])

    start = bucy.Gaussian([0.75, 0.25], 0.0)
    flt = bucy.KalmanFilter(bucy.Model(exchange, noise=0.1, prior=start, params={"k": 1e5}))
    data = record([0.0, 1e3], missing=1)
    for k, method in [(1e5, "exact"), (1e10, "Rosenbrock")]:
        estimate = flt.with_params({"k": k})(data)
        assert estimate.steps.method == method
        assert_allclose(estimate.mean[1].sum(), np.exp(-0.25), rtol=1e-6)


CHAIN = np.diag([1, 1.3, 1.6], -1) - np.diag([1, 1.3, 1.6, 2])


def long_record(inputs):
    """Equal gaps but for one, with values missing here and there once the gain has settled."""
    t = 0.3 * np.arange(600) + 0.1 * (np.arange(600) > 400)
    y = np.array(record(t, missing=0).y)
    y[150, 0] = y[280:283] = np.nan
    return bucy.Samples(t, y, bucy.Inputs(t, np.sin(t)) if inputs else None)


@pytest.mark.parametrize("inputs", [False, pytest.param(True, marks=slow)])
def test_a_settled_gain_changes_nothing(inputs):
    (flt, p), data = problem(CHAIN), long_record(inputs)
    estimate, t = flt(data), np.asarray(data.t)
    if inputs:
        # Deviations of zero keep the gain from settling, and change nothing else.
        expected = flt(bucy.Samples(t, data.y, data.inputs, sd=0.0))
    else:
        expected = kalman(t, data.y, **p)
    assert_same(estimate, expected, 1e-12)
    assert (estimate.cov[140] == estimate.cov[139]).all() and estimate.steps.accepted == 599


@slow
def test_a_settled_gain_on_increments_and_its_gradient():
    flt, t = problem(CHAIN)[0], 0.25 * np.arange(400)
    dy, feed = 0.25 * np.asarray(record(t[1:], missing=0.002).y), bucy.Inputs([0, 50.1], [0.0, 1])
    data = bucy.Increments(t, dy, feed)
    score = lambda s, data: flt.with_params({"A": s * CHAIN}).log_likelihood(data)
    # A record with doses and inputs never settles.
    plain = bucy.Increments(t, dy, feed, doses=bucy.Doses([0.0], np.zeros((1, 4))))
    found, expected = (jax.value_and_grad(score)(1.0, each) for each in (data, plain))
    assert_allclose(found, expected, rtol=1e-11)


@slow
def test_a_covariance_that_starts_settled_still_has_its_derivative():
    (flt, p), t = problem(CHAIN), 0.3 * np.arange(300)
    y = np.asarray(record(t, missing=0).y)
    move = linalg.expm(0.3 * CHAIN)
    steady = linalg.solve_continuous_lyapunov(CHAIN, -p["G"] @ p["G"].T)
    cov = linalg.solve_discrete_are(move.T, p["C"].T, steady - move @ steady @ move.T, p["D"] ** 2)
    flt = bucy.KalmanFilter(flt.model.replace(prior=bucy.Gaussian(p["mean"], cov)))
    score = lambda s: flt.with_params({"G": s * p["G"]}).log_likelihood(bucy.Samples(t, y))
    exact = lambda s: kalman(t, y, **p | {"G": s * p["G"], "cov": cov}).log_likelihood
    assert_allclose(jax.grad(score)(1.0), (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rtol=1e-7)


@slow
def test_a_batch_whose_runs_settle_at_different_times():
    flt, data, scales = problem(CHAIN)[0], long_record(False), np.array([0.01, 1, 1000])
    score = lambda s: flt.with_params({"A": s * CHAIN}).log_likelihood(data)
    expected = [flt.with_params({"A": s * CHAIN})(data).log_likelihood for s in scales]
    assert_allclose(jax.vmap(score)(scales), expected, rtol=1e-12)


@slow
def test_single_precision(float32):
    (flt, p), t = problem(MATRICES["stiff"]), TIMES["uneven"].astype(np.float32)
    data = record(t)
    assert flt(data).mean.dtype == np.float32
    assert_same(flt(data), kalman(t.astype(float), data.y, **p), 2e-5)


@slow
def test_the_information_and_the_diagnosis_agree_with_a_tight_solver():
    drift = lambda t, x, u, p: jnp.stack([u[0] - p["k"] * x[0], p["k"] * x[0] - x[1]])
    noisy, last = lambda t, x, u, p: p["q"], lambda t, x, u, p: x[1]
    params, start = {"k": 2.0, "q": 0.3}, bucy.Gaussian(np.zeros(2), 0.1)
    flt = bucy.KalmanFilter(bucy.Model(drift, noisy, last, 0.1, start, params=params))
    solved = flt.replace(solver=diffrax.Tsit5(), rtol=1e-10)
    t, inputs = TIMES["uneven"], bucy.Inputs([0.0, 3], [1.0, -1])
    information = lambda flt: bucy.fisher_information(flt, t, inputs, runs=2).matrix
    assert_allclose(information(flt), information(solved), rtol=1e-7)
    data = bucy.Samples(t, np.sin(t), inputs)
    innovations = lambda flt: bucy.diagnose(flt, data).innovations
    assert_allclose(innovations(flt), innovations(solved), atol=1e-7)
