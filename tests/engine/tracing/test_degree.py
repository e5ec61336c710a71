import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bucy import limits
from bucy.engine.tracing.polynomials.degree import NotPolynomial, degree
from bucy.errors import LimitError
from bucy.moments.polynomial import PolynomialRule

X = jax.ShapeDtypeStruct((3,), jnp.float64)


def degree_with_traced_parameter(function):
    found = []
    jax.eval_shape(lambda k: found.append(degree(lambda x: function(x, k), X)), 1.0)
    return found[0]


def powers(x):
    return jnp.stack([x[0], x[1] ** 2, x[2] ** 5])


DEGREES = {
    "constant": (0, lambda x, k: jnp.exp(k) * jnp.ones_like(x)),
    "any function of a parameter": (1, lambda x, k: jnp.sin(k) * x / jnp.sqrt(k) + k**k),
    "zeroth power": (0, lambda x, k: x**0),
    "slice": (2, lambda x, k: powers(x)[:2]),
    "gather": (2, lambda x, k: powers(x)[jnp.array([1, 0])]),
    "gather at a traced index": (5, lambda x, k: powers(x)[k.astype(int)]),
    "overwritten entry": (2, lambda x, k: powers(x).at[2].set(k)),
    "constant mask": (2, lambda x, k: jnp.where(jnp.arange(3) < 2, powers(x), 0)),
    "entry by entry": (6, lambda x, k: powers(x) * powers(x)[::-1]),
    "product": (8, lambda x, k: powers(x).prod()),
    "mass action": (3, lambda x, k: jnp.prod(x[None] ** np.array([[1, 2, 0], [0, 1, 1]]), 1)),
    "switch on a parameter": (2, lambda x, k: jax.lax.cond(k > 0, jnp.square, jnp.negative, x)),
    "loop": (8, lambda x, k: jax.lax.fori_loop(0, 3, lambda i, y: y * y, x)),
    "mass matrix": (1, lambda x, k: jnp.linalg.solve(k * jnp.eye(3), x)),
    "unused result": (1, lambda x, k: (jnp.sin(x), x)[1]),
}


@pytest.mark.parametrize("name", DEGREES)
def test_degree(name):
    expected, function = DEGREES[name]
    assert degree_with_traced_parameter(function) == expected


@pytest.mark.parametrize(
    ("operation", "function"),
    [
        ("sin", lambda x, k: x + jnp.sin(x)),
        ("sqrt", lambda x, k: jnp.sqrt(x)),
        ("abs", lambda x, k: abs(x)),
        ("division", lambda x, k: x / (k + x)),
        ("division", lambda x, k: x**-1),
        ("power", lambda x, k: x**1.5),
        ("power", lambda x, k: x**k),
        ("power", lambda x, k: 2.0**x),
        ("maximum", lambda x, k: jax.nn.relu(x)),
        ("comparison", lambda x, k: jnp.where(x > 0, x, 0)),
        ("comparison", lambda x, k: jax.lax.cond(x[0] > 0, jnp.square, jnp.negative, x)),
        ("cast", lambda x, k: x.astype(int) * 1.0),
        ("sort", lambda x, k: jnp.sort(x)),
        ("stop_gradient", lambda x, k: x * jax.lax.stop_gradient(x)),
        ("linear solve", lambda x, k: jnp.linalg.solve(jnp.diag(x), jnp.ones(3))),
        ("while_loop", lambda x, k: jax.lax.while_loop(lambda y: y[0] < k, jnp.square, x)),
        ("exp", lambda x, k: jax.lax.scan(lambda c, a: (jnp.exp(c) + a, c), k, x)[1]),
    ],
)
def test_a_refusal_names_the_operation(operation, function):
    with pytest.raises(NotPolynomial, match=operation) as caught:
        degree_with_traced_parameter(function)
    assert operation in pickle.loads(pickle.dumps(caught.value)).operation


def test_degree_limit():
    assert degree(lambda x: x**limits.MAX_DEGREE, X) == limits.MAX_DEGREE
    for function in (lambda x: x**1e12, lambda x: x**limits.MAX_DEGREE * x):
        with pytest.raises(LimitError, match="degree"):
            degree(function, X)


def test_monomial_limit():
    expect = lambda mean, cov: PolynomialRule().expect(lambda x: (x.sum() ** 2) ** 6, mean, cov)
    with pytest.raises(LimitError, match="monomials"):
        jax.eval_shape(expect, np.zeros(60), np.eye(60))
