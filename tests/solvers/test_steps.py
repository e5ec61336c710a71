"""Fixed steps converge at the solver's order, and error control holds on awkward equations."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose
from support.filters import for_a_solver, ode, slow, unobserved, xla_is_slow

import bucy
from bucy.common.status import Status


def forced(t, x, u, p):
    return jnp.cos(2 * t) - x**2


def closure(t, moments):
    mean, variance = moments
    return [np.cos(2 * t) - mean**2 - variance, -4 * mean * variance + 0.09]


FORCED = bucy.Model(forced, 0.3, noise=1.0, prior=bucy.Gaussian(1.0, 0.1), t0=0.0)
AT_ONE = scipy.integrate.solve_ivp(closure, (0, 1), [1, 0.1], "DOP853", rtol=1e-13, atol=0).y[:, -1]


def error(flt):
    estimate = flt(unobserved([1.0]))
    return abs(np.array([estimate.mean[0, 0], estimate.cov[0, 0, 0]]) / AT_ONE - 1).max()


@pytest.mark.parametrize(
    ("solver", "order", "backend"),
    [
        (diffrax.Euler(), 1, "native"),
        (diffrax.Heun(), 2, "native"),
        (diffrax.Bosh3(), 3, "native"),
        (diffrax.Dopri5(), 5, "native"),
        slow(diffrax.Heun(), 2, "xla"),
        slow(diffrax.ImplicitEuler(), 1, "auto"),
        slow(diffrax.KenCarp3(), 3, "auto"),
        slow(diffrax.HalfSolver(diffrax.ImplicitEuler()), 1, "auto"),
        slow(diffrax.ImplicitEuler(root_finder=diffrax.VeryChord(1e-9, 1e-9)), 1, "auto"),
    ],
    ids=lambda value: value if isinstance(value, str | int) else type(value).__name__,
)
def test_order_of_convergence(solver, order, backend):
    flt = bucy.PolynomialFilter(FORCED, solver=solver, dt=1 / 64, backend=backend, rtol=1e-11)
    assert np.log2(error(flt) / error(flt.replace(dt=1 / 128))) == pytest.approx(order, abs=0.2)


def test_dt_is_the_largest_step_and_rounding_adds_none():
    flt = bucy.KalmanFilter(ode(lambda t, x, u, p: x, 1.0), solver=diffrax.Euler(), dt=0.1)
    grid = unobserved(0.1 * np.arange(1, 31))
    assert_allclose(flt(grid).mean[:, 0], 1.1 ** np.arange(1, 31), rtol=1e-12)
    assert_allclose(flt.replace(dt=0.04)(grid).mean[0, 0], (1 + 0.1 / 3) ** 3, rtol=1e-12)
    assert_allclose(flt.replace(dt=7.0)(grid).mean[0, 0], 1.1, rtol=1e-12)


def test_the_error_follows_the_tolerance():
    for rtol in (1e-4, 1e-7, 1e-10):
        assert 1e-4 * rtol < error(bucy.PolynomialFilter(FORCED, rtol=rtol)) < 3 * rtol


def awkward(t, x, u, p):
    """One program for several equations, of which `p` picks one."""
    rates = [
        jnp.where(t > 0.3, 1.0, 0.0),
        jnp.where(x[0] > 0, -1.0, 0.0),
        jnp.where(x[0] > 1, -3 * x[0], -x[0]),
        -50 * x[0],
        -jnp.sqrt(jnp.where(x[0] > 0, x[0], 1)) * (x[0] > 0),
        20 * x[0] * (1 - x[0]),
        1e6 * jnp.exp(-1e6 * t),
        -jnp.sign(x[0]),
    ]
    return jnp.array(rates)[p["which"].astype(int)]


def opaque(t, x, u, p):
    """The same with its switches out of sight, so that error control must cope with them."""
    whole = jax.custom_jvp(lambda t, x, p: awkward(t, x, u, p))
    whole.defjvp(lambda point, change: jax.jvp(whole.fun, point, change))
    return whole(t, x, p)


def awkward_filter(which, start, backend, **settings):
    # Zero-order kinetics comes to rest on its switch, which must be located.
    model = ode(awkward if which == 1 else opaque, start, params={"which": which})
    return bucy.ExtendedFilter(model, backend=backend, **settings)


@xla_is_slow
@pytest.mark.parametrize(
    ("which", "start", "exact", "rtol", "atol"),
    [
        pytest.param(0, 0.0, [0.7, 1.7, 39.7], 1e-5, 0, id="a jump in time"),
        pytest.param(1, 0.3, [0, 0, 0], 0, 1e-9, id="zero-order kinetics"),
        pytest.param(2, np.e, np.exp(1 / 3 - np.array([1, 2, 40])), 1e-5, 1e-12, id="a threshold"),
        pytest.param(3, 1.0, [np.exp(-50), 0, 0], 0, 1e-14, id="a decay to nothing"),
        pytest.param(4, 0.81, [0.16, 0, 0], 1e-6, 1e-9, id="a tank that empties"),
        pytest.param(5, 1e-9, [1 / (1 + 1e9 * np.exp(-20)), 1, 1], 1e-5, 0, id="a tiny seed"),
        pytest.param(6, 0.0, [1, 1, 1], 1e-5, 0, id="a burst from zero"),
    ],
)
def test_error_control(which, start, exact, rtol, atol, backend):
    estimate = awkward_filter(which, start, backend)(unobserved([1.0, 2.0, 40.0]))
    assert_allclose(estimate.mean[:, 0], exact, rtol=rtol, atol=atol)


def test_chatter_fails_and_its_remedy_works():
    flt, data = awkward_filter(7, 0.3, "native"), unobserved([1.0, 1.5, 2.0])
    assert flt(data, throw=False).status == Status.MAX_STEPS
    assert "atol" in flt.advice(Status.MAX_STEPS)
    assert_allclose(flt.replace(atol=1e-5)(data).mean, 0, atol=1e-3)


@for_a_solver
def chain(t, x, u, p):
    return jnp.concatenate([jnp.zeros(1), x[:-1]]) - x


def test_a_long_chain_grows_from_a_known_start():
    # The last state starts as the ninth power of time, which no step of the solver resolves.
    flt = bucy.KalmanFilter(ode(chain, np.eye(10)[0]), max_steps=1500)
    exact = scipy.stats.poisson.pmf(np.arange(10), [[1.0], [5.0]])
    assert_allclose(flt(unobserved([1.0, 5.0], 10)).mean, exact, rtol=1e-6)


def test_a_chain_in_float32(float32):
    flt = bucy.KalmanFilter(ode(chain, np.eye(6)[0], diffusion=0.1 * np.eye(6)[0]))
    exact = scipy.stats.poisson.pmf(np.arange(6), [[1.0], [5.0]])
    assert_allclose(flt(unobserved([1.0, 5.0], 6)).mean, exact, rtol=1e-3)


def pendulum(t, x, u, p):
    angle, speed = x / p["unit"]
    return jnp.array([speed, -jnp.sin(angle) - 0.2 * speed]) * p["unit"] / p["second"]


@pytest.mark.parametrize(
    ("solver", "backend"), [(diffrax.Tsit5(), "native"), slow(diffrax.Kvaerno5(), "xla")]
)
def test_the_answer_does_not_depend_on_the_units_or_the_clock(solver, backend):
    t, y = np.array([0.5, 2.0, 2.25, 6.0]), np.random.default_rng(0).normal(size=(4, 2))

    def run(unit, second, origin=0.0):
        unit = np.array(unit)
        model = bucy.Model(
            pendulum,
            0.3 * unit / second**0.5,
            noise=0.5 * unit,
            prior=bucy.Gaussian([1, 0] * unit, [0.1, 0] * unit**2),
            t0=origin,
            params={"unit": unit, "second": second},
        )
        flt = bucy.CubatureFilter(model, solver=solver, backend=backend)
        estimate = flt(bucy.Samples(origin + t * second, y * unit))
        density = estimate.log_likelihood + len(t) * np.log(unit).sum()
        return [*np.ravel(estimate.mean / unit), *np.ravel(estimate.std / unit), density]

    plain = run([1.0, 1.0], 1.0)
    assert_allclose(run([1e-30, 1e-30], 1e-15), plain, rtol=1e-8)
    assert_allclose(run([6e23, 1e-19], 3e12), plain, rtol=1e-8)
    assert_allclose(run([1.0, 1.0], 1.0, origin=1.7e9), plain, rtol=1e-8)


@xla_is_slow
def test_the_last_stage_of_an_interval_keeps_its_own_input(backend):
    model = ode(lambda t, x, u, p: u, 0.0)
    flt = bucy.KalmanFilter(model, solver=diffrax.Heun(), dt=1.0, backend=backend)
    data = unobserved([1.0, 2.0], inputs=bucy.Inputs([0, 1, 2], [1, 10, 100]))
    assert flt(data).mean[:, 0].tolist() == [1, 11]
