"""The assembly that stands in for LLVM's instruction selection gives the same bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.kernel import loop_of

from bucy.engine.loop.run import final_score
from bucy.engine.native.codegen import assembly, emit, scalar_code

pytestmark = pytest.mark.skipif(not assembly.can_assemble(1, 8), reason="It needs AVX2.")


def tangle(row):
    """Every operation of the assembler, on more values than there are registers."""
    shared, x = row
    x = jnp.concatenate([x, shared])
    for turn in (1, 3, 7):
        y, z = jnp.roll(x, turn), jnp.roll(x, -2 * turn)
        flag = ((x < y) & (y <= z)) | ((jnp.floor(x) == jnp.rint(z)) ^ (jnp.ceil(y) != 1))
        x = jnp.where(flag, x * y - z, -x * x - y) / jnp.sqrt(1 + abs(y)) + z * shared[0]
        x = jnp.minimum(jnp.maximum(x, y - 2), 3) + jnp.exp(-z * z) * jnp.log(2 + x * x)
    return jnp.sum(x * x)


@pytest.mark.parametrize("runs", [1, 9])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_gradient_is_the_same_to_the_last_bit(monkeypatch, precision, runs):
    random = np.random.default_rng(runs)
    shared, x = random.normal(size=(3, 2)), random.normal(size=(runs, 3, 9))
    x[1:2, 1, 4] = np.nan

    def run():
        start = (jnp.zeros(()), jnp.int32(0))
        score = lambda x: final_score(loop_of(tangle), *start, (shared, x), backend="native")[0]
        return jax.jit(jax.vmap(jax.value_and_grad(score)))(x)

    stretches, write = [], assembly.Assembler.write
    counted = lambda self, tasks, storage: stretches.append(tasks) or write(self, tasks, storage)
    with jax.enable_x64(precision == "float64"):
        monkeypatch.setattr(scalar_code, "_PART", 100)
        monkeypatch.setattr(scalar_code, "_LEAST_ASSEMBLED", 3)
        monkeypatch.setattr(assembly.Assembler, "write", counted)
        found = run()
        monkeypatch.setattr(emit, "can_assemble", lambda *_: False)
        expected = run()
    assert stretches or not assembly.can_assemble(runs, 8)
    assert np.isfinite(found[1][0]).all()
    jax.tree.map(np.testing.assert_array_equal, found, expected)
