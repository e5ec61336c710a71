import gc
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bucy
from bucy.common.arrays import Boxed
from bucy.common.compilation import model_jit
from bucy.engine.native.kernel import Kernel


def counting():
    traces = []

    @model_jit
    def apply(box, x, *, label="plain"):
        traces.append(label)
        return {"value": box.open()(x), "label": label}

    return apply, traces


def test_arrays_are_traced_and_the_rest_is_static():
    (apply, traces), box = counting(), Boxed(jnp.square)
    assert apply(box, np.float64(3)) == {"value": 9, "label": "plain"}
    assert jax.grad(lambda x: apply(box, x)["value"])(np.float64(2)) == 4
    assert [apply(box, np.float64(1), label=label)["label"] for label in (1, True)] == [1, True]
    assert list(map(type, traces)) == [str, int, bool]


def test_programs_go_with_their_models_and_no_sooner():
    (apply, traces), x = counting(), np.float64(1)
    kept, dropped = [Boxed(lambda x, k=k: k * x) for k in range(10)], []
    for box in kept:
        apply(box, x)
    for k in range(15):
        function = lambda x, k=k: x + k
        dropped.append(weakref.ref(function))
        assert apply(Boxed(function), x)["value"] == 1 + k
    assert apply(Boxed(function), x)["value"] == 15
    assert [apply(box, x)["value"] for box in kept] == list(range(10))
    assert len(traces) == 25
    gc.collect()
    assert all(function() is None for function in dropped[:8])


@pytest.mark.slow
def test_dropped_models_leave_a_bounded_number_of_kernels():
    def kernels():
        gc.collect()
        return sum(isinstance(item, Kernel) for item in gc.get_objects())

    before, data = kernels(), bucy.Samples([0.0, 1.0], [1.0, 0.5])
    for k in range(12):
        model = bucy.Model(lambda t, x, u, p, k=k: -k * x, 0.1, None, 0.1, bucy.Gaussian(1.0, 1.0))
        flt = bucy.ExtendedFilter(model, solver=diffrax.Euler(), dt=0.01, backend="native")
        assert np.isfinite(flt.log_likelihood(data))
    assert kernels() - before <= 8
