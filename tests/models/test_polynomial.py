import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy


def random_tensors(seed, m, n, degree):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(m, *(n,) * k)) / 3 for k in range(degree + 1)]


@pytest.mark.parametrize("seed", range(3))
def test_the_value_is_the_papers_sum(seed):
    a = random_tensors(seed, 2, 3, 3)
    x = np.random.default_rng(seed).normal(size=3)
    expected = a[0] + a[1] @ x + np.einsum("kij,i,j", a[2], x, x)
    expected += np.einsum("kijl,i,j,l->k", a[3], x, x, x)
    np.testing.assert_allclose(bucy.polynomial(*a)(0.0, jnp.asarray(x), None, {}), expected)


def test_an_unsymmetric_tensor_gives_basins_equations_with_its_symmetric_part():
    a0, a1, a2 = random_tensors(0, 3, 3, 2)
    m, root = np.array([0.3, -0.5, 0.8]), random_tensors(1, 3, 3, 1)[1]
    belief, cov = bucy.Gaussian(m, root @ root.T), root @ root.T
    model = bucy.Model(bucy.polynomial(a0, a1, a2), 0.5, noise=1.0, prior=belief)
    rate = eqx.filter_jit(bucy.PolynomialFilter(model).vector_field)(
        jnp.zeros(()), belief, jnp.zeros(0)
    )
    half = (a1 + (a2 + a2.transpose(0, 2, 1)) @ m) @ cov
    np.testing.assert_allclose(rate.mean, a0 + a1 @ m + a2 @ m @ m + np.tensordot(a2, cov))
    np.testing.assert_allclose(rate.cov, half + half.T + 0.25 * np.eye(3))


def test_a_coefficient_may_be_a_number_a_function_or_absent():
    function = bucy.polynomial(0, lambda t, u, p: p["k"] * t, None, 2.0)
    assert function(3.0, jnp.array([2.0]), None, {"k": 5.0}) == pytest.approx(5 * 3 * 2 + 2 * 8)


def test_the_coefficients_have_gradients():
    x = jnp.array([2.0, 3.0])
    value = lambda a2: bucy.polynomial(None, None, a2)(0.0, x, None, {})[0]
    np.testing.assert_allclose(jax.grad(value)(jnp.ones((1, 2, 2)))[0], np.outer(x, x))


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ((), "at least one"),
        ((np.zeros(2), np.ones((2, 3))), r"a1 has shape \(2, 3\)"),
        ((np.ones(3), np.ones((2, 2))), "share their first axis"),
        ((np.ones(2), 1.0), r"a1 has shape \(\)"),
        ((np.array([np.nan, 1.0]),), "a0"),
    ],
)
def test_malformed_coefficients_are_refused(coefficients, message):
    with pytest.raises(bucy.ModelError, match=message):
        bucy.Model(bucy.polynomial(*coefficients), prior=bucy.Gaussian([0, 0], 1.0))
