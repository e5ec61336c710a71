"""A filter among the tools of diffrax and equinox."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy

MODEL = bucy.Model(
    lambda t, x, u, p: -p["k"] * x,
    diffusion=0.5,
    noise=0.3,
    prior=bucy.Gaussian(2.0, 0.1),
    t0=0.0,
    params={"k": bucy.positive(0.7)},
)
DATA = bucy.Samples([0.4, 1.0], [1.5, 1.1])
CONTROLLER = diffrax.PIDController(rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", [bucy.KalmanFilter, bucy.PolynomialFilter, bucy.CubatureFilter])
def test_diffeqsolve_integrates_the_vector_field(kind):
    flt, u = kind(MODEL), jnp.zeros(0)
    term, belief = diffrax.ODETerm(flt.vector_field), flt.initial(0.0, u)
    law = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 1.0, None, belief, args=u, stepsize_controller=CONTROLLER
    ).ys
    assert law.mean.item() == pytest.approx(2 * np.exp(-0.7))
    assert law.cov.item() == pytest.approx(0.1 * np.exp(-1.4) + 0.25 * -np.expm1(-1.4) / 1.4)


@pytest.mark.parametrize(
    ("option", "instead"),
    [("stepsize_controller", "rtol, atol and max_dt"), ("adjoint", "reverse mode"), ("dt0", "dt")],
)
def test_an_option_of_diffeqsolve_is_answered_with_the_settings(option, instead):
    for call in (
        lambda **given: bucy.KalmanFilter(MODEL, **given),
        lambda **given: bucy.ParticleFilter(MODEL, **given),
        lambda **given: bucy.KalmanFilter(MODEL).replace(**given),
        lambda **given: bucy.simulate(MODEL, DATA.t, key=jax.random.key(0), **given),
    ):
        with pytest.raises(bucy.OptionError, match=f"takes no {option}.*{instead}"):
            call(**{option: CONTROLLER})


def test_a_subclass_may_have_such_an_option_of_its_own():
    class Own(bucy.ExtendedFilter):
        adjoint: bool = eqx.field(static=True, default=False)

    assert Own(MODEL, adjoint=True).adjoint and not Own(MODEL).replace(adjoint=False).adjoint


@pytest.mark.parametrize(
    ("settings", "backend"),
    [
        ({"dt": 0.3}, "native"),
        pytest.param({"rtol": 1e-3, "atol": 1e-4, "max_dt": 0.1}, "xla", marks=pytest.mark.slow),
    ],
)
def test_the_solvers_settings_get_no_gradient(settings, backend):
    flt = bucy.ExtendedFilter(MODEL, solver=diffrax.Heun(), backend=backend, **settings)
    gradient = eqx.filter_grad(lambda flt: flt.log_likelihood(DATA))(flt)
    assert all(getattr(gradient, name) == 0 for name in (*settings, "atol"))
    # The manual says that these are trained.
    assert gradient.model.t0 != 0 and gradient.model.prior.mean != 0
