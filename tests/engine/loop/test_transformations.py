"""Each JAX transformation of a filter, against plain loops over XLA's results."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, hessian, jacfwd, jit, lax, vmap
from support.filters import differences, slow
from support.random_models import assert_same

import bucy

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.05, 0.3, 6))
KS, YS = jnp.asarray(RNG.uniform(0.5, 2, (3, 2))), jnp.asarray(RNG.normal(size=(2, 6)))
K, Y, V = KS[0], YS[0], jnp.array([0.3, -0.7])
MODEL = bucy.Model(
    lambda t, x, u, p: p["k"][0] * jnp.sin(x) - p["k"][1] * x,
    0.4,
    noise=0.5,
    prior=bucy.Gaussian(0.5, 0.2),
    params={"k": K},
)


def job(backend, k, y):
    flt = bucy.ExtendedFilter(MODEL, solver=diffrax.Euler(), dt=0.1, backend=backend)
    return flt.with_params({"k": k}), bucy.Samples(T, y)


def score(backend, k, y):
    flt, data = job(backend, k, y)
    return flt.log_likelihood(data)


def means(backend, k, y):
    flt, data = job(backend, k, y)
    return flt(data).mean[:, 0]


both = jit(jax.value_and_grad(functools.partial(score, "xla")))
value, slope = (lambda k, y: both(k, y)[0]), (lambda k, y: both(k, y)[1])
path = jit(functools.partial(means, "xla"))
bend = lambda k, y: differences(lambda k: slope(k, y), k)
table = lambda function: np.array([[function(k, y) for y in YS] for k in KS])
over_data = lambda function: vmap(function, (None, 0))
over_params = lambda function: vmap(function, (0, None))


def scanned(function, k):
    return lax.scan(lambda total, y: (total + function(k, y), None), 0.0, YS)[0]


def three_deep(f):
    # The data's axis lies between two axes of the parameters.
    return vmap(over_data(over_params(f)), (0, None))(jnp.stack([KS, KS[::-1]]), YS)


FIRST_ORDER = {
    "jit": (lambda f: jit(f)(K, Y), lambda: value(K, Y)),
    "vmap over data": (lambda f: over_data(f)(K, YS), lambda: table(value)[0]),
    "vmap over parameters": (lambda f: vmap(f, (1, None))(KS.T, Y), lambda: table(value)[:, 0]),
    "vmap over both": (lambda f: vmap(f)(KS[:2], YS), lambda: np.diag(table(value))),
    "three vmaps": (three_deep, lambda: np.stack([table(value).T, table(value)[::-1].T])),
    "grad": (lambda f: grad(f)(K, Y), lambda: slope(K, Y)),
    "jvp": (lambda f: jax.jvp(lambda k: f(k, Y), (K,), (V,))[1], lambda: slope(K, Y) @ V),
    "jacfwd": (lambda f: jacfwd(f)(K, Y), lambda: slope(K, Y)),
    "vmaps of grad": (lambda f: over_params(over_data(grad(f)))(KS, YS), lambda: table(slope)),
    "jit of grad of vmap of jit": (
        lambda f: jit(grad(lambda k: over_data(jit(f))(k, YS) @ V))(K),
        lambda: V @ table(slope)[0],
    ),
    "scan": (lambda f: scanned(f, K), lambda: table(value)[0].sum()),
    "vmap of grad of scan": (
        lambda f: vmap(grad(lambda k: scanned(f, k)))(KS),
        lambda: table(slope).sum(axis=1),
    ),
    "scan of grad": (
        lambda f: lax.map(lambda k: grad(f)(k, Y), KS),
        lambda: table(slope)[:, 0],
    ),
    "grad of checkpoint": (lambda f: grad(jax.checkpoint(f))(K, Y), lambda: slope(K, Y)),
    "grad of cond": (
        lambda f: grad(lambda k: lax.cond(k[0] > 0, f, lambda *_: 0.0, k, Y))(K),
        lambda: slope(K, Y),
    ),
}
SECOND_ORDER = {
    "hessian": (lambda f: hessian(f)(K, Y), lambda: bend(K, Y)),
    "grad of grad": (lambda f: grad(lambda k: grad(f)(k, Y) @ V)(K), lambda: bend(K, Y) @ V),
    "vmap of hessian": (lambda f: over_data(hessian(f))(K, YS), lambda: [bend(K, y) for y in YS]),
}


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_on_the_kernel(name):
    transformed, expected = FIRST_ORDER[name]
    assert_same(transformed(functools.partial(score, "native")), expected())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three vmaps", "vmap of grad of scan"])
def test_on_xla(name):
    transformed, expected = FIRST_ORDER[name]
    assert_same(transformed(functools.partial(score, "xla")), expected())


@pytest.mark.parametrize(
    ("name", "backend"),
    [("hessian", "native"), slow("grad of grad", "native"), slow("vmap of hessian", "xla")],
)
def test_second_derivatives(name, backend):
    transformed, expected = SECOND_ORDER[name]
    assert_same(transformed(functools.partial(score, backend)), np.array(expected()), rtol=1e-7)


@pytest.mark.slow
def test_derivatives_of_the_estimate():
    found = over_data(jacfwd(functools.partial(means, "native")))(K, YS)
    assert_same(found, np.array([differences(lambda k, y=y: path(k, y), K) for y in YS]), rtol=1e-7)


def test_batches_of_estimates():
    assert_same(over_params(over_data(functools.partial(means, "native")))(KS, YS), table(path))


def test_with_jit_disabled():
    expected = value(K, Y)
    with jax.disable_jit():
        assert_same(score("native", K, Y), expected)


@pytest.mark.parametrize(("transform", "y"), [(jit, Y), (lambda f: over_data(grad(f)), YS)])
def test_the_kernel_is_what_runs(transform, y):
    text = jit(transform(functools.partial(score, "auto"))).lower(K, y).as_text()
    assert "custom_call @bucy_" in text and "stablehlo.while" not in text
