"""Which back end serves, what it makes of a user's derivative rules, and the path to a GPU."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.filters import ode, slow, xla_is_slow
from support.random_models import assert_same, on_both, random_problem

import bucy
from bucy.engine.native import kernel
from bucy.errors import BackendError

EULER = {"solver": diffrax.Euler(), "dt": 0.5}
DATA = bucy.Samples([1.0], [3.0])
LARGE = bucy.Model(
    lambda t, x, u, p: -x, 1.0, lambda t, x, u, p: x[0], 1.0, bucy.Gaussian(np.ones(1000), 1.0)
)


@jax.custom_jvp
def steep(x):
    """The identity, with a derivative that no differencing would find."""
    return x


steep.defjvp(lambda x, dx: (steep(x[0]), 5 * dx[0]))


@xla_is_slow
def test_rules_on_the_parameters_and_on_the_state_are_followed(backend):
    def drift(t, x, u, p):
        return steep(p["a"]) + jax.lax.stop_gradient(p["b"] * x) - p["c"] * steep(x * (1 + t))

    def by_hand(p):
        x = jnp.ones(1)
        for t in (0.0, 0.5):
            x = x + 0.5 * drift(t, x, None, p)
        return jax.scipy.stats.norm.logpdf(3.0, x[0])

    model = ode(drift, 1.0, params={"a": 0.3, "b": 0.7, "c": 0.2})
    flt = bucy.ExtendedFilter(model, backend=backend, **EULER)
    found = jax.value_and_grad(lambda p: flt.with_params(p).log_likelihood(DATA))(model.params)
    assert_same(found, jax.jit(jax.value_and_grad(by_hand))(model.params))
    assert found[1]["b"] == 0


@pytest.mark.slow
def test_rules_inside_the_linearisation_are_followed():
    drift = lambda t, x, u, p: -0.1 * steep(jnp.sin(p["k"] * x)) * jax.lax.stop_gradient(x)
    model = bucy.Model(drift, 0.3, None, 1.0, bucy.Gaussian(1.0, 0.5), t0=0.0, params={"k": 0.8})
    run = lambda f: jax.value_and_grad(lambda k: f.with_params({"k": k}).log_likelihood(DATA))(0.8)
    assert_same(*on_both(run, bucy.ExtendedFilter(model, **EULER)))


def halved_until_small(t, x, u, p):
    return -jax.lax.while_loop(lambda z: z[0] > 0.2, lambda z: z / 2, x)


def test_auto_falls_back_where_native_says_why():
    flt = bucy.ExtendedFilter(ode(halved_until_small, 1.0), **EULER)
    with pytest.warns(RuntimeWarning, match="while loop"):
        estimate = flt(DATA)
    assert flt.backend_for(DATA) == estimate.backend == "xla"
    assert_allclose(estimate.mean[0, 0], 0.9375 * (1 - 0.5 / 8))
    for call in (flt.replace(backend="native"), flt.replace(backend="native").log_likelihood):
        with pytest.raises(BackendError, match='loop.*Use backend="auto"'):
            call(DATA)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (ode(lambda t, x, u, p: -jax.scipy.special.i0e(x), 1.0), EULER, "bessel"),
        (ode(lambda t, x, u, p: -x, 1.0), {"solver": diffrax.Kvaerno3()}, "cannot serve"),
        (LARGE, EULER, "large"),
    ],
    ids=["an unknown primitive", "an implicit solver", "a large step"],
)
def test_what_the_kernel_leaves_to_xla(model, settings, words):
    flt = bucy.ExtendedFilter(model, **settings)
    assert flt.backend_for(DATA) == "xla"
    with pytest.raises(BackendError, match=words):
        flt.replace(backend="native").backend_for(DATA)


@pytest.mark.parametrize(
    ("owner", "name", "answer", "words"),
    [(kernel, "_self_test", "a wrong sum", "self-test"), (jax, "default_backend", "gpu", "gpu")],
)
def test_a_machine_that_the_kernel_does_not_suit(monkeypatch, owner, name, answer, words):
    flt = bucy.KalmanFilter(ode(lambda t, x, u, p: -x, 1.0), **EULER)
    monkeypatch.setattr(owner, name, lambda: answer)
    assert flt.backend_for(DATA) == "xla"
    with pytest.raises(BackendError, match=words):
        flt.replace(backend="native").backend_for(DATA)


@pytest.mark.parametrize(
    ("seed", "settings"),
    [(0, {}), slow(3, {}), slow(5, {"solver": diffrax.Kvaerno5(), "dt": None})],
)
def test_filtering_and_its_gradient_lower_for_cuda(seed, settings):
    flt, data = random_problem(seed)
    flt = flt.replace(**settings)

    def work(params, data):
        slope = jax.grad(lambda p: flt.with_params(p).log_likelihood(data))(params)
        estimate = flt.with_params(params)(data)
        return slope, estimate.mean, estimate.cov, estimate.status

    batch = jax.tree.map(lambda array: jnp.stack([array, array]), data)
    export = jax.export.export(jax.jit(jax.vmap(work, (None, 0))), platforms=["cuda"])
    text = export(flt.model.params, batch).mlir_module()
    assert "stablehlo.while" in text
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", text))


def test_shard_map_gives_the_gradient_or_says_what_it_needs(backend):
    model = bucy.Model(
        lambda t, x, u, p: -p["k"] * x, 1.0, None, 1.0, bucy.Gaussian(1.0, 1.0), params={"k": 1.0}
    )
    flt = bucy.KalmanFilter(model, dt=0.5, backend=backend)
    score = lambda k, y: flt.with_params({"k": k}).log_likelihood(bucy.Samples([0.0, 1.0], y))
    whole, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec("runs")
    layout = {"in_specs": (whole, split), "out_specs": whole}
    layout["mesh"] = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))
    total, y = lambda k, y: jax.lax.psum(score(k, y[0]), "runs"), np.array([[0.3, 2.0]])
    with pytest.raises(bucy.OptionError, match="check_vma=False"):
        jax.shard_map(total, **layout)(1.0, y)
    slope = jax.jit(jax.grad(jax.shard_map(total, check_vma=False, **layout)))(1.0, y)
    np.testing.assert_allclose(slope, (score(1.0001, y[0]) - score(0.9999, y[0])) / 2e-4, 1e-6)
