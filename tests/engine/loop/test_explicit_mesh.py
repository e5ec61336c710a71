"""A batch that is sharded on a mesh from `jax.make_mesh`. Devices are set when JAX starts."""

import subprocess
import sys

import pytest

_PROGRAM = """
import diffrax, jax, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from jax.sharding import NamedSharding, PartitionSpec
import bucy

drift = lambda t, x, u, p: -p["k"] * x
model = bucy.Model(drift, 0.1, None, 0.1, bucy.Gaussian(1.0, 1.0), params={"k": 1.0})
flt = bucy.ExtendedFilter(model, solver=diffrax.Euler(), dt=0.5)
t, k, y = np.arange(3.0), np.arange(1.0, 5), np.random.default_rng(0).normal(size=(4, 3))
score = lambda k, y, flt=flt: flt.with_params({"k": k}).log_likelihood(bucy.Samples(t, y))
line, grid = jax.make_mesh((4,), ("a",)), jax.make_mesh((2, 2), ("a", "b"))

def check(function, mesh, *axes):
    put = lambda array, axis: jax.device_put(array, NamedSharding(mesh, PartitionSpec(axis)))
    sharded = [put(array, axis) if axis else array for array, axis in zip((k, y), axes)]
    np.testing.assert_allclose(function(*sharded), function(k, y), 1e-12)

over_data = jax.vmap(score, (None, 0))
check(lambda k, y: over_data(1.0, y), line, None, "a")
check(jax.jit(jax.vmap(jax.grad(score))), line, "a", "a")
check(jax.jit(jax.grad(lambda k, y: over_data(k[0], y).sum())), line, None, "a")
check(jax.vmap(over_data, (0, None)), grid, "a", "b")
check(jax.vmap(lambda k, y: score(k, y, flt.replace(backend="xla"))), line, "a", "a")
with jax.set_mesh(line):
    check(lambda k, y: jax.vmap(lambda y: flt(bucy.Samples(t, y)).mean)(y), line, None, "a")
    with pytest.raises(bucy.OptionError, match="outside jax.set_mesh"):
        bucy.monte_carlo({"EKF": flt}, model, t, runs=8, key=jax.random.key(0), mesh=line)
"""


@pytest.mark.slow
def test_vmap_over_sharded_arrays_gives_what_one_device_gives():
    run = subprocess.run([sys.executable, "-c", _PROGRAM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
