"""Fits of stiff and sloppy kinetics at default settings, and the choice of a method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import crauste, stiff
from support.decay import T, curve, decay, maximise, record
from support.filters import for_a_solver

import bucy
from bucy.filters.gaussian.kalman import GaussianFilter
from bucy.inference.optimize.evaluation import Evaluator
from bucy.inference.problem.objective import Objective, pose

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("robertson", "native"), slow("robertson", "xla")]
    + [slow(name, "native") for name in stiff.NAMES[1:]],
)
def test_the_reference_fit_is_reached_from_both_sides(name, backend, monkeypatch):
    reference, truth = stiff.reference(name), stiff.constants(name)
    estimates = np.array(reference["estimates"])
    errors = estimates * reference["relative_stderr"]
    for factor in (3, 1 / 3):
        model = stiff.model(name).with_params({k: factor * truth[k] for k in reference["free"]})
        flt = bucy.ExtendedFilter(model, backend=backend)
        result = bucy.fit(flt, stiff.record(name), reference["free"])
        assert result.converged and not result.notes and result.evaluations < 60
        np.testing.assert_array_less(np.abs(result.estimates - estimates), 0.01 * errors)
        np.testing.assert_allclose(list(result.stderr.values()), errors, rtol=0.02)
        monkeypatch.setattr(Objective, "over", lambda *_: pytest.fail("traced again"))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.01])
def test_an_optimum_beside_a_blow_up(spread):
    model, data = crauste.problem()
    draws = np.random.default_rng(1)
    start = {
        name: np.clip(p.value * np.exp(spread * draws.normal()), p.lower * (1 + 1e-9), None)
        for name, p in model.parameters.items()
    }
    result = bucy.fit(bucy.ExtendedFilter(model.with_params(start)), data)
    assert result.log_likelihood == pytest.approx(-190.965, abs=2e-3)
    assert ("start was moved" in result.notes[-1]) == (spread > 0)
    assert "not determined" not in result.verdicts.values()
    on_bound = [name for name, verdict in result.verdicts.items() if verdict == "on its bound"]
    assert on_bound == ["mu_LE", "mu_P", "mu_PE"]
    for name, error in {"mu_N": 0.139, "rho_P": 0.117, "rho_E": 0.218, "delta_LM": 0.275}.items():
        assert result.stderr[name] / result.params[name] == pytest.approx(error, rel=0.02)


def level(t, x, u, p):
    return p["q"]


def test_a_model_with_no_noise_carries_no_covariance(monkeypatch):
    monkeypatch.setattr(GaussianFilter, "vector_field", lambda *_: pytest.fail("a covariance"))
    model = decay().model
    model = model.replace(diffusion=level, params=model.parameters | {"q": bucy.fixed(0.0)})
    assert bucy.fit(bucy.ExtendedFilter(model), record()).converged


@pytest.mark.slow
def test_a_free_variance_that_starts_at_zero_keeps_its_derivative():
    prior = lambda p: bucy.Gaussian(1.8, p["v"])
    model = bucy.Model(lambda t, x, u, p: -1.2 * x, noise=0.05, prior=prior, params={"v": 0.0})
    flt, shape, data = bucy.ExtendedFilter(model), np.exp(-1.2 * T), record()
    information = shape @ shape / 0.05**2
    score = shape @ (np.asarray(data.y)[:, 0] - 1.8 * shape) / 0.05**2
    slope = jax.grad(bucy.log_density(flt, data))({"v": 0.0})["v"]
    assert slope == pytest.approx((score**2 - information) / 2, rel=1e-4)
    best = (score**2 - information) / information**2
    assert bucy.fit(flt, data).params["v"] == pytest.approx(best, rel=1e-3)
    found = bucy.fisher_information(flt, T, runs=4000).matrix
    assert found == pytest.approx(information**2 / 2, rel=0.06)


# A fast state follows a slow one, which the input drives. Only its level, 1e7 / k, shows the rate.
TIMES, FEED = np.arange(1.0, 21.0), bucy.Inputs([0.0, 10.0], [1.0, 0.3])


@for_a_solver
def relay(t, x, u, p):
    return jnp.stack([u[0] - x[0], x[0] - p["k"] * x[1]])


def read_fast(t, x, u, p):
    return 1e7 * x[1:]


def relay_filter(k):
    prior, params = bucy.Gaussian([0.0, 0.0], 0.0), {"k": bucy.positive(k)}
    model = bucy.Model(relay, [0.1, 0.0], read_fast, 0.05, prior, t0=0.0, params=params)
    return bucy.ExtendedFilter(model)


def relay_law(k):
    """The readings' mean and covariance, to first order in 1 / k."""
    mean = 1 - np.exp(-TIMES) - 0.7 * (1 - np.exp(-np.maximum(TIMES - 10, 0)))
    cov = np.exp(-abs(TIMES[:, None] - TIMES)) - np.exp(-(TIMES[:, None] + TIMES))
    return 1e7 / k * mean, (1e7 / k) ** 2 * 0.005 * cov + 0.05**2 * np.eye(TIMES.size)


READINGS = np.random.default_rng(0).multivariate_normal(*relay_law(1e7), method="cholesky")


def relay_log_likelihood(k):
    return scipy.stats.multivariate_normal.logpdf(READINGS, *relay_law(k))


def relay_record():
    return bucy.Samples(TIMES, READINGS, FEED)


@pytest.mark.slow
def test_a_fit_with_state_noise_goes_from_mild_to_stiff():
    flt = relay_filter(20.0)
    result = bucy.fit(flt, relay_record())
    (best,) = 1e7 * maximise(lambda share: relay_log_likelihood(1e7 * share), [1.0])
    assert result.converged and result.params["k"] == pytest.approx(best, rel=1e-4)
    drops = [
        result.log_likelihood - relay_log_likelihood(k) for k in result.profile()["k"].interval
    ]
    np.testing.assert_allclose(drops, 1.920729, atol=0.01)


def test_one_wild_trial_point_does_not_change_the_solver():
    evaluator = Evaluator(pose(relay_filter(20.0), relay_record(), None, (), None).objective)
    before = evaluator.method
    assert evaluator.evaluate([np.log([1e7])], None)[0].failed and evaluator.method is before


@pytest.mark.slow
def test_a_compiled_density_takes_the_stiff_solver_where_it_is_needed():
    density = bucy.log_density(relay_filter(20.0), relay_record())
    exact = lambda z: relay_log_likelihood(np.exp(z)) + z
    z = np.log([20.0, 1.1e7])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))({"k": z})
    assert values[1] == pytest.approx(exact(z[1]), abs=1e-3)
    assert slopes["k"][1] == pytest.approx((exact(z[1] + 1e-5) - exact(z[1] - 1e-5)) / 2e-5, 1e-3)
    assert np.isfinite(slopes["k"][0])
    np.testing.assert_allclose(values, [density({"k": each}) for each in z], rtol=1e-8)


@pytest.mark.slow
def test_diagnosis_and_information_of_a_stiff_model_with_state_noise():
    flt, (mean, cov) = relay_filter(1e7), relay_law(1e7)
    whitened = np.linalg.solve(np.linalg.cholesky(cov), READINGS - mean)
    found = bucy.diagnose(flt, relay_record()).innovations[:, 0]
    np.testing.assert_allclose(found, whitened, atol=1e-3)
    stretch = np.linalg.solve(cov, 2 * (cov - 0.05**2 * np.eye(TIMES.size)))
    information = mean @ np.linalg.solve(cov, mean) + np.trace(stretch @ stretch) / 2
    found = bucy.fisher_information(flt, TIMES, FEED, runs=40).relative_stderr["k"]
    assert found == pytest.approx(information**-0.5, rel=0.02)


@pytest.mark.slow
def test_a_design_for_a_stiff_model_with_state_noise():
    # The reading is in proportion to the feed, so the most feed tells the most.
    design = bucy.design_inputs(relay_filter(1e7), TIMES, FEED, (0.0, 2.0))
    assert design.converged
    np.testing.assert_allclose(design.inputs.u, 2.0)


@pytest.mark.parametrize(("backend", "diffusion"), [slow("native", 0.02), slow("xla", 0.0)])
def test_a_healthy_run_passes_jax_debug_nans(backend, diffusion):
    flt = bucy.ExtendedFilter(decay().model.replace(diffusion=diffusion), backend=backend)
    with jax.debug_nans(True):
        result = bucy.fit(flt, record())
        density = bucy.log_density(result.filter, record())
        assert result.converged and np.isfinite(density(density.start))
        assert np.isfinite(result.profile("k")["k"].interval).all()
        assert bucy.diagnose(result.filter, record()).passed
        assert np.isfinite(bucy.fisher_information(result.filter, T).cov).all()


def test_failed_trial_points_and_gaps_pass_jax_debug_nans():
    data = bucy.Samples(T, np.where(T == 1, np.nan, np.log(0.01) * T))
    with jax.debug_nans(True):
        flt = curve(lambda t, p: jnp.log(p["a"]) * t, {"a": 1.0})
        assert bucy.fit(flt, data).params["a"] == pytest.approx(0.01)
        assert bucy.diagnose(flt, data).innovations.shape == (25, 1)
        assert np.isfinite(bucy.fisher_information(flt, data).stderr["a"])


def test_scoring_is_put_off_on_a_long_record_until_it_is_needed():
    t = np.linspace(0, 3, 1100)
    formula = lambda t, p: p["a"] * p["b"] * t + p["c"] + p["d"] * t**2
    flt = curve(formula, dict.fromkeys("abcd", 1.0))
    evaluator = Evaluator(pose(flt, bucy.Samples(t, t), None, (), None).objective)
    assert evaluator.evaluate([np.ones(4)], None)[0].root is None and evaluator.add_information()
    root = evaluator.evaluate([np.ones(4)], None)[0].root
    columns = np.stack([t, t, t**0, t**2], axis=1) / 0.1
    np.testing.assert_allclose(root.T @ root, columns.T @ columns)
    result = bucy.fit(flt, bucy.Samples(t, 3 * t + 2 + t**2 / 2))
    assert result.converged and "determine only a·b = 3 ±" in result.notes[0]
