"""Each primitive that the kernel knows, against JAX itself and against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry2x32_p
from support.kernel import gradient_on_kernel, on_kernel

from bucy.errors import BackendError


def whole(x):
    return jnp.floor(3 * x).astype(jnp.int32)


def matrix(x):
    return jnp.outer(x[:3], x[3:]) @ jnp.outer(x[3:], x[:3]) + jnp.diag(1 + x[:3] ** 2)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, t: (jnp.round(x[0]), 3 * t[0]))
SMOOTH = "sin cos tan sinh cosh tanh arctan arcsinh exp expm1 exp2 cbrt abs square sign".split()
FAMILIES = {
    "elementwise": lambda x: [
        *(getattr(jnp, name)(x) for name in SMOOTH),
        *(f(x * x + 1.5) for f in (jnp.log, jnp.log1p, jnp.log2, jnp.sqrt, lax.rsqrt, jnp.arccosh)),
        *(f(jnp.tanh(x) / 2) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh, lax.erf, lax.erfc)),
        *(f(x, x[::-1] + 0.1) for f in (jnp.arctan2, jnp.maximum, jnp.minimum, jnp.fmod, jnp.mod)),
        *(f(2 * x) for f in (jnp.floor, jnp.ceil, jnp.round, lax.round, jax.nn.sigmoid)),
        *(x**3, x**-2, x**2.0, (1 + x * x) ** x, 2.0**x, x / 3, -x * -2, x - (-x), 0 * x),
        *(jnp.clip(x, -0.5, 0.7), lax.clamp(-0.5, x, 0.7), jnp.polyval(x[:3], x)),
    ],
    "rules": lambda x: [
        *(f(x) for f in (jax.nn.softplus, jax.nn.relu, jax.nn.log_softmax, straight_through)),
        jax.nn.logsumexp(x),
        jax.nn.sigmoid(-900 * x * x),
        x * lax.stop_gradient(x),
        lax.cond(x[0] > 0, jnp.sqrt, jnp.sin, x[0]),
        lax.switch(whole(x[0]), [jnp.sin, jnp.cos, jnp.square], x),
        lax.scan(lambda c, v: (c * v + 1, c), x[0], x, reverse=True)[1],
        lax.fori_loop(0, 4, lambda k, c: c * x[k], x),
        jax.checkpoint(jnp.sin)(x),
    ],
    "reductions": lambda x: [
        *(f(x) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.cumsum, jnp.cumprod, jnp.var)),
        *(jnp.argmax(x), jnp.argmin(x), (x > 0).any(), (x > -1).all(), lax.cummax(x, reverse=True)),
        jnp.max(jnp.stack([x[0], x[0], x[0], x[1]])),
        jnp.tile(x, 3).sum(),
        matrix(x).sum(axis=0),
    ],
    "movement": lambda x: [
        x[whole(x[0]) % 9 - 4],
        x.at[whole(x)].get(mode="clip"),
        x.at[whole(x)].get(mode="fill", fill_value=7.0),
        x.at[whole(x[0])].set(x[1]),
        x.at[whole(x)].add(x),
        x.at[1:5:2].multiply(x[:2], unique_indices=True),
        matrix(x)[whole(x[:2]) % 3, 1:],
        jnp.take_along_axis(matrix(x), whole(x[:3, None]) % 3, axis=1),
        lax.dynamic_slice(x, (whole(x[0]),), (2,)),
        lax.dynamic_update_slice(x, 2 * x[:2], (whole(x[1]),)),
        lax.pad(x, x[0], [(-1, 2, 1)]),
        *jnp.split(x, [1, 4]),
        *(jnp.roll(x, 2), jnp.diag(x, 1), jnp.stack([x, -x], 1).T, jnp.tril(matrix(x))),
        jnp.interp(x, jnp.arange(-2.0, 3), jnp.array([1.0, 4, 2, 8, 5])),
    ],
    "algebra": lambda x: [
        jnp.einsum("abi,aci->cab", x.reshape(1, 2, 3), matrix(x)[None]),
        jnp.linalg.cholesky(matrix(x)),
        *(
            lax.linalg.triangular_solve(
                matrix(x), jnp.outer(x[:3], x[3:]), left_side=left, lower=low, transpose_a=turned
            )
            for left in (False, True)
            for low in (False, True)
            for turned in (False, True)
        ),
        jnp.linalg.eigvalsh(jnp.array([[2.0, 1], [1, 3]])) * x[:2],
        jnp.linalg.solve(matrix(x)[::-1], x[:3]),
        jnp.linalg.inv(x[:4].reshape(2, 2)),
        jnp.linalg.slogdet(jnp.diag(x[:4]) + jnp.roll(jnp.eye(4), 1, 0))[1],
        *(jnp.sort(x), jnp.argsort(jnp.round(x)), jnp.median(x)),
    ],
}
ROWS = np.random.default_rng(0).normal(size=(11, 6))


@pytest.mark.parametrize("family", FAMILIES)
def test_values_and_gradients_equal_jax(family):
    function = FAMILIES[family]
    pairs = zip(on_kernel(function, ROWS), jax.jit(jax.vmap(function))(ROWS), strict=True)
    for k, (found, expected) in enumerate(pairs):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-14, err_msg=f"entry {k}")

    def total(x):
        flat = jnp.concatenate([jnp.ravel(value).astype(float) for value in function(x)])
        return flat @ np.cos(np.arange(flat.size))

    slope = jax.jit(jax.grad(total))
    expected = np.stack([slope(row) for row in ROWS])
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(gradient_on_kernel(total, ROWS), expected, rtol=1e-9, atol=1e-11)


def test_integers_never_trap():
    edges = np.array([0, 1, -1, 5, -7, 31, 32, 2**31 - 1, -(2**31)], np.int32)
    rows = np.stack(np.meshgrid(edges, edges), -1).reshape(-1, 2)
    binary = (lax.div, lax.rem, lax.max, lax.mul, lax.bitwise_xor, lax.lt, lax.shift_left)
    binary += (lax.shift_right_logical, lax.shift_right_arithmetic)

    def function(pair):
        words = pair.astype(jnp.uint32)
        return [
            *(f(*p) for f in binary for p in (pair, words)),
            *(abs(pair), -pair, ~pair, jnp.sign(pair), words.astype(float), pair.astype(jnp.int8)),
            (pair * 1e30).astype(jnp.int32),
            lax.bitcast_convert_type(pair.astype(jnp.float32), jnp.int32),
            *threefry2x32_p.bind(words[0], words[1], words[1] + 1, words[0]),
        ]

    pairs = zip(on_kernel(function, rows), jax.jit(jax.vmap(function))(rows), strict=True)
    for k, (found, expected) in enumerate(pairs):
        np.testing.assert_array_equal(found, expected, err_msg=f"entry {k}")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementary_functions_are_accurate_everywhere(dtype):
    random = np.random.default_rng(1)
    special = [0, 1, 1 + 1e-9, 1e-30, 88.5, 708, 709.7, 710, 710.4, 1e4, np.pi, np.inf, np.nan]
    sizes = [*special, *10 ** random.uniform(-20, 12, 2000), *random.uniform(0, 5, 2000)]
    x = np.concatenate([sizes, np.negative(sizes)]).astype(dtype)
    names = "exp expm1 log log1p tanh sin cos".split()
    found = on_kernel(lambda x: [getattr(jnp, name)(x) for name in names], x)
    info = np.finfo(dtype)
    for name, values in zip(names, found, strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x.astype(np.float64)).astype(dtype)
        np.testing.assert_allclose(values, expected, 4 * info.eps, info.tiny, err_msg=name)


def test_a_sum_of_logarithms_keeps_its_range_and_its_edges():
    values = [1e-300, 1e308, 0.7, 1, 0, -2, np.inf, np.nan]
    rows = np.stack(np.meshgrid(values, values, values), -1).reshape(-1, 3)
    with np.errstate(all="ignore"):
        expected = np.log(rows).sum(axis=1)
    np.testing.assert_allclose(on_kernel(lambda x: jnp.log(x).sum(), rows), expected, 1e-14, 1e-15)


def test_nan_passes_through_extremes():
    rows = np.array([[np.nan, 1], [1, np.nan], [2, 1]])
    function = lambda x: [jnp.maximum(*x), jnp.minimum(*x), x.max(), jnp.clip(x, 0, 3), x.argmax()]
    for found, expected in zip(on_kernel(function, rows), jax.vmap(function)(rows), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_an_unknown_primitive_is_named():
    with pytest.raises(BackendError, match="bessel_i0e"):
        on_kernel(jax.scipy.special.i0e, ROWS)
