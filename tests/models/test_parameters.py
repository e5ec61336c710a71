import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bucy
from bucy.errors import ModelError


def model():
    params = {
        "k": bucy.positive(1),
        "share": bucy.bounded(0.5, 0, 1),
        "gains": [1, 2],
        "nest": {"a": 1.0, "b": 2.0},
    }
    return bucy.Model(lambda t, x, u, p: -p["k"] * x, prior=bucy.Gaussian(0, 1), params=params)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bucy.positive(-1.0), "positive"),
        (lambda: bucy.positive([1.0, 0.0]), "fixed"),
        (lambda: bucy.positive(np.nan), "finite"),
        (lambda: bucy.positive("fast"), "number"),
        (lambda: bucy.positive(bucy.fixed(-1.0)), "fixed"),
        (lambda: bucy.bounded(2.0, 0.0, 1.0), r"within \[0, 1\]"),
        (lambda: bucy.bounded(1.0, 0.0, 1.0), "strictly between"),
        (lambda: bucy.bounded(0.5, 1.0, 0.0), "lo < hi"),
        (lambda: bucy.bounded(0.5, None, 1.0), "lo"),
        (lambda: bucy.bounded([0.5, 0.5], [0, 0], [1, 2]), "one number"),
        (lambda: bucy.fixed(None), "number"),
        (lambda: bucy.fixed({"k": bucy.positive(1.0)}), "whole"),
        (lambda: model().with_params({"K": 1.0}), "'K'.*k, share, gains, nest"),
        (lambda: model().with_params({"k": -1.0}), "'k' must be positive"),
        (lambda: model().with_params({"k": [1.0, 2.0]}), r"\(\).*\(2,\).*vmap"),
        (lambda: model().with_params({"nest": {"a": 1.0, "c": 2.0}}), "'nest'.*structure"),
        (lambda: model().with_params([1.0]), "dict"),
    ],
)
def test_a_bad_value_is_refused_with_the_cause(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_whole_numbers_and_lists_become_float_arrays():
    params = model().params
    assert [(params[name].shape, params[name].dtype) for name in ("k", "gains")] == [
        ((), np.float64),
        ((2,), np.float64),
    ]


def test_with_params_copies_and_keeps_the_constraint():
    first = model()
    second = first.with_params({"share": 0.25})
    assert (first.params["share"], second.params["share"]) == (0.5, 0.25)
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_with_params_takes_tracers():
    rate = lambda p: model().with_params(p).drift_at(0.0, jnp.full(1, 3.0), jnp.zeros(0))[0]
    assert jax.jit(jax.grad(rate))({"k": 2.0}) == {"k": -3.0}


@pytest.mark.parametrize(
    ("lo", "hi"), [(-np.inf, np.inf), (0, np.inf), (-2, np.inf), (-np.inf, 1), (-2, 1)]
)
def test_the_free_scale_covers_the_range(lo, hi):
    parameter = bucy.bounded(0.5, lo, hi)
    free = np.linspace(-8, 8, 9)
    values = np.asarray(parameter.constrain(free))
    assert lo < values[0] and values[-1] < hi and (np.diff(values) > 0).all()
    assert_allclose(parameter.unconstrain(values), free, atol=1e-9)
