"""`partition`, for a training loop of the user's own."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.decay import decay, log_likelihood, record

import bucy


def mixed():
    params = {
        "k": bucy.positive([2.0, 3.0]),
        "share": bucy.bounded(1.5, 1, 3),
        "offset": -4.0,
        "volume": bucy.fixed(bucy.positive(5.0)),
        "net": eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0)),
    }
    drift = lambda t, x, u, p: p["net"](x) - p["k"].sum() * x
    model = bucy.Model(drift, 0.1, noise=0.2, prior=bucy.Gaussian(1.0, 0.3), t0=0.0, params=params)
    return bucy.ExtendedFilter(model, dt=0.1)


def test_theta_holds_the_free_parameters_unconstrained():
    flt = mixed()
    theta, rebuild = bucy.partition(flt)
    assert list(theta) == ["k", "share", "offset", "net"]
    np.testing.assert_allclose(theta["k"], np.log([2, 3]))
    assert (theta["share"], theta["offset"]) == pytest.approx((math.log(1 / 3), -4))
    for again in (rebuild(theta), jax.jit(rebuild)(theta), jax.jit(lambda f: f(theta))(rebuild)):
        assert eqx.tree_equal(again, flt, rtol=1e-14)
    assert list(bucy.partition(flt.model, ["volume"])[0]) == ["volume"]
    assert jax.jit(lambda flt: bucy.partition(flt)[0])(flt)["offset"] == -4


def test_training_moves_nothing_else_and_keeps_the_ranges():
    flt = mixed()
    theta, rebuild = bucy.partition(flt)
    optimizer = optax.adamw(20.0, weight_decay=0.01)
    updates, _ = optimizer.update(jax.tree.map(jnp.ones_like, theta), optimizer.init(theta), theta)
    moved = rebuild(optax.apply_updates(theta, updates))
    params = moved.model.params
    assert (0 < params["k"]).all() and (params["k"] < 1e-6).all() and 1 < params["share"] < 1.001
    assert eqx.tree_equal(moved.with_params({n: flt.model.params[n] for n in theta}), flt)


def test_the_gradient_is_that_of_the_closed_form():
    theta, rebuild = bucy.partition(decay())
    gradient = jax.jit(jax.grad(lambda theta: rebuild(theta).log_likelihood(record())))(theta)
    exact = lambda k, x0, sd: log_likelihood(record(), np.exp(k), x0, np.exp(sd))
    for name, value in theta.items():
        ahead, behind = (exact(**(theta | {name: value + step})) for step in (1e-5, -1e-5))
        assert gradient[name] == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


def test_mistakes_are_named():
    theta, rebuild = bucy.partition(decay())
    with pytest.raises(bucy.OptionError, match="theta must give k, x0, sd"):
        rebuild({"k": theta["k"]})
    with pytest.raises(bucy.OptionError, match="must be a dict"):
        rebuild(jnp.zeros(3))
    with pytest.raises(bucy.ModelError, match="shape"):
        rebuild(theta | {"k": jnp.zeros(2)})
    with pytest.raises(bucy.ModelError, match="no parameter named 'q'"):
        bucy.partition(decay(), ["q"])
    with pytest.raises(bucy.ModelError, match="on its bound"):
        bucy.partition(decay().with_params({"k": 0.0}))
    with pytest.raises(bucy.OptionError, match="nothing to train"):
        bucy.partition(decay(), [])
    with pytest.raises(bucy.OptionError, match="a filter or a model"):
        bucy.partition(record())
