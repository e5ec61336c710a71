import _thread

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.decay import T, curve, decay, fitted, log_likelihood, maximise, record
from support.files import columns

import bucy
from bucy.inference.optimize import evaluation
from bucy.inference.problem.objective import Objective
from bucy.inference.problem.parameter_vector import Space


def test_the_optimum_is_scipys():
    result, data = fitted(), record()
    best = maximise(lambda *v: log_likelihood(data, *v), [1, 2, 0.05])
    assert result.converged and not result.notes
    np.testing.assert_allclose(list(result.params.values()), best, rtol=1e-6)
    assert result.log_likelihood == pytest.approx(log_likelihood(data, *best), abs=1e-5)
    assert result.filter.model.params["k"] == result.params["k"]
    assert result.aic == pytest.approx(6 - 2 * result.log_likelihood)
    assert result.bic == pytest.approx(3 * np.log(25) - 2 * result.log_likelihood)


def test_the_covariance_is_the_inverse_of_the_exact_hessian():
    result, y = fitted(), record().y[:, 0]
    exact = lambda v: -jax.scipy.stats.norm.logpdf(y, v[1] * jnp.exp(-v[0] * T), v[2]).sum()
    cov = np.linalg.inv(jax.jit(jax.hessian(exact))(result.estimates))
    errors = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(list(result.stderr.values()), errors, rtol=1e-4)
    np.testing.assert_allclose(result.correlation, cov / np.outer(errors, errors), atol=1e-4)
    k, x0, _ = result.estimates
    reach = np.array([-1.959964, 1.959964])
    np.testing.assert_allclose(result.intervals["x0"], x0 + reach * errors[1], rtol=1e-5)
    np.testing.assert_allclose(result.intervals["k"], k * np.exp(reach * errors[0] / k), rtol=1e-5)


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_nile(factor):
    table = columns("nile.csv")
    flt = bucy.KalmanFilter(bucy.catalog.nile())
    start = {"q": 1418.11 * factor, "r": 15186.87 * factor}
    result = bucy.fit(flt.with_params(start), bucy.Samples(table[:, 0], table[:, 1]))
    assert result.converged and set(result.verdicts.values()) == {"determined"}
    assert result.params == pytest.approx({"q": 1418.11, "r": 15186.87}, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_do_not_matter(unit):
    data, usual = record(), fitted()
    flt = decay().with_params({"k": 0.5 / unit, "x0": unit, "sd": 0.3 * unit})
    result = bucy.fit(flt, bucy.Samples(data.t * unit, data.y * unit))
    units = np.array([1 / unit, unit, unit])
    np.testing.assert_allclose(result.estimates / units, usual.estimates, rtol=1e-6)
    np.testing.assert_allclose(result.correlation, usual.correlation, atol=1e-4)


@pytest.mark.parametrize(
    "start", [{"k": 1e-9}, {"k": 30.0}, {"x0": 1e-5}, {"x0": 1e4}, {"sd": 1e-6}]
)
def test_a_start_that_is_far_off(start):
    result = bucy.fit(decay().with_params(start), record())
    np.testing.assert_allclose(result.estimates, fitted().estimates, rtol=1e-5)
    np.testing.assert_allclose(np.diag(result.cov), np.diag(fitted().cov), rtol=1e-3)


def test_a_second_fit_does_not_trace_again(monkeypatch):
    fitted()
    monkeypatch.setattr(Objective, "over", lambda *_: pytest.fail("traced again"))
    assert bucy.fit(decay().with_params({"k": 2.0}), record(seed=5)).converged


def test_only_the_free_parameters_move():
    flt = curve(lambda t, p: p["a"] + p["b"] * t, {"a": bucy.fixed(1.0), "b": 1.0})
    data = bucy.Samples(T, 2 + 3 * T)
    result = bucy.fit(flt, data)
    assert result.params == pytest.approx({"a": 1.0, "b": 3 + T.sum() / (T @ T)})
    assert result.stderr == pytest.approx({"b": 0.1 / np.sqrt(T @ T)})
    assert bucy.fit(flt, data, free=["a"]).params == pytest.approx({"a": 5.0, "b": 1.0})


def test_it_steps_back_from_where_the_filter_fails():
    flt = curve(lambda t, p: jnp.sqrt(p["a"]) * t, {"a": 1.0})
    result = bucy.fit(flt, bucy.Samples(T, 0.1 * T))
    assert result.converged and result.params["a"] == pytest.approx(0.01)
    with pytest.warns(bucy.ConvergenceWarning):
        result = bucy.fit(flt, bucy.Samples(T, -T))
    assert not result.converged and 0 <= result.params["a"] < 1e-3
    with pytest.raises(bucy.FilterError, match="cannot start.*failed at t = 0"):
        bucy.fit(flt.with_params({"a": -1.0}), bucy.Samples(T, T), max_steps=0)
    for start in (0.0, -1.0):
        result = bucy.fit(flt.with_params({"a": start}), bucy.Samples(T, 2 * T))
        assert result.converged and result.params["a"] == pytest.approx(4)
    assert "infinite or NaN" in result.notes[0] and "start was moved to a = " in result.notes[0]
    with pytest.raises(bucy.FilterError, match="cannot start.*t = 3: the observation"):
        bucy.fit(flt, bucy.Samples(T, np.where(T < 3, T, 1e200)))


@pytest.mark.parametrize("options", [{"max_steps": 2}, {"optimizer": optax.sgd(1e-14)}])
@pytest.mark.parametrize("stderr", [True, False])
def test_it_says_when_it_has_not_converged(options, stderr):
    with pytest.warns(bucy.ConvergenceWarning, match="did not converge"):
        result = bucy.fit(decay(), record(), stderr=stderr, **options)
    assert not result.converged and np.isnan(result.stderr["k"])
    assert "did not converge" in str(result) and "[" not in str(result)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_any_optax_optimizer(optimizer):
    flt = curve(lambda t, p: p["a"] * jnp.exp(-p["k"] * t), {"a": 1.0, "k": bucy.positive(0.5)})
    result = bucy.fit(flt, record(), optimizer=optimizer)
    assert result.converged and np.isfinite(result.cov).all()
    np.testing.assert_allclose(result.estimates, fitted().estimates[[1, 0]], rtol=1e-3)


def test_ctrl_c_gives_the_best_point_so_far(monkeypatch, ctrl_c):
    seen = []

    def interrupting(results):
        if len(seen) == 6:
            _thread.interrupt_main()
        results = jax.device_get(results)
        seen.append(float(results[0][0]))
        return results

    monkeypatch.setattr(evaluation, "to_host", interrupting)
    with pytest.warns(bucy.ConvergenceWarning, match="interrupted"):
        result = bucy.fit(decay(), record())
    assert result.interrupted and not result.converged
    assert result.log_likelihood == -min(seen) > -seen[0]
    assert log_likelihood(record(), **result.params) == pytest.approx(
        result.log_likelihood, rel=1e-5
    )


def test_an_estimate_never_rounds_onto_its_bound():
    parameters = {"a": bucy.bounded(1.0, 0, 2), "b": bucy.positive(1.0)}
    space = Space.of(parameters, "ab")
    z = space.locate(space.parameters_on_host(np.array([50.0, -800.0])))
    assert 30 < z[0] < 50 and -800 < z[1] < -700


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    bucy.fit(decay(), record())
    assert capsys.readouterr() == ("", "")
    bucy.fit(decay(), record(), progress=True)
    printed = capsys.readouterr()
    assert "evaluations" in printed.err and not printed.out


def test_float32(float32):
    result, data = bucy.fit(decay(), record()), record()
    best = maximise(lambda *v: log_likelihood(data, *v), [1, 2, 0.05])
    assert result.converged and result.filter.model.params["k"].dtype == np.float32
    np.testing.assert_allclose(result.estimates, best, rtol=1e-3)
    assert result.stderr["sd"] == pytest.approx(best[2] / np.sqrt(50), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["kk"]}, "'kk'.*k, x0, sd"),
        ({"free": []}, "nothing to fit"),
        ({"free": {"k": 1.0}}, "must list names"),
        ({"per_experiment": ["z"]}, "'z'.*k, x0, sd"),
        ({"optimizer": "adam"}, "optax"),
        ({"max_steps": -1}, "max_steps"),
        ({"starts": 0}, "positive integer"),
        ({"starts": 10**7}, "the limit is"),
        ({"starts": [{"z": 1.0}]}, "'z'.*k, x0, sd"),
        ({"starts": [{"k": 0.0}]}, "on its bound"),
        ({"starts": 2, "key": 3}, "key"),
        ({"mesh": 2}, "Mesh"),
        ({"priors": {"z": bucy.Normal(0, 1)}}, "'z'.*k, x0, sd"),
        ({"priors": {"k": (0, 1)}}, "bucy.Normal"),
        ({"priors": {"k": bucy.Normal([0, 1], 1)}}, r"shape \(2,\)"),
        ({"priors": {"k": lambda k: np.log(k)}}, "written in JAX"),
        ({"priors": {"x0": bucy.LogNormal(0, 1)}}, "bucy.positive"),
        ({"data": []}, "empty"),
        ({"data": "run.csv"}, "read_table"),
        ({"data": bucy.Samples([0.0], [np.nan])}, "every observation is missing"),
        ({"flt": decay().model}, "must be a filter"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(bucy.BucyError, match=message):
        bucy.fit(**({"flt": decay(), "data": record()} | options))
