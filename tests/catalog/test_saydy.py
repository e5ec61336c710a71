"""The Monte Carlo errors of both examples, and their order among the bounds."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.command import run

import bucy
from bucy.catalog.saydy.experiment import low_noise_case

pytestmark = pytest.mark.slow

KEY = jax.random.key(5)


def given_the_data(truth, estimates):
    """Each error's expectation given the record. It has the same mean, and far less noise."""
    best = estimates["optimum"]
    excess = {name: ((e.mean - best.mean) ** 2)[:, 0] for name, e in estimates.items()}
    return {name: best.cov[:, 0, 0] + values for name, values in excess.items()}


def measured(filters, model, steps, runs):
    t = np.linspace(0, 2, steps + 1)
    study = bucy.monte_carlo(
        filters, model, t, runs=runs, key=KEY, kind="increments", measure=given_the_data
    )
    assert not any(study.diverged.values())
    return study


def assert_matches(study, expected):
    for name, (value, stderr) in expected.items():
        error, own = study.measured[name][-1], study.measured_stderr[name][-1]
        print(f"{name}: {error:.7f} ± {own:.1g}, against {value}")
        assert abs(error - value) <= 3 * np.hypot(own, stderr), name


def assert_in_order(study, bounds):
    """l ≤ optimum ≤ BOF ≤ u at every tenth time, but for sampling and the increments' length."""
    error, stderr = study.measured, study.measured_stderr
    slack = 1e-3 * np.asarray(bounds.upper)
    assert (bounds.lower <= error["optimum"] + 3 * stderr["optimum"] + slack)[::10].all()
    assert (error["BOF"] <= bounds.upper + 3 * stderr["BOF"] + slack)[::10].all()
    # The middle inequality holds for `measured` by construction, so try it on the true errors.
    gap, spread = study.difference("BOF", "optimum")
    assert gap >= -3 * spread
    assert (
        abs(study.mean_mse["optimum"] - error["optimum"].mean())
        <= 3 * study.mean_mse_stderr["optimum"]
    )


@pytest.mark.parametrize(
    "epsilon, expected",
    [
        (0.2, (0.042712, 0.042713, 0.043061)),
        (0.1, (0.039796, 0.039796, 0.039872)),
        (0.05, (0.038450, 0.038450, 0.038467)),
    ],
)
def test_example_1(epsilon, expected):
    model, slopes = bucy.catalog.weakly_nonlinear(epsilon), (-1.0, epsilon - 1)
    filters = {
        "optimum": bucy.GridFilter(model, (-1.6, 1.6), 81),
        "BOF": bucy.BoundOptimalFilter(model, slopes),
        "KF": bucy.NominalKalmanFilter(model, -1.0),
    }
    study = measured(filters, model, 200, 400)
    # These values have no standard error of their own, beyond their rounding.
    assert_matches(study, {n: (e, 5e-7) for n, e in zip(filters, expected, strict=True)})
    assert_in_order(study, bucy.mse_bounds(model, study.t, slopes))


def example_2(epsilon, c):
    model, slopes = bucy.catalog.low_noise(epsilon, c), (0.0, 1.0)
    filters = {
        "optimum": bucy.GridFilter(model, (-11.0, 11.0), 221),
        "BOF": bucy.BoundOptimalFilter(model, slopes),
        "CGBOF": bucy.ConstantGainFilter(model, slopes),
        "linear": bucy.LinearGainFilter(model, slopes),
    }
    study = measured(filters, model, 400, 256)
    assert_in_order(study, bucy.mse_bounds(model, study.t, slopes))
    return study


LOW_NOISE = {
    0.3: [(0.3259, 6e-4), (0.3342, 6e-4), (0.3287, 6e-4), (0.4308, 6e-4)],
    0.1: [(0.10265, 6e-5), (0.10298, 6e-5), (0.10273, 6e-5), (0.11495, 7e-5)],
    0.05: [(0.05064, 2e-5), (0.05068, 2e-5), (0.05065, 2e-5), (0.05376, 2e-5)],
}


@pytest.mark.parametrize("epsilon", LOW_NOISE)
def test_example_2(epsilon):
    study = example_2(epsilon, 1.0)
    assert_matches(study, dict(zip(study.names, LOW_NOISE[epsilon], strict=True)))


def test_the_corrected_gain_keeps_the_bound_when_c_is_4():
    assert_matches(example_2(0.3, 4.0), {"BOF": (0.077, 1e-3)})


def wavy_drift(t, x, u, p):
    return (1 + p["wave"] * jnp.sin(3 * t)) * jnp.tanh(x) - x


def bent_sensor(t, x, u, p):
    return (1 + p["wave"] * t) * x + p["bend"] * jnp.tanh(x)


def wavy_diffusion(t, x, u, p):
    return 1 + p["wave"] * jnp.cos(2 * t) / 2


def wavy_slopes(t, p):
    return -1.0, p["wave"] * jnp.sin(3 * t)


def bent_slopes(t, p):
    return 1 + p["wave"] * t, 1 + p["wave"] * t + p["bend"]


@pytest.mark.parametrize("wave, bend", [(0.0, 0.5), (0.6, 0.0), (0.6, 0.5)])
def test_the_order_with_a_nonlinear_sensor_and_time_varying_coefficients(wave, bend):
    params, prior = {"wave": wave, "bend": bend}, bucy.Gaussian(0.5, 0.5)
    model = bucy.Model(wavy_drift, wavy_diffusion, bent_sensor, 0.4, prior, params=params)
    filters = {
        "optimum": bucy.GridFilter(model, (-7.0, 7.0), 111),
        "BOF": bucy.BoundOptimalFilter(model, wavy_slopes, bent_slopes),
    }
    study = measured(filters, model, 200, 200)
    assert_in_order(study, bucy.mse_bounds(model, study.t, wavy_slopes, bent_slopes))


@pytest.mark.parametrize("epsilon, optimum", [(1.0, 1.37144), (0.3, 0.325224), (0.1, 0.102463)])
def test_the_optimal_error_of_the_benes_problem(epsilon, optimum):
    model = bucy.catalog.benes(epsilon)
    study = measured({"optimum": bucy.BenesFilter(model)}, model, 400, 4000)
    assert_matches(study, {"optimum": (optimum, 0)})


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run("reproduce", "saydy", "--runs", 1000, "--json")
    claims = json.loads(result.stdout)["claims"]
    assert result.exit_code == 0 and len(claims) == 13
    assert all(claim["holds"] for claim in claims[:10])
    assert (tmp_path / "saydy.png").stat().st_size > 20_000
    study = low_noise_case(0.3, 1000, jax.random.key(0)).study
    for name, (value, _) in zip(study.names, LOW_NOISE[0.3][1:], strict=True):
        assert abs(study.mse[name][-1] - value) < 3 * study.mse_stderr[name][-1]
