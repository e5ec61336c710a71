"""Doses in every filter, against closed forms and a Kalman filter of the model without them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.doses import AMOUNTS, DOSES, TIMES, T, Y, absorption, decay, response

import bucy


@pytest.mark.parametrize(
    ("solver", "noise"), [(None, 0.0), pytest.param(bucy.Rosenbrock(), 0.3, marks=pytest.mark.slow)]
)
def test_doses_add_their_response(backend, solver, noise):
    flt = bucy.ExtendedFilter(absorption(noise, noise), solver=solver, backend=backend)
    found, added = flt(bucy.Samples(T, Y, doses=DOSES)), response(T)
    plain = bucy.KalmanFilter(absorption(noise, noise))(bucy.Samples(T, Y - added[:, 1]))
    assert found.backend == backend
    np.testing.assert_allclose(found.mean, plain.mean + added, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.log_likelihood, plain.log_likelihood, rtol=1e-5)


def one_sided(function, times):
    """Backward differences in each time, so that a sample at that time still sees the dose."""
    return np.array([(function(times) - function(times - h)) / 1e-6 for h in 1e-6 * np.eye(6)])


@pytest.mark.parametrize(
    ("backend", "solver", "noise"),
    [
        ("native", None, 0.3),
        pytest.param("native", bucy.Rosenbrock(), 0.0, marks=pytest.mark.slow),
        pytest.param("xla", bucy.Rosenbrock(), 0.3, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_in_amounts_and_times(backend, solver, noise):
    flt = bucy.ExtendedFilter(absorption(noise, noise), solver=solver, backend=backend)
    amounts = AMOUNTS * (np.arange(6) != 1)[:, None]
    score = lambda *doses: flt.log_likelihood(bucy.Samples(T, Y, doses=bucy.Doses(*doses)))
    by_time, by_amount = jax.grad(score, (0, 1))(TIMES, amounts)

    plain = bucy.KalmanFilter(absorption(noise, noise))
    exact = lambda t, a: plain.log_likelihood(bucy.Samples(T, Y - response(T, t, a)[:, 1]))
    expected = one_sided(lambda t: exact(t, amounts), TIMES)
    np.testing.assert_allclose(by_time, expected, rtol=1e-3, atol=1e-4)
    steps = 1e-3 * np.eye(12).reshape(12, 6, 2)
    expected = [(exact(TIMES, amounts + h) - exact(TIMES, amounts - h)) / 2e-3 for h in steps]
    np.testing.assert_allclose(by_amount.ravel(), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_the_sensor_is_not_read_at_a_dose(backend):
    model = decay(0.0, 0.0).replace(sensor=lambda t, x, u, p: jnp.log(x))
    flt = bucy.ExtendedFilter(model, backend=backend)
    data = lambda a: bucy.Samples([0.0, 1.0], [1.0, 0.0], doses=bucy.Doses(0.0, a))
    found = jax.vmap(jax.grad(lambda a: flt.log_likelihood(data(a))))(jnp.array([2.0, 3.0]))
    a = np.array([2.0, 3.0])
    np.testing.assert_allclose(found, 4 * (1.5 - 2 * np.log(a)) / a, rtol=1e-5)


def twin_modes():
    return bucy.SwitchingModel({"a": decay(), "b": decay()}, [[-1, 1.0], [2.0, -2]])


class Subclass(bucy.ExtendedFilter):
    def summarize(self, belief):
        return super().summarize(belief) | {"twice": 2 * belief.mean}


FAMILIES = {
    "cubature": (lambda: bucy.CubatureFilter(decay()), 1e-6),
    "bound": (lambda: bucy.BoundOptimalFilter(decay(), (-0.5, -0.5), (1.0, 1.0)), 1e-6),
    "grid": (lambda: bucy.GridFilter(decay(), (-4.0, 8.0), 301), 1e-4),
    "particle": (lambda: bucy.ParticleFilter(decay(), 20_000, key=jax.random.key(0)), 0.03),
    "imm": (lambda: bucy.IMMFilter(twin_modes()), 1e-6),
    "moment": (lambda: bucy.SwitchingMomentFilter(twin_modes()), 1e-6),
    "equivalent": (lambda: bucy.EquivalentKalmanFilter(twin_modes()), 1e-6),
    "subclass": (lambda: Subclass(decay()), 1e-6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_takes_doses(name):
    make, tolerance = FAMILIES[name]
    t, y = np.array([0.0, 1.0, 2.0]), np.array([0.2, -0.3, 0.4])
    added = 1.37 * np.exp(-0.5 * t) + 2.11 * np.exp(-0.5 * (t - 1.5)) * (t > 1.5)
    found = make()(bucy.Samples(t, y + added, doses=bucy.Doses([0, 1.5], [1.37, 2.11])))
    plain = bucy.KalmanFilter(decay())(bucy.Samples(t, y))
    np.testing.assert_allclose(found.mean[:, 0], plain.mean[:, 0] + added, atol=tolerance)
    np.testing.assert_allclose(found.log_likelihood, plain.log_likelihood, atol=3 * tolerance)


@pytest.mark.parametrize("kind", [bucy.LiftedFilter, bucy.BenesFilter])
def test_a_filter_that_cannot_take_doses_says_so(kind):
    with pytest.raises(bucy.ModelError, match=f"{kind.__name__} cannot take doses"):
        kind(decay())(bucy.Samples([0, 1], [0, 1], doses=bucy.Doses(0.5, 1.0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "at", "tolerance"), [("split", 0.413, 1e-6), ("midpoint", 0.42, 1e-4)]
)
def test_doses_among_increments(scheme, at, tolerance):
    t, dy = np.linspace(0, 1, 51), np.random.default_rng(0).normal(0, 0.07, 50)
    since = np.maximum(t[:, None] - [0.0, at], 0)
    added = np.exp(-0.5 * since) * (t[:, None] >= [0.0, at]) @ [1.0, 2.0]
    gathered = np.diff(2 * (1 - np.exp(-0.5 * since)) @ [1.0, 2.0])
    flt = bucy.KalmanFilter(decay(), scheme=scheme)
    found = flt(bucy.Increments(t, dy + gathered, doses=bucy.Doses([0, at], [1.0, 2.0])))
    expected = flt(bucy.Increments(t, dy)).mean[:, 0] + added
    np.testing.assert_allclose(found.mean[:, 0], expected, atol=tolerance)


def test_a_dose_is_not_rounded_past_its_sample():
    data = bucy.Samples([0.0, 0.3], [0.0, 0.0], doses=bucy.Doses(0.1 + 0.2, 1.0))
    assert bucy.ExtendedFilter(decay(0.0, 0.0))(data).mean[1, 0] == 1


def test_bad_doses_are_named():
    flt, record = bucy.ExtendedFilter(absorption()), lambda doses: bucy.Samples(T, Y, doses=doses)
    with pytest.raises(bucy.DataError, match="dose at t = -1 comes before the run starts"):
        flt(record(bucy.Doses(-1.0, [1.0, 0.0])))
    with pytest.raises(bucy.DataError, match=r"\(gut, blood\).*must have shape \(1, 2\)"):
        flt(record(bucy.Doses(1.0, 1.0)))
    with pytest.raises(bucy.DataError, match="before the run starts"):
        bucy.simulate(decay(), T, key=jax.random.key(0), doses=bucy.Doses(-1.0, 1.0))
    early = eqx.tree_at(lambda doses: doses.t, DOSES, DOSES.t - 1)
    assert (
        jax.jit(lambda data: flt(data, throw=False).status)(record(early)) == bucy.Status.BAD_RECORD
    )


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "solver"), [("xla", None), ("native", bucy.Rosenbrock())])
def test_a_simulation_takes_doses_and_has_their_derivatives(backend, solver):
    def run(times):
        doses, key = bucy.Doses(times, AMOUNTS), jax.random.key(0)
        model = absorption(0.0, 0.0)
        return bucy.simulate(model, T, key=key, doses=doses, solver=solver, backend=backend)

    found = run(TIMES)
    np.testing.assert_allclose(found.x, response(T), rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(found.data.doses.amounts, AMOUNTS)
    slopes = jax.jacfwd(lambda times: run(times).x[1:])(TIMES)
    expected = one_sided(lambda times: response(T[1:], times), TIMES)
    np.testing.assert_allclose(np.moveaxis(slopes, -1, 0), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_random_jumps_do_not_move_with_a_dose():
    fast = decay(0.0, 0.0).replace(drift=lambda t, x, u, p: 1 - 2 * x)
    model = bucy.SwitchingModel({"a": decay(0.0, 0.0), "b": fast}, [[-2, 2.0], [2.0, -2]])
    key, doses = jax.random.key(1), lambda at: bucy.Doses(at, 3.0)
    end = lambda at: bucy.simulate(model, [0.0, 3.0], key=key, doses=doses(at)).x[1, 0]
    expected = (end(1.3001) - end(1.2999)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(end)(1.3), expected, rtol=1e-3)
