"""Each remedy that a fit names cures the failure for which it is named."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.decay import T, curve, decay, fitted, record

import bucy

NOISE = 0.1 * np.random.default_rng(3).standard_normal(T.size)


def failing(words, *arguments, **options):
    with pytest.warns(bucy.ConvergenceWarning):
        result = bucy.fit(*arguments, **options)
    assert words in " ".join([result.message, *result.notes])
    assert ("rtol" in result.message) == ("rtol" in words)
    return result


def test_more_steps():
    result = failing("Raise that, or go on from result.filter", decay(), record(), max_steps=2)
    assert bucy.fit(result.filter, record()).params == pytest.approx(fitted().params, rel=1e-5)
    assert bucy.fit(decay(), record(), max_steps=50).converged


def test_another_learning_rate():
    flt, data = curve(lambda t, p: p["b"] * t, {"b": 1.0}), bucy.Samples(T, 2 * T)
    failing("another learning rate", flt, data, optimizer=optax.sgd(1e-19))
    assert bucy.fit(flt, data, optimizer=optax.sgd(1e-4)).converged
    assert bucy.fit(flt, data).converged


def test_a_constraint_where_the_model_ends():
    root, data = lambda t, p: jnp.sqrt(p["a"]) * t, bucy.Samples(T, -T)
    failing("with positive(...) or bounded(...)", curve(root, {"a": 1.0}), data)
    result = bucy.fit(curve(root, {"a": bucy.positive(1.0)}), data)
    assert result.converged and result.verdicts == {"a": "on its bound"}


@pytest.mark.slow
def test_a_noise_level_that_falls_to_zero():
    exact = record(sd=0.0)
    result = failing("as sd falls", decay(), exact)
    assert result.params["k"] == pytest.approx(1.2)
    assert bucy.fit(decay(), exact, free=["k", "x0"]).converged
    assert bucy.fit(decay().with_params({"sd": bucy.bounded(0.3, 1e-3, 9)}), exact).converged


def test_a_corner():
    data = bucy.Samples(T, 1 - T + NOISE)
    with_corner = curve(lambda t, p: p["c"] + jnp.abs(p["a"] - 0.3) * t, {"c": 2.0, "a": 1.0})
    result = failing("a corner or a jump", with_corner, data)
    assert bucy.fit(result.filter, data, free=["c"]).converged
    smooth = lambda t, p: p["c"] + jnp.hypot(p["a"] - 0.3, 0.01) * t
    assert bucy.fit(curve(smooth, {"c": 2.0, "a": 1.0}), data).converged


def edge(t, p):
    return jnp.tanh(t - p["time"])


def test_a_nearer_origin():
    flt, t = curve(edge, {"time": 1e14 + 1}, 0.01), np.arange(25) / 8
    y = np.tanh(t - 1.507)
    failing("last digit of time", flt, bucy.Samples(1e14 + t, y))
    result = bucy.fit(flt.with_params({"time": 1.0}), bucy.Samples(t, y))
    assert result.converged and result.params["time"] == pytest.approx(1.507)


def test_double_precision():
    t = np.arange(25) / 8
    posed = lambda: (
        curve(edge, {"time": 2e5 + 1}, 0.01),
        bucy.Samples(2e5 + t, np.tanh(t - 1.507)),
    )
    with jax.enable_x64(False):
        failing("jax_enable_x64", *posed())
    assert bucy.fit(*posed()).params["time"] - 2e5 == pytest.approx(1.507, abs=1e-4)


@pytest.mark.slow
def test_a_smaller_tolerance():
    model = bucy.Model(
        drift=lambda t, x, u, p: p["w"] * jnp.array([x[1], -x[0]]),
        sensor=lambda t, x, u, p: x[:1],
        noise=1e-4,
        prior=bucy.Gaussian([1.0, 0.0], 0.0),
        params={"w": bucy.positive(9.9)},
    )
    flt = bucy.ExtendedFilter(model, solver=diffrax.Bosh3(), rtol=1e-2)
    data = bucy.Samples(T, np.cos(10 * T) + 1e-3 * NOISE)
    result = failing("a smaller rtol", flt, data)
    rtol = float(re.search(r"such as (.*)\.$", result.message)[1])
    result = bucy.fit(flt.replace(rtol=rtol), data)
    assert result.converged and result.params["w"] == pytest.approx(10, abs=1e-4)


def test_fixing_one_of_a_ridge_or_adding_an_experiment():
    formula = lambda t, p: (p["a"] + p["b"] * p["dose"]) * t
    flt = curve(formula, {"a": 1.0, "b": 1.0, "dose": bucy.fixed(0.7)})
    runs = [bucy.Experiment(bucy.Samples(T, (1 + 2 * d) * T), {"dose": d}) for d in (0.731, 2.0)]
    assert "Fix one of them, or add an experiment" in bucy.fit(flt, runs[0]).notes[0]
    assert bucy.fit(flt, runs[0], free=["a"]).verdicts == {"a": "determined"}
    assert bucy.fit(flt, runs).stderr["b"] < 0.1


def test_fitting_again_from_a_profiles_better_point():
    formula = lambda t, p: jnp.where(t < 1.4, p["a"] ** 2, 0.2 * p["a"])
    flt, data = curve(formula, {"a": -1.0}, 3.0), bucy.Samples(T, np.ones(25))
    local = bucy.fit(flt, data, max_steps=100)
    with pytest.warns(bucy.ConvergenceWarning, match="only a local optimum") as caught:
        local.profile()
    better = float(re.search(r"a = (\S+) is", str(caught[0].message))[1])
    for result in (
        bucy.fit(flt.with_params({"a": better}), data),
        bucy.fit(flt, data, starts=[{"a": -1.0}, {"a": 2.0}]),
    ):
        assert result.log_likelihood > local.log_likelihood + 0.3
