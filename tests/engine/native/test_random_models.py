"""On random models the kernel gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.filters import flat, slow
from support.random_models import assert_same, on_both, random_problem

from bucy.driver.run import score


def some_failing(params):
    """Three runs: as given, with other values, and with a drift that is not finite."""
    return params | {"k": jnp.array([1.5, 4.0, jnp.inf])}, dict.fromkeys(params) | {"k": 0}


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_value_gradient_and_status(seed):
    flt, data = random_problem(seed)
    params, axes = some_failing(flt.model.params)

    def results(flt):
        run = jax.value_and_grad(lambda p, d: score(flt.with_params(p), d), (0, 1), has_aux=True)
        run = jax.jit(run)
        one_by_one = [run(params | {"k": k}, data) for k in params["k"]]
        one_by_one = jax.tree.map(lambda *runs: np.stack(runs), *one_by_one)
        if flt.backend == "native":
            assert_same(jax.vmap(run, (axes, None))(params, data), one_by_one)
        return one_by_one

    native, xla = on_both(results, flt)
    (_, status), gradient = native
    assert (status == 0).tolist() == [True, True, False]
    assert np.isfinite(flat(gradient)).all() and gradient[0]["k"][:2].all()
    assert_same(native, xla)


@pytest.mark.parametrize("seed", [4, slow(5), slow(7)])
def test_estimates(seed):
    flt, data = random_problem(seed)
    params, axes = some_failing(flt.model.params)
    native, xla = on_both(
        lambda f: jax.vmap(lambda p: f.with_params(p)(data), (axes,))(params), flt
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    assert (native.status == 0).tolist() == [True, True, False]
    assert_same(native, xla)


@pytest.mark.slow
def test_float32(float32):
    flt, data = random_problem(12)

    def results(flt):
        run = jax.value_and_grad(lambda k: flt.with_params({"k": k}).log_likelihood(data))
        return jax.vmap(run)(jnp.linspace(1, 3, 17))

    native, xla = on_both(results, flt)
    assert native[0].dtype == np.float32 and np.isfinite(native).all()
    assert_same(native, xla, rtol=1e-4)
