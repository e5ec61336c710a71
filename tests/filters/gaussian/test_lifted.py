import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from support.continuous import wave

import bucy
from bucy.catalog.perez.experiment import perez_filter
from bucy.driver.observation import Observation

NO_INPUT = np.zeros(0)
HEUN = {"solver": diffrax.Heun(), "dt": 0.01}


@eqx.filter_jit
def start(flt, t=0.0):
    return flt.initial(jnp.asarray(t), jnp.asarray(NO_INPUT))


@pytest.mark.parametrize(("m", "p"), [(0.0, 1.0), (1.5, 0.3), (2.0, 0.0)])
def test_the_prior_has_the_exact_moments_of_the_lift(m, p):
    law = start(bucy.LiftedFilter(bucy.catalog.cubic_sensor(prior=bucy.Gaussian(m, p))))
    slope = 3 * m**2 + 3 * p + 1
    own = p * slope**2 + 18 * m**2 * p**2 + 6 * p**3
    np.testing.assert_allclose(law.mean, [m**3 + 3 * m * p + m, m])
    np.testing.assert_allclose(law.cov, [[own, p * slope], [p * slope, p]])


def test_the_equations_are_the_papers():
    (z, m), (p11, p12, p22), y = (2.0, 0.7), (5.0, 1.2, 0.9), 0.4
    belief = bucy.Gaussian([z, m], [[p11, p12], [p12, p22]])
    observation = Observation(jnp.array([y]), jnp.array([True]), jnp.ones(()))
    field = eqx.filter_jit(bucy.LiftedFilter(bucy.catalog.cubic_sensor()).observed_field)
    rate = field(jnp.zeros(()), belief, NO_INPUT, observation)
    mean = [1 + 3 * m + 3 * m**2 + 3 * p22 + p11 * (y - z), 1 + p12 * (y - z)]
    d11 = 12 * p12 * m + 6 * p12 + 27 * p22**2 + 54 * p22 * m**2 + 9 * m**4 + 6 * p22 + 6 * m**2
    d12 = 6 * p22 * m + 3 * p22 + 3 * (m**2 + p22) + 1 - p11 * p12
    np.testing.assert_allclose(rate.mean, mean)
    np.testing.assert_allclose(rate.cov, [[d11 + 1 - p11**2, d12], [d12, 1 - p12**2]])


def test_itos_formula_in_two_dimensions_with_a_varying_sensor():
    # A linear state stays Gaussian, so the lift of its law must obey the lifted equations.
    rng = np.random.default_rng(0)
    a, g, root, a1 = rng.normal(size=(4, 2, 2))
    a2, mean, cov = rng.normal(size=(2, 2, 2)), np.array([0.4, -0.3]), root @ root.T
    sensor = bucy.polynomial(
        lambda t, u, p: jnp.stack([t, t**2]), a1, lambda t, u, p: a2 * jnp.cos(t)
    )
    model = bucy.Model(bucy.polynomial(None, a), g, sensor, 1.0, bucy.Gaussian(mean, cov))

    def lift(shift):
        law = bucy.Gaussian(mean + shift * a @ mean, cov + shift * (a @ cov + cov @ a.T + g @ g.T))
        return start(bucy.LiftedFilter(model.replace(prior=law)), np.array(0.5 + shift))

    field = eqx.filter_jit(bucy.LiftedFilter(model).vector_field)
    rate, up, down = field(np.array(0.5), lift(0), NO_INPUT), lift(1e-6), lift(-1e-6)
    np.testing.assert_allclose(rate.mean, (up.mean - down.mean) / 2e-6, atol=1e-6)
    # The variance of z is where the closure comes in.
    np.testing.assert_allclose(rate.cov[2:], (up.cov - down.cov)[2:] / 2e-6, atol=1e-6)


def test_a_square_root_diffusion():
    # For dx = sqrt(x) dW and z = x², dz = x dt + 2 x sqrt(x) dW.
    root, squared = lambda t, x, u, p: jnp.sqrt(x), lambda t, x, u, p: x**2
    flt = bucy.LiftedFilter(bucy.Model(bucy.polynomial(0), root, squared, 1.0, bucy.Gaussian(2, 0)))
    rate = eqx.filter_jit(flt.vector_field)(jnp.zeros(()), start(flt), NO_INPUT)
    np.testing.assert_allclose(rate.mean, [2, 0])
    np.testing.assert_allclose(rate.cov, [[32, 8], [8, 2]])


@pytest.mark.parametrize(("scheme", "steps"), [("sde", 5), ("split", 5000)])
@pytest.mark.slow
def test_the_papers_start_with_no_signal(scheme, steps):
    t = np.linspace(0, 0.05, steps + 1)
    settings = HEUN if scheme == "split" else {}
    estimate = perez_filter(scheme=scheme, **settings)(bucy.Increments(t, 0 * t[1:]))
    for row, expected in (
        (steps // 5, [476.359939, -9.73763507, 162.390318, 2.12528791, 0.94071414]),
        (steps, [0.90924618, -12.3857324, 469.496903, 0.84580424, 0.93926715]),
    ):
        values = [*estimate.lifted_mean[row], *estimate.lifted_cov[row][np.triu_indices(2)]]
        np.testing.assert_allclose(values, expected, rtol=1e-5 if scheme == "sde" else 2e-3)
        assert (estimate.mean[row, 0], estimate.cov[row, 0, 0]) == (values[1], values[4])


def test_unsuitable_models_and_priors_are_refused():
    model = bucy.catalog.cubic_sensor()
    with pytest.raises(bucy.ModelError, match="LiftedFilter needs polynomials.*sensor uses sin"):
        bucy.LiftedFilter(model.replace(sensor=lambda t, x, u, p: jnp.sin(x)))
    with pytest.raises(bucy.ModelError, match="may not read the inputs"):
        bucy.LiftedFilter(model.replace(sensor=lambda t, x, u, p: x**2 + u, inputs=["v"]))
    for gain in (lambda t: jnp.where(t > 1, 2, 1), jnp.floor, lambda t: t % 1, jnp.sign):
        with pytest.raises(bucy.ModelError, match="may not jump in time"):
            bucy.LiftedFilter(model.replace(sensor=lambda t, x, u, p, f=gain: f(t) * x**2))
    bucy.LiftedFilter(model.replace(sensor=lambda t, x, u, p: jnp.maximum(t, 1) * x**2))
    with pytest.raises(bucy.OptionError, match=r"must have shape \(2,\)"):
        bucy.LiftedFilter(model, bucy.Gaussian(0.0, 1.0))(wave([0.0, 1.0]))
    with pytest.raises(bucy.OptionError, match="bucy.Gaussian"):
        bucy.LiftedFilter(model, [0.0, 1.0])
