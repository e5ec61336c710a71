"""On a linear model, every Gaussian filter is the plain Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose
from support.filters import KINDS, slow
from support.kalman import kalman

import bucy


def opaque(x):
    """The identity, in a form that hides the linearity from a rule that looks for it."""
    return jnp.sinh(jnp.arcsinh(x))


def plain(x):
    return x


def linear_model(view):
    drift = lambda t, x, u, p: p["A"] @ view(x) + p["B"] @ u + p["wave"] * jnp.sin(3 * t)
    sensor = lambda t, x, u, p: p["C"] @ view(x) + p["E"] @ u
    return lambda c: bucy.Model(
        drift,
        c["G"],
        sensor,
        c["D"],
        bucy.Gaussian(c["mean"], c["root"] @ c["root"].T),
        t0=-0.2,
        params={name: c[name] for name in ("A", "B", "C", "E", "wave")},
        inputs=("a", "b"),
    )


MODELS = {kind: linear_model(plain if kind in KINDS[:2] else opaque) for kind in KINDS}


def problem(seed, n=3, m=3, interpolation="hold", singular=False, diagonal=False):
    rng = np.random.default_rng(seed)
    shapes = {"A": (n, n), "B": (n, 2), "C": (m, n), "E": (m, 2), "G": (n, n), "D": (m, m)}
    shapes |= {"wave": n, "mean": n, "root": (n, n)}
    c = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    c["A"] /= np.sqrt(n)
    if singular:
        c["G"][:, 1:], c["root"][:, 1:], c["D"][:, 0] = 0, 0, 0
    if diagonal:
        c["D"] = rng.uniform(0.5, 2, m)
    t = np.cumsum(rng.uniform(0.05, 0.6, 8))
    # A replicate of an exact reading would have no density.
    t[3] = t[3] if singular else t[2]
    y = np.where(rng.random((8, m)) < 0.25, np.nan, rng.normal(size=(8, m)))
    y[5] = np.nan
    # Knots before the start, between samples, on a sample, and after the end.
    knots = np.sort([-1.0, -0.5, *rng.uniform(0, t[-1], 3), t[4], t[-1] + 1])
    return c, bucy.Samples(t, y, bucy.Inputs(knots, rng.normal(size=(7, 2)), interpolation))


def oracle(c, data):
    knots, levels = np.asarray(data.inputs.t), np.asarray(data.inputs.u)

    def u(time):
        if data.inputs.interpolation == "hold":
            return levels[np.searchsorted(knots, time, side="right") - 1]
        return np.array([np.interp(time, knots, column) for column in levels.T])

    return kalman(
        np.asarray(data.t),
        data.y,
        A=c["A"],
        b=lambda time: c["B"] @ u(time) + c["wave"] * np.sin(3 * time),
        G=c["G"],
        C=c["C"],
        d=lambda time: c["E"] @ u(time),
        D=c["D"] if c["D"].ndim == 2 else np.diag(c["D"]),
        mean=c["mean"],
        cov=c["root"] @ c["root"].T,
        t0=-0.2,
        breaks=knots,
    )


def assert_is_kalman(kind, backend, c, data, tolerance=1e-7, rtol=1e-10):
    estimate, expected = kind(MODELS[kind](c), backend=backend, rtol=rtol)(data), oracle(c, data)
    assert_allclose(estimate.mean, expected.mean, rtol=tolerance, atol=tolerance)
    assert_allclose(estimate.cov, expected.cov, rtol=tolerance, atol=tolerance)
    assert_allclose(estimate.log_likelihood, expected.log_likelihood, rtol=tolerance)


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        (KINDS[1], "native"),
        slow(KINDS[1], "xla"),
        *(slow(KINDS[i], "native") for i in (0, 2, 3, 4)),
    ],
)
def test_random_models_with_full_and_singular_noise(kind, backend):
    for seed in range(4):
        assert_is_kalman(kind, backend, *problem(seed, singular=seed % 2))


@pytest.mark.parametrize(
    ("kind", "backend"),
    [(KINDS[0], "native"), slow(KINDS[3], "native")],
)
def test_linear_inputs_and_independent_noise(kind, backend):
    for seed in range(3):
        c, data = problem(seed, n=2, interpolation="linear", diagonal=True)
        assert_is_kalman(kind, backend, c, data)


def test_float32(float32):
    assert_is_kalman(bucy.KalmanFilter, "native", *problem(0), tolerance=1e-3, rtol=None)


@pytest.mark.slow
def test_many_channels_with_correlated_noise():
    kind = bucy.KalmanFilter
    for singular in (False, True):
        assert_is_kalman(kind, "auto", *problem(1, n=2, m=26, singular=singular), tolerance=1e-6)


def test_many_channels_on_a_few_states_suit_the_kernel():
    assert_is_kalman(bucy.KalmanFilter, "native", *problem(2, n=2, m=40, diagonal=True))


@pytest.mark.slow
def test_many_states():
    assert_is_kalman(bucy.KalmanFilter, "auto", *problem(3, n=50, m=26, diagonal=True))


@pytest.mark.parametrize(
    ("scheme", "backend"),
    [("split", "native"), ("sde", "native")],
)
def test_increments_of_a_smooth_path_converge_to_kalman_bucy(scheme, backend):
    def equations(t, moments):
        mean, variance = moments
        return [-mean + variance * 4 * (np.cos(t) - mean), -2 * variance + 1 - 4 * variance**2]

    exact = scipy.integrate.solve_ivp(equations, (0, 2), [1, 2], rtol=1e-12, atol=1e-12).y[:, -1]
    model = bucy.Model(lambda t, x, u, p: -x, 1.0, noise=0.5, prior=bucy.Gaussian(1.0, 2.0))
    flt, errors = bucy.KalmanFilter(model, scheme=scheme, backend=backend), []
    for end in (100, 200):
        # The same length of record for both, so that it compiles once.
        t = np.arange(201) * 2 / end
        estimate = flt(bucy.Increments(t, np.diff(np.sin(t))))
        errors.append(abs(np.array([estimate.mean[end, 0], estimate.cov[end, 0, 0]]) - exact).max())
    assert errors[1] < 1e-4
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_an_estimate_is_a_table_and_a_pytree():
    c, data = problem(0)
    estimate = bucy.PolynomialFilter(
        MODELS[bucy.PolynomialFilter](c), rtol=1e-10, backend="native"
    )(data)
    table = estimate.to_pandas()
    assert list(table) == ["t", "x0", "x1", "x2", "x0_std", "x1_std", "x2_std"]
    assert_allclose(table["x1_std"] ** 2, estimate.cov[:, 1, 1])
    with pytest.raises(bucy.errors.OptionError, match="batch"):
        jax.tree.map(lambda array: array[None], estimate).to_pandas()
    with pytest.raises(AttributeError, match="probabilities"):
        estimate.probabilities  # noqa: B018
