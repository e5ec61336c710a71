import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import differences, slow

import bucy

T = np.linspace(0.5, 3, 6)


def drift_of(root, **params):
    drift = lambda t, x, u, p: root(x, p) + 0 * x
    model = bucy.Model(drift, prior=bucy.Gaussian(1.0, 0.0), params=params)
    return lambda x, p=params: model.with_params(p).drift_at(0.0, jnp.array([x]), jnp.zeros(0))[0]


def in_a_loop(x, p):
    return jax.lax.scan(lambda total, _: (total + jnp.sqrt(x) / 2, None), 0 * x, length=2)[0]


ROOTS = {
    "sqrt": lambda x, p: jnp.sqrt(x),
    "half": lambda x, p: x**0.5,
    "order": lambda x, p: x ** p["order"],
    "guard": lambda x, p: jnp.sqrt(jnp.maximum(x, 0)),
    "cbrt": lambda x, p: jnp.cbrt(x),
    "norm": lambda x, p: jnp.linalg.norm(jnp.concatenate([x, 2 * x])),
    "three halves": lambda x, p: x**1.5,
    "loop": in_a_loop,
    "branch": lambda x, p: jax.lax.cond(x[0] < 9, jnp.sqrt, jnp.sin, x),
    "checkpoint": lambda x, p: jax.checkpoint(jnp.sqrt)(x),
}


def derivatives(function):
    first = jax.grad(function)
    second = jax.jacfwd(first)
    return jax.jit(lambda x: jnp.stack([function(x), first(x), second(x), jax.grad(second)(x)]))


@pytest.mark.parametrize("name", ROOTS)
def test_a_root_is_flat_at_zero_and_unchanged_elsewhere(name):
    guarded = derivatives(drift_of(ROOTS[name], order=0.7))
    plain = derivatives(lambda x: ROOTS[name](x[None], {"order": 0.7}).sum())
    assert_allclose(guarded(0.0), 0)
    assert_allclose(guarded(0.3), plain(0.3), rtol=1e-12, atol=1e-12)


def test_whole_orders_keep_their_derivatives_at_zero():
    power = drift_of(ROOTS["order"], order=1.0)
    at = jax.jit(lambda x, n: derivatives(lambda x: power(x, {"order": n}))(x))
    assert_allclose([at(0.0, float(n)) for n in range(4)], np.diag([1, 1, 2, 6]))
    assert_allclose(at(-2.0, 3.0), [-8, 12, -12, 6])
    assert np.isnan(at(-2.0, 0.5)[0]) and at(0.0, -1.0)[0] == np.inf


def test_a_root_of_a_negative_number_is_still_nan_unless_it_is_not_used():
    assert np.isnan(drift_of(ROOTS["sqrt"])(-1.0))
    unused = drift_of(lambda x, p: jnp.where(x > 0, jnp.sqrt(x), 0))
    assert_allclose(derivatives(unused)(-1.0), 0)


def test_a_model_with_no_root_is_traced_as_it_is_written():
    drift = lambda t, x, u, p: -jnp.sin(x) * x**2
    model = bucy.Model(drift, prior=bucy.Gaussian(1.0, 0.0))
    point = (jnp.zeros(()), jnp.ones(1), jnp.zeros(0))
    names = lambda f: [e.primitive.name for e in jax.make_jaxpr(f)(*point).eqns]
    assert names(lambda *a: model.drift_at(*a)) == names(lambda *a: drift(*a, {}))


def initiation(t, x, u, p):
    return jnp.array([p["feed"], -p["k"] * x[1] * x[0] ** p["order"]])


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        (bucy.ExtendedFilter, "native"),
        slow(bucy.ExtendedFilter, "xla"),
        slow(bucy.CubatureFilter, "native"),
    ],
)
def test_a_half_order_in_a_species_that_starts_at_zero(kind, backend):
    params = {"feed": 0.5, "k": 0.3, "order": 0.5}
    prior = bucy.Gaussian([0.0, 1.0], 0.0)
    sensor = lambda t, x, u, p: x[1]
    model = bucy.Model(initiation, 0.0, sensor, 0.1, prior, t0=0.0, params=params)
    y = np.exp(-0.2 * T)

    def exact(p):
        power = p["order"] + 1
        mean = jnp.exp(-p["k"] * p["feed"] ** p["order"] * T**power / power)
        return jax.scipy.stats.norm.logpdf(y, mean, 0.1).sum()

    flt = kind(model, backend=backend)
    ours = lambda p: flt.with_params(p).log_likelihood(bucy.Samples(T, y))
    got, want = (jax.tree.leaves(jax.jit(jax.value_and_grad(f))(params)) for f in (ours, exact))
    assert_allclose(got, want, rtol=1e-4)


def tank():
    drift = lambda t, x, u, p: -p["k"] * jnp.sqrt(jnp.maximum(x, 0))
    prior = bucy.Gaussian(1.0, 1e-4)
    return bucy.Model(drift, 0.02, noise=0.05, prior=prior, t0=0.0, params={"k": 1.0})


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        (bucy.ExtendedFilter, "native"),
        slow(bucy.ExtendedFilter, "xla"),
        slow(bucy.CubatureFilter, "native"),
        slow(bucy.UnscentedFilter, "native"),
    ],
)
def test_a_tank_drains_until_it_is_empty(kind, backend):
    level = np.maximum(1 - T / 2.1, 0) ** 2
    data, flt = bucy.Samples(T, level - 0.01), kind(tank(), backend=backend)
    both = jax.jit(jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data)))
    assert_allclose(both(0.93)[1], differences(lambda k: both(k)[0], 0.93, 1e-3)[0], rtol=1e-3)


@pytest.mark.slow
def test_a_simulated_tank_has_a_gradient(backend):
    def total(k):
        model = tank().with_params({"k": k})
        return bucy.simulate(model, T, key=jax.random.key(1), dt=0.01, backend=backend).x.sum()

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(1.0)[1], differences(lambda k: both(k)[0], 1.0, 1e-7)[0], rtol=0.01)
