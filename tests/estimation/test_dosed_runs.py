"""Doses in smoothing, forecasts, online filtering, fits, diagnostics, design and studies."""

import json
import pathlib

import jax
import numpy as np
import pytest
from support.doses import AMOUNTS, DOSES, TIMES, T, Y, absorption, decay, response

import bucy

FILTER = bucy.KalmanFilter(absorption())
DOSED, PLAIN = bucy.Samples(T, Y, doses=DOSES), bucy.Samples(T, Y - response(T)[:, 1])
STORED = pathlib.Path(__file__).parents[1] / "data" / "online_2.json"


@pytest.mark.slow
def test_smoothing_and_diagnostics():
    expected = bucy.smooth(FILTER, PLAIN).mean + response(T)
    np.testing.assert_allclose(bucy.smooth(FILTER, DOSED).mean, expected, atol=1e-5)
    found, expected = (bucy.diagnose(FILTER, data).innovations for data in (DOSED, PLAIN))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_forecast_gives_each_dose_once():
    t = np.array([5.0, 7.0, 9.0])
    plain = bucy.forecast(FILTER, PLAIN, t).mean
    np.testing.assert_allclose(bucy.forecast(FILTER, DOSED, t).mean, plain + response(t), 1e-5)
    expected = plain + response(t) + response(t, [8.0], [[2.0, 0]])
    whole = bucy.Doses([*TIMES, 8.0], [*AMOUNTS, [2.0, 0]])
    for doses in (bucy.Doses(8.0, [2.0, 0]), whole):
        np.testing.assert_allclose(
            bucy.forecast(FILTER, DOSED, t, doses=doses).mean, expected, 1e-5
        )


@pytest.mark.slow
def test_a_traced_forecast_has_the_derivative_in_a_planned_dose():
    @jax.jit
    def end(at, data):
        return bucy.forecast(FILTER, data, 9.0, doses=bucy.Doses(at, [2.0, 0])).mean[0, 1]

    exact = lambda at: response([9.0], [at], [[2.0, 0]])[0, 1]
    expected = bucy.forecast(FILTER, DOSED, 9.0).mean[0, 1] + exact(7.0)
    np.testing.assert_allclose(end(7.0, DOSED), expected, rtol=1e-5)
    expected = (exact(7.0001) - exact(6.9999)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(end)(7.0, DOSED), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("told", ["first", "always", "in time"])
def test_online_filtering_is_the_same_however_the_doses_come(told):
    online = bucy.Online(FILTER)
    for k, (t, y) in enumerate(zip(T, Y, strict=True)):
        rows = (TIMES <= t) & (TIMES > (T[k - 1] if k else -1))
        rows = {"first": np.full(6, k == 0), "always": np.full(6, True), "in time": rows}[told]
        doses = bucy.Doses(TIMES[rows], AMOUNTS[rows]) if rows.any() else None
        online = online.update(t, y, doses=doses)
    np.testing.assert_allclose(online.mean, FILTER(DOSED).mean[-1], rtol=1e-6)
    np.testing.assert_allclose(online.log_likelihood, FILTER(DOSED).log_likelihood, rtol=1e-6)


def test_a_stored_state_keeps_the_doses_to_come(tmp_path):
    online = bucy.Online(FILTER).extend(DOSED)
    online.save(tmp_path / "state.json")
    assert json.loads((tmp_path / "state.json").read_text())["format_version"] == 2
    expected = bucy.forecast(FILTER, PLAIN, [5.0, 7.0, 9.0]).mean + response([5.0, 7.0, 9.0])
    for path in (tmp_path / "state.json", STORED):
        found = bucy.Online.load(path, FILTER).forecast([5.0, 7.0, 9.0])
        np.testing.assert_allclose(found.mean, expected, rtol=1e-5)


def test_a_dose_cannot_change_the_past():
    online = bucy.Online(FILTER).extend(DOSED)
    with pytest.raises(bucy.DataError, match="cannot go back for a dose at t = 4"):
        online.update(6.0, 1.0, doses=bucy.Doses(4.0, [1.0, 0]))
    with pytest.raises(bucy.DataError, match="change the amount"):
        online.update(6.0, 1.0, doses=bucy.Doses(5.0, [1.0, 0]))
    with pytest.raises(bucy.DataError, match=r"must have shape \(1, 2\)"):
        online.update(6.0, 1.0, doses=bucy.Doses(5.5, 1.0))


@pytest.mark.slow
def test_experiments_with_different_doses_are_fitted_and_planned_as_by_least_squares():
    from scipy.optimize import least_squares

    model = decay(0.0, 0.0, params={"k": bucy.positive(1.0)})
    flt = bucy.ExtendedFilter(model.replace(drift=lambda t, x, u, p: -p["k"] * x))
    plans = [(np.arange(9.0), np.array([0.0])), (np.arange(6.0), np.array([0.5, 2.0, 3.3]))]
    curve = lambda k, t, at: (10 * np.exp(-k * (t[:, None] - at)) * (t[:, None] >= at)).sum(axis=1)
    source = np.random.default_rng(0)
    ys = [curve(0.4, *plan) + source.normal(0, 0.5, plan[0].size) for plan in plans]
    doses = [bucy.Doses(at, np.full(at.size, 10.0)) for _, at in plans]
    records = [bucy.Samples(p[0], y, doses=d) for p, y, d in zip(plans, ys, doses, strict=True)]
    errors = lambda k: np.concatenate([curve(k, *plan) for plan in plans]) - np.concatenate(ys)
    expected, found = least_squares(errors, 1.0, "3-point"), bucy.fit(flt, records)
    np.testing.assert_allclose(found.params["k"], expected.x[0], rtol=1e-4)
    planned = bucy.fisher_information(found.filter, records[0])
    planned += bucy.fisher_information(found.filter, plans[1][0], doses=doses[1])
    np.testing.assert_allclose(planned.matrix, expected.jac.T @ expected.jac / 0.25, rtol=1e-3)


@pytest.mark.slow
def test_doses_leave_the_errors_of_a_linear_study_as_they_were():
    study = lambda doses: bucy.monte_carlo(
        {"kalman": FILTER},
        FILTER.model,
        T,
        runs=2000,
        key=jax.random.key(0),
        doses=doses,
        measure=lambda truth, _: {"end": truth.x[-1]},
    )
    found = study(DOSES)
    np.testing.assert_allclose(found.measured["end"], response(T)[-1], atol=0.05)
    expected = np.diagonal(FILTER(PLAIN).cov, axis1=1, axis2=2).mean(axis=0)
    np.testing.assert_allclose(found.mean_mse["kalman"], expected, rtol=0.08)
