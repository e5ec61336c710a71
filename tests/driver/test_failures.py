"""A run that fails says when and why, and a setting that is wrong is refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import KINDS, ode, xla_is_slow

import bucy
from bucy.common.status import Status
from bucy.errors import DataError, FilterError, LimitError, ModelError, OptionError

NAN = np.nan
MODEL = bucy.Model(
    lambda t, x, u, p: -p["k"] * x + jnp.sqrt(p["until"] - t),
    noise=lambda t, x, u, p: p["r"],
    prior=lambda p: bucy.Gaussian(0.0, p["variance"]),
    t0=0.0,
    params={"k": 0.1, "until": 9.0, "r": 1.0, "variance": 1.0},
)
TIMES = np.array([0.5, 1.0, 3.0])


def euler(backend="auto"):
    return bucy.KalmanFilter(MODEL, solver=diffrax.Euler(), dt=0.5, max_steps=9, backend=backend)


def traced_times(t):
    """A record whose times have escaped the constructor's checks, as traced ones do."""
    return jax.tree.unflatten(
        jax.tree.structure(bucy.Samples(TIMES, TIMES)), [jnp.array(t), jnp.ones((3, 1))]
    )


@xla_is_slow
@pytest.mark.parametrize(
    ("params", "t", "status", "when", "rows", "words"),
    [
        ({"until": 2.0}, TIMES, Status.NOT_FINITE, [1, 3], 2, "NaN. Try a smaller dt"),
        ({"k": 4.0}, TIMES, Status.NOT_POSITIVE, [0, 0.5], 0, "negative. Try a smaller dt"),
        ({}, [0.5, 1, 8], Status.MAX_STEPS, [1, 8], 2, "Raise dt or max_steps"),
        ({"r": 0.0}, TIMES, Status.IMPOSSIBLE, [0.5, 1], 1, "give the sensor some noise"),
        ({}, [0.5, 3, 1], Status.BAD_RECORD, [0, 0], 0, "out of order"),
        ({}, [0.5, NAN, 1], Status.BAD_RECORD, [0, 0], 0, "out of order"),
        ({"variance": -1.0}, TIMES, Status.NOT_POSITIVE, [0, 0], 0, "negative"),
    ],
)
def test_each_failure(params, t, status, when, rows, words, backend):
    flt, data = euler(backend).with_params(params), traced_times(t)
    estimate = flt(data, throw=False)
    assert estimate.status == status
    assert estimate.failed_between.tolist() == when
    assert estimate.log_likelihood == flt.log_likelihood(data, throw=False) == -np.inf
    assert np.isfinite(estimate.mean[:rows]).all() and np.isfinite(estimate.cov[:rows]).all()
    assert np.isnan(estimate.mean[rows:]).all() and np.isnan(estimate.cov[rows:]).all()
    time = "at t = 0" if when == [0, 0] else "between t = {} and t = {}".format(*when)
    for call in (flt, flt.log_likelihood):
        with pytest.raises(FilterError, match=f"^KalmanFilter failed {time}: .*{words}"):
            call(data)


@pytest.mark.parametrize(
    ("transform", "kind"),
    [
        (jax.grad, FilterError),
        (jax.jit, jax.errors.JaxRuntimeError),
        (lambda f: jax.jit(jax.grad(f)), jax.errors.JaxRuntimeError),
        (lambda f: lambda x: jax.jit(jax.vmap(f))(jnp.array([9.0, x])), jax.errors.JaxRuntimeError),
    ],
    ids=["grad", "jit", "jit of grad", "jit of vmap"],
)
def test_a_transformed_call_still_raises(transform, kind):
    data = bucy.Samples(TIMES, TIMES)
    call = transform(lambda until: euler().with_params({"until": until}).log_likelihood(data))
    assert np.isfinite(call(9.0)).all()
    with pytest.raises((kind, ValueError), match="failed between t = 1 and t = 3"):
        jax.block_until_ready(call(2.0))


def test_a_filter_that_does_not_throw_gives_a_zero_gradient():
    flt, data = euler().replace(throw=False), bucy.Samples(TIMES, TIMES)
    score = lambda params: flt.with_params(params).log_likelihood(data)
    assert jax.value_and_grad(score)({"until": 2.0}) == (-np.inf, {"until": 0})
    with pytest.raises(FilterError):
        flt.with_params({"until": 2.0}).log_likelihood(data, throw=True)


def test_an_experiment_brings_its_own_values():
    data = bucy.Samples(TIMES, TIMES)
    found = euler().log_likelihood(bucy.Experiment(data, {"k": 0.3}))
    assert_allclose(found, euler().with_params({"k": 0.3}).log_likelihood(data), rtol=0)
    assert found != euler().log_likelihood(data)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        *(({"dt": dt}, OptionError, "dt must be") for dt in (0, -1, NAN, np.inf, [1, 2], "short")),
        ({"rtol": 0}, OptionError, "rtol must be a positive"),
        ({"atol": -1}, OptionError, "atol must be"),
        ({"atol": None}, OptionError, "atol must be"),
        *(({"max_steps": n}, OptionError, "positive integer") for n in (0, 1e3, True, None)),
        ({"max_steps": 10**10}, LimitError, "the limit is"),
        ({"backend": "gpu"}, OptionError, '"auto", "native" or "xla"'),
        ({"scheme": "ito"}, OptionError, '"split" or "sde"'),
        ({"throw": "no"}, OptionError, "True or False"),
        ({"solver": "Tsit5"}, OptionError, "diffrax solver"),
        ({"solver": diffrax.Tsit5}, OptionError, "diffrax solver"),
        ({"solver": diffrax.Euler()}, OptionError, "pass dt"),
        ({"solver": diffrax.ItoMilstein(), "dt": 1}, OptionError, "ordinary differential"),
        ({"solver": diffrax.SemiImplicitEuler(), "dt": 1}, OptionError, "ordinary differential"),
        ({"solver": diffrax.LeapfrogMidpoint(), "dt": 1}, OptionError, "step before"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_bad_settings(settings, error, words):
    with pytest.raises(error, match=words):
        bucy.ExtendedFilter(MODEL, **settings)
    with pytest.raises(error, match=words):
        bucy.ExtendedFilter(MODEL).replace(**settings)


def test_unknown_settings_and_bad_sigma_points():
    with pytest.raises(TypeError, match="tol"):
        bucy.ExtendedFilter(MODEL, tol=1e-3)
    with pytest.raises(OptionError, match="'tol' is no setting.*rtol"):
        bucy.ExtendedFilter(MODEL).replace(tol=1e-3)
    with pytest.raises(OptionError, match="alpha must be positive"):
        bucy.UnscentedFilter(MODEL, alpha=0)
    with pytest.raises(OptionError, match="True or False"):
        euler()(bucy.Samples(TIMES, TIMES), throw="no")


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_no_model_or_no_record(kind):
    with pytest.raises(ModelError, match="takes a"):
        kind(lambda t, x, u, p: x)
    with pytest.raises(DataError, match="bucy.Samples.*not tuple"):
        kind(MODEL)((TIMES, TIMES))
    with pytest.raises(DataError, match="jax.vmap"):
        kind(MODEL)(jax.tree.map(lambda array: array[None], bucy.Samples(TIMES, TIMES)))
    with pytest.raises(DataError, match="before the prior holds"):
        kind(MODEL)(bucy.Samples([-1, 1], [0, 0]))


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: x * x}, "drift is not linear"),
        (bucy.KalmanFilter, {"sensor": lambda t, x, u, p: abs(x)}, "sensor is not linear"),
        (bucy.KalmanFilter, {"diffusion": lambda t, x, u, p: x}, "diffusion depends on"),
        (bucy.KalmanFilter, {"drift": lambda t, x, u, p: u[0] * x * x}, "drift is not linear"),
        (bucy.PolynomialFilter, {"drift": lambda t, x, u, p: jnp.sin(x)}, "sin.*CubatureFilter"),
        (bucy.PolynomialFilter, {"noise": lambda t, x, u, p: jnp.exp(x)}, "noise uses .*exp"),
    ],
)
def test_a_model_outside_the_method_is_refused(kind, arguments, words):
    model = ode(lambda t, x, u, p: -x, 1.0).replace(**arguments)
    with pytest.raises(ModelError, match=words):
        kind(model)(bucy.Samples([1], [1], bucy.Inputs([0], [1])))
