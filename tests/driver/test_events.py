"""Events, against closed forms."""

import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.switches import assert_matches, assert_path_matches, blank, ode, path

import bucy


def dividing(**more):
    """Growth that is halved at each `size`."""
    event = bucy.Event(lambda t, x, u, p: x[0] - p["size"], lambda t, x, u, p: x / 2)
    return ode(lambda t, x, u, p: p["k"] * x, 1.0, {"k": 0.9, "size": 1.7}, events=[event], **more)


def dividing_exact(p, t):
    count = jnp.floor((p["k"] * t - jnp.log(p["size"])) / np.log(2)) + 1
    return jnp.exp(p["k"] * t) * 0.5**count


def dosed(time):
    event = bucy.Event(lambda t, x, u, p: t - p["time"], lambda t, x, u, p: x + p["amount"])
    return ode(lambda t, x, u, p: -0.3 * x, 0.0, {"time": time, "amount": 5.0}, events=[event])


def dosed_exact(p, t):
    return jnp.where(t >= p["time"], p["amount"] * jnp.exp(-0.3 * (t - p["time"])), 0)


def ball():
    bounce = bucy.Event(lambda t, x, u, p: -x[0], lambda t, x, u, p: x * jnp.array([1, -0.8]))
    drift = lambda t, x, u, p: jnp.array([x[1], -9.81])
    return ode(drift, [10.0, 0.0], sensor=lambda t, x, u, p: x[0], events=[bounce])


def test_a_reset_has_its_likelihood_and_gradient():
    assert_matches(dividing(), np.arange(6), dividing_exact, backend="native")


@pytest.mark.slow
def test_a_reset_has_its_second_derivatives():
    flt = bucy.ExtendedFilter(dividing(), solver=diffrax.Bosh3(), dt=0.02, backend="xla")
    data = bucy.Samples([0.0, 2.0], [np.nan, 1.0])
    own = lambda k: flt.with_params({"k": k}).log_likelihood(data)
    exact = lambda k: -50 * (dividing_exact({"k": k, "size": 1.7}, 2.0) - 1) ** 2
    found, expected = (float(jax.jacfwd(jax.jacfwd(f))(0.9)) for f in (own, exact))
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_fitted_dose_comes_before_a_sample_at_its_time():
    for time in (1.3, 0.1 * 3, 0.0, 2.0):
        assert_matches(dosed(time), [0, 0.1 * 3, 1, 2], dosed_exact)


@pytest.mark.slow
def test_a_simulated_path_has_its_events():
    assert_path_matches(dividing(), np.arange(6), dividing_exact)
    for time in (1.3, 0.1 * 3, 0.0, 2.0):
        assert_path_matches(dosed(time), [0, 0.1 * 3, 1, 2], dosed_exact)


@pytest.mark.slow
def test_events_at_one_time_happen_in_order_and_set_off_others():
    at_two = lambda t, x, u, p: t - 2
    events = [
        bucy.Event(at_two, lambda t, x, u, p: x + 1),
        bucy.Event(at_two, lambda t, x, u, p: 3 * x),
        bucy.Event(lambda t, x, u, p: x[0] - 5, lambda t, x, u, p: x - 4),
    ]
    model = ode(lambda t, x, u, p: 0 * x, 1.0, events=events)
    t, doses = [0, 2, 3], bucy.Doses([3.0], [[4.5]])
    np.testing.assert_allclose(
        bucy.ExtendedFilter(model)(blank(t, doses=doses)).mean[:, 0], [1, 2, 2.5]
    )
    np.testing.assert_allclose(path(model, t, doses=doses), [1, 2, 2.5])
    flt = bucy.ParticleFilter(model, 10, key=jax.random.key(0))
    np.testing.assert_allclose(flt(blank(t, doses=doses)).mean[:, 0], [1, 2, 2.5])


@pytest.mark.slow
def test_a_ball_bounces_until_its_bounces_have_no_end():
    fall = np.sqrt(20 / 9.81)
    tops = fall * np.cumsum([1 + 0.8, 0.8 + 0.64, 0.64 + 0.512])
    flt, heights = bucy.ExtendedFilter(ball()), 10 * 0.64 ** np.arange(4)
    np.testing.assert_allclose(flt(blank([0, *tops])).mean[:, 0], heights, rtol=1e-7)
    np.testing.assert_allclose(path(ball(), [0, *tops]), heights, rtol=1e-7)
    with pytest.raises(bucy.FilterError, match="without end"):
        flt(blank([0, 1, 2, 20]))
    with pytest.raises(bucy.FilterError, match="without end"):
        path(ball(), [0, 1, 2, 20])


@pytest.mark.slow
def test_an_event_that_hardly_moves_the_state_fires_without_end():
    event = bucy.Event(lambda t, x, u, p: x[0] - 1, lambda t, x, u, p: x - 1e-11)
    with pytest.raises(bucy.FilterError, match="event fires.*without end"):
        bucy.ExtendedFilter(ode(lambda t, x, u, p: 1 + 0 * x, 0.0, events=[event]))(blank([0, 2]))


@pytest.mark.slow
def test_an_event_that_an_update_sets_off_is_not_lost_between_calls():
    model = dividing(diffusion=0.3, variance=0.04)
    flt, t = bucy.ExtendedFilter(model), np.arange(1, 7) * 0.2
    y = np.array([1.2, 1.9, 1.1, 1.3, 1.95, 1.1])
    whole = flt.replace(model=model.replace(t0=0.0))(bucy.Samples(t, y))
    assert whole.mean[1, 0] > 1.7
    online = bucy.Online(flt.replace(model=model.replace(t0=0.0)))
    for time, value in zip(t, y, strict=True):
        online = online.update(time, value)
    np.testing.assert_allclose(online.mean, whole.mean[-1], rtol=1e-6)
    assert online.log_likelihood == pytest.approx(float(whole.log_likelihood), abs=1e-6)


@pytest.mark.slow
def test_each_noisy_path_fires_at_its_own_time():
    # The second state counts the passages, whose first has the inverse Gaussian law.
    event = bucy.Event(lambda t, x, u, p: x[1] - 1, lambda t, x, u, p: jnp.array([1.0, -100.0]))
    drift = lambda t, x, u, p: jnp.array([0.0, 0.5])
    model = ode(
        drift, [0.0, 0.0], diffusion=[0.0, 1.0], sensor=lambda t, x, u, p: x[0], events=[event]
    )
    exact = stats.invgauss(2.0).cdf(1.0)
    keys = jax.random.split(jax.random.key(0), 4000)
    assert float(
        jax.vmap(lambda key: path(model, [0, 1], key))(keys)[:, 1].mean()
    ) == pytest.approx(exact, abs=0.025)
    flt = bucy.ParticleFilter(model, 4000, key=keys[0])
    assert float(flt(blank([0, 1])).mean[1, 0]) == pytest.approx(exact, abs=0.03)


def test_a_bad_event_names_its_fault():
    still, same = lambda t, x, u, p: 0 * x, lambda t, x, u, p: x
    cases = {
        "true or false": bucy.Event(lambda t, x, u, p: x[0] > 5, same),
        r"when returned shape \(2,\)": bucy.Event(same, same),
        "whole new state": bucy.Event(lambda t, x, u, p: t, lambda t, x, u, p: x[0]),
        "not a parameter": bucy.Event(lambda t, x, u, p: t - p["time"], same),
        "list of bucy.Event": (same, same),
    }
    for message, event in cases.items():
        with pytest.raises(bucy.ModelError, match=message):
            ode(still, [1.0, 2.0], events=[event])
    with pytest.raises(bucy.ModelError, match="must be a function"):
        bucy.Event(3.0, same)


def test_what_cannot_take_an_event_says_so():
    model = dividing(diffusion=0.1, variance=0.01)
    with pytest.raises(bucy.ModelError, match="GridFilter cannot take a model with events"):
        bucy.GridFilter(model, (0, 3), 21)(blank([0, 1]))
    with pytest.raises(bucy.ModelError, match="take no events"):
        bucy.SwitchingModel([model, model], np.zeros((2, 2)), initial=[0.5, 0.5])


def _time(t, x, u, p):
    return t - 1


def _state(t, x, u, p):
    return x


def test_events_add_no_leaf_and_outlast_a_copy():
    plain = ode(_state, 1.0)
    model = plain.replace(events=[bucy.Event(_time, _state)])
    assert len(jax.tree.leaves(model)) == len(jax.tree.leaves(plain))
    assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)
    assert model.replace(noise=0.2).events[0].when is _time
