import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bucy
from bucy.errors import ModelError


def decay(t, x, u, p):
    return -p["k"] * x


def model(**changes):
    arguments = {"drift": decay, "prior": bucy.Gaussian([1.0, 2.0], 1.0), "params": {"k": 1.0}}
    return bucy.Model(**(arguments | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x, u, p: x[:1]}, r"\(1,\).*\(2,\)"),
        ({"drift": lambda t, x, u, p: x[0]}, r"\(\).*\(2,\)"),
        ({"drift": lambda t, x, u, p: x[:, None]}, r"\(2, 1\).*\(2,\)"),
        ({"drift": lambda t, x, u, p: None}, "drift.*None"),
        ({"drift": lambda t, x, u, p: 1j * x}, "drift.*real"),
        ({"drift": lambda t, x: x}, r"drift\(t, x, u, p\)"),
        ({"drift": lambda t, x, u, p: x * p["K"]}, "'K'.*are: k"),
        ({"drift": lambda t, x, u, p: x * p.k}, r'p\["k"\]'),
        ({"drift": lambda t, x, u, p: x * x[2]}, "past the end"),
        ({"drift": lambda t, x, u, p: x.at[0].set(1.0) * x[2]}, "past the end"),
        ({"drift": lambda t, x, u, p: x * jnp.exp(x)[2]}, "past the end"),
        ({"drift": lambda t, x, u, p: x * u[1], "inputs": ["feed"]}, "past the end"),
        ({"drift": lambda t, x, u, p: x * p["k"][2], "params": {"k": [1, 2]}}, "past the end"),
        ({"drift": lambda t, x, u, p: x.at[2].set(1.0)}, "past the end"),
        ({"drift": jax.jit(lambda t, x, u, p: x * x[-3])}, "past the end"),
        ({"sensor": lambda t, x, u, p: x[jnp.array([1, 2])]}, "sensor.*past the end"),
        ({"drift": lambda t, x, u, p: np.exp(x)}, "jax.numpy"),
        ({"drift": lambda t, x, u, p: x * math.exp(t)}, "jax.numpy"),
        ({"drift": lambda t, x, u, p: x if t > 1 else -x}, "jnp.where"),
        ({"drift": np.eye(2)}, "drift must be a function"),
        ({"sensor": lambda t, x, u, p: jnp.outer(x, x)}, r"vector.*\(2, 2\)"),
        ({"diffusion": [1.0, 2.0, 3.0]}, r"\(3,\).*\(2,\)"),
        ({"diffusion": [1.0]}, r"\(1,\).*\(2,\)"),
        ({"diffusion": np.ones((1, 2))}, r"\(1, 2\).*\(2,\)"),
        ({"diffusion": np.nan}, "diffusion must be finite"),
        ({"noise": "small"}, "noise must be a number"),
        ({"noise": bucy.positive(1.0)}, "params"),
        ({"noise": [1.0, 1.0], "sensor": lambda t, x, u, p: x[0]}, r"\(2,\).*\(1,\)"),
        ({"prior": None}, "bucy.Gaussian"),
        ({"prior": lambda p: (0.0, 1.0)}, "must return a bucy.Gaussian"),
        ({"prior": lambda: bucy.Gaussian(0.0, 1.0)}, r"prior\(p\)"),
        ({"prior": lambda p: bucy.Gaussian([p["x0"], 0.0], 1.0)}, "'x0'.*are: k"),
        ({"t0": np.inf}, "t0"),
        ({"states": ["a"]}, r"1 names.*\(2,\)"),
        ({"states": ["a", "a"]}, "more than once: a"),
        ({"states": {"a", "b"}}, "sequence"),
        ({"outputs": ["a", "b", "c"]}, r"3 names.*\(2,\)"),
        ({"params": [1.0]}, "map names to values"),
    ],
)
def test_a_malformed_model_is_refused_with_the_cause(changes, message):
    with pytest.raises(ModelError, match=message):
        model(**changes)


def test_unknown_keywords_are_refused():
    with pytest.raises(TypeError, match="difusion"):
        model(difusion=1.0)
    with pytest.raises(TypeError, match="nois"):
        model().replace(nois=1.0)


def test_a_function_may_return_a_list():
    listed = model(drift=lambda t, x, u, p: [x[1], 0])
    assert_array_equal(listed.drift_at(0.0, jnp.array([3.0, 4.0]), jnp.zeros(0)), [4, 0])


def test_an_index_may_be_out_of_range_on_purpose():
    padded = lambda t, x, u, p: x.at[jnp.array([1, 2])].get(mode="fill", fill_value=0) + x[-2]
    assert model(drift=padded).sizes(0) == (2, 2)


def test_names_may_come_from_any_ordered_iterable():
    assert model(states=(name for name in "ab")).states == ("a", "b")


def test_outputs_follow_the_states_until_there_is_a_sensor():
    named = model(states=("a", "b"))
    assert named.outputs == ("a", "b")
    assert named.replace(states=("c", "d")).outputs == ("c", "d")
    assert named.replace(sensor=lambda t, x, u, p: x[0]).outputs is None


def test_replace_keeps_the_constraints():
    replaced = model(params={"k": bucy.positive(2.0)}).replace(noise=0.5)
    assert (replaced.noise, replaced.params["k"], replaced.parameters["k"].lower) == (0.5, 2, 0)


def test_a_model_with_a_network_passes_through_plain_jit():
    network = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    neural = model(drift=lambda t, x, u, p: p["net"](x), params={"net": network})
    x = jnp.array([0.3, -0.2])
    found = jax.jit(lambda model: model.drift_at(0.0, x, jnp.zeros(0)))(neural)
    assert_allclose(found, eqx.filter_jit(network)(x))


@pytest.mark.parametrize(
    ("cov", "matrix"),
    [(2, [[2, 0], [0, 2]]), ([0, 3], [[0, 0], [0, 3]]), ([[1, 1], [1, 1]], [[1, 1], [1, 1]])],
)
def test_every_form_of_a_covariance(cov, matrix):
    assert_array_equal(bucy.Gaussian([0, 0], cov).cov, matrix)
    assert_array_equal(jax.jit(bucy.Gaussian)([0, 0], cov).cov, matrix)


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        ([[0.0]], 1.0, "vector"),
        ([], 1.0, "vector"),
        ([0.0, np.nan], 1.0, "mean must be finite"),
        ([0.0, 0.0], [1.0], r"\(2,\).*\(1,\)"),
        (0.0, np.inf, "finite"),
        (0.0, -1e-30, "negative"),
        ([0.0, 0.0], [[1.0, 0.0], [0.5, 1.0]], "symmetric"),
        ([0.0, 0.0], [[1e-20, 2.0], [2.0, 1e20]], "semidefinite"),
        ([0.0, 0.0], [[0.0, 1e-9], [1e-9, 1.0]], "semidefinite"),
        (bucy.positive(1.0), 1.0, "params"),
    ],
)
def test_a_malformed_gaussian_is_refused(mean, cov, message):
    with pytest.raises(ModelError, match=message):
        bucy.Gaussian(mean, cov)


def test_a_value_that_overflows_float32_is_refused(float32):
    for build in (
        lambda: bucy.Gaussian(0.0, 1e60),
        lambda: bucy.Gaussian(1e60, 1.0),
        lambda: model(noise=1e60),
        lambda: model(t0=1e60),
        lambda: model(params={"k": 1e60}),
    ):
        with pytest.raises(ModelError, match="float32"):
            build()
