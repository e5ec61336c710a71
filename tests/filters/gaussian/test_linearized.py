import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.continuous import wave

import bucy


def quadratic():
    drift, sensor = bucy.polynomial(1.0, -1.0, -0.5), bucy.polynomial(0.2, 1.0, 0.1)
    return bucy.Model(drift, 0.3, sensor, 0.4, bucy.Gaussian(0.5, 0.2))


MODEL = quadratic()


@pytest.mark.parametrize("point", [None, 0.8])
def test_the_vector_fields(point):
    a, m, p = point or 0.0, 0.5, 0.2
    field = lambda kind: eqx.filter_jit(kind(MODEL, point).vector_field)
    at = (jnp.zeros(()), MODEL.prior, jnp.zeros(0))
    linearized, mixed = field(bucy.LinearizedFilter)(*at), field(bucy.MixedFilter)(*at)
    assert linearized.mean[0] == pytest.approx(1 - a - a**2 / 2 - (1 + a) * (m - a))
    assert mixed.mean[0] == pytest.approx(1 - m - (m**2 + p) / 2)
    assert linearized.cov[0, 0] == mixed.cov[0, 0] == pytest.approx(0.09 - 2 * (1 + a) * p)


def test_unsuitable_models_and_points_are_refused():
    with pytest.raises(bucy.OptionError, match=r"point has shape \(2,\)"):
        bucy.LinearizedFilter(MODEL, [0.0, 0.0])
    with pytest.raises(bucy.ModelError, match="point"):
        bucy.LinearizedFilter(MODEL, np.nan)
    with pytest.raises(bucy.ModelError, match="MixedFilter needs polynomials"):
        bucy.MixedFilter(MODEL.replace(drift=lambda t, x, u, p: jnp.sin(x)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LinearizedFilter", "MixedFilter", "LiftedFilter"])
def test_the_kernel_in_float32_agrees_with_xla_in_float64(name):
    def run(backend):
        flt = getattr(bucy, name)(quadratic(), solver=diffrax.Heun(), dt=0.05, backend=backend)
        return flt(wave(np.linspace(0, 2, 41)))

    double = run("xla")
    with jax.enable_x64(False):
        single = run("native")
    assert single.mean.dtype == jnp.float32
    for field in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(single, field), getattr(double, field), rtol=2e-5)
