import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import continuous as linear
from support.kalman import kalman

import bucy
from bucy.filters.particle.resampling import effective_size, resample

T = np.linspace(0, 5, 11)
Y = np.sin(2 * T)
AT = {"a": 2.0, "g": 1.0, "sd": 0.3, "var": 0.5}
MODEL = bucy.Model(
    drift=lambda t, x, u, p: -p["a"] * x,
    diffusion=lambda t, x, u, p: p["g"],
    noise=lambda t, x, u, p: p["sd"],
    prior=lambda p: bucy.Gaussian(0.5, p["var"]),
    params=AT,
)
KEY = jax.random.key(0)
FILTER = bucy.ParticleFilter(MODEL, 20_000, key=KEY)


def exact(y=Y, **changes):
    p = AT | changes
    return kalman(T, y, A=-p["a"], G=p["g"], C=1.0, D=p["sd"], mean=0.5, cov=p["var"])


@pytest.mark.parametrize("params", [{}, {"var": 0.0}, {"a": 10.0, "sd": 1.0}])
def test_long_gaps_match_the_kalman_filter(params):
    estimate, reference = FILTER.with_params(params)(bucy.Samples(T, Y)), exact(**params)
    noise = 4 / np.sqrt(estimate.ess[:, None])
    assert (abs(estimate.mean - reference.mean) <= noise * reference.cov[:, 0] ** 0.5 + 1e-12).all()
    assert (
        abs(estimate.cov - reference.cov)[:, 0] <= 1.5 * noise * reference.cov[:, 0] + 1e-12
    ).all()
    assert estimate.log_likelihood == pytest.approx(reference.log_likelihood, abs=0.1)


def test_the_key_decides_the_result():
    data = bucy.Samples(T, Y)
    first, again, other = (FILTER.replace(key=jax.random.key(i))(data) for i in (0, 0, 1))
    assert first.log_likelihood == again.log_likelihood != other.log_likelihood


def test_the_effective_sample_size_has_its_closed_form():
    # E[w]² / E[w²] for a prior N(0.5, P), noise R and y = 0.
    p, r = AT["var"], AT["sd"] ** 2
    share = np.sqrt(r * (2 * p + r)) / (p + r) * np.exp(0.25 / (2 * p + r) - 0.25 / (p + r))
    assert FILTER(bucy.Samples(T, Y)).ess[0] == pytest.approx(20_000 * share, rel=0.03)


def test_a_deterministic_model_is_no_collapse():
    still = {"g": 0.0, "var": 0.0}
    estimate = FILTER.with_params(still)(bucy.Samples(T, Y))
    assert estimate.log_likelihood == pytest.approx(exact(**still).log_likelihood, rel=1e-6)


def test_an_outlier_is_reported():
    with pytest.raises(bucy.FilterError, match="t = 2.5: the belief collapsed.*outlier"):
        FILTER(bucy.Samples(T, np.where(T == 2.5, 1e3, Y)))


@pytest.mark.parametrize("seed", range(3))
def test_resampling_keeps_each_count_within_one_of_its_share(seed):
    rng = np.random.default_rng(seed)
    weights, x = rng.dirichlet(np.full(50, 0.3)), jnp.arange(50.0)[:, None]
    copies, log_weights = jax.jit(resample)(x, np.log(weights), rng.uniform())
    counts = np.bincount(np.asarray(copies[:, 0], int), minlength=50)
    assert (abs(counts - 50 * weights) < 1).all()
    assert jax.jit(effective_size)(copies, log_weights) == pytest.approx(50**2 / (counts @ counts))


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"key": None}, bucy.OptionError, "jax.random.key"),
        ({"key": 0}, bucy.OptionError, "jax.random.key"),
        ({"particles": 1}, bucy.OptionError, "particles"),
        ({"particles": 1e3}, bucy.OptionError, "whole number"),
        ({"particles": 10**12}, bucy.LimitError, "limit"),
        ({"resample_below": 2}, bucy.OptionError, "resample_below"),
        ({"solver": diffrax.Kvaerno3()}, bucy.OptionError, "explicit"),
        ({"model": MODEL.replace(noise=0.0)}, bucy.ModelError, "noise on every channel"),
        ({"model": bucy.catalog.telegraph()}, bucy.ModelError, "takes a bucy.Model"),
    ],
)
def test_bad_settings_are_refused(settings, kind, message):
    with pytest.raises(kind, match=message):
        bucy.ParticleFilter(**{"model": MODEL, "key": KEY} | settings)


@pytest.mark.slow
def test_two_states_converge_to_kalman_bucy():
    data = linear.wave(np.linspace(0, 6, 121))
    constants = lambda t: (linear.A, 0, linear.G, linear.C, 0, np.array([[linear.D]]))
    slope = lambda t: np.sin(2 * t)
    mean, cov = linear.kalman_bucy(np.asarray(data.t), slope, constants, linear.MEAN, linear.COV)
    flt = bucy.ParticleFilter(linear.oscillator(), 20_000, key=KEY, solver=diffrax.Heun(), dt=1)
    estimate = flt(data)
    # Twice the error of that many independent draws.
    bound = 2 * np.sqrt(cov.max() / 20_000)
    assert np.sqrt(np.mean((estimate.mean - mean) ** 2)) < bound
    assert np.sqrt(np.mean((estimate.cov - cov) ** 2)) < bound / 2
    np.testing.assert_allclose(estimate.cov[-40:].mean(axis=0), linear.steady_cov(), atol=0.006)


@pytest.mark.slow
def test_the_gradient_converges_to_the_true_one():
    flt = bucy.ParticleFilter(MODEL, 5000, key=KEY, solver=diffrax.Heun(), dt=0.0625)
    value = lambda p, key: flt.replace(key=key).with_params(p).log_likelihood(bucy.Samples(T, Y))
    gradient = jax.jit(jax.grad(value))
    gradients = [gradient(AT, key) for key in jax.random.split(KEY, 12)]
    for name, at in AT.items():
        up, down = (exact(**{name: at + shift}).log_likelihood for shift in (1e-5, -1e-5))
        true, drawn = (up - down) / 2e-5, np.array([each[name] for each in gradients])
        assert abs(drawn.mean() - true) < 3 * drawn.std(ddof=1) / np.sqrt(12)
        assert drawn.mean() == pytest.approx(true, rel=0.1)


@pytest.mark.slow
def test_multiplicative_noise_has_its_ito_meaning_in_float32(float32):
    # The second state integrates the first, and has no noise of its own.
    model = bucy.Model(
        drift=lambda t, x, u, p: jnp.stack([0 * x[0], x[0]]),
        diffusion=lambda t, x, u, p: jnp.stack([0.5 * x[0], 0 * x[0]]),
        noise=1.0,
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
    )
    flt = bucy.ParticleFilter(model, 40_000, key=KEY)
    estimate = flt(bucy.Samples([0.0, 1.0], np.full((2, 2), np.nan)))
    growth = np.expm1(0.25)
    cross, area = 4 * growth - 1, 32 * (growth - 0.25) - 1
    assert estimate.mean.dtype == jnp.float32
    np.testing.assert_allclose(estimate.mean[-1], 1, atol=0.01)
    np.testing.assert_allclose(estimate.cov[-1], [[growth, cross], [cross, area]], rtol=0.05)
