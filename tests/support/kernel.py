"""Any function of a row, as a loop for the kernel."""

import jax
import jax.numpy as jnp

from bucy.engine.loop.run import final_score, traverse
from bucy.engine.loop.trace import Loop


def loop_of(score=lambda row: 0.0, report=lambda row: None):
    return Loop(
        pending=lambda control, row: jnp.array(False),
        advance=lambda total, control, row: (total, control, True),
        due=lambda control, row: jnp.array(True),
        update=lambda total, control, row: (total + score(row), control, True),
        finish=lambda control, row: control,
        report=lambda total, control, row: report(row),
    )


def on_kernel(function, rows):
    """The function of each row, computed in vector lanes."""
    loop = loop_of(report=function)
    start = (jnp.zeros(()), jnp.int32(0))
    run = lambda row: traverse(loop, *start, row[None], backend="native").reports
    return jax.tree.map(lambda table: table[:, 0], jax.jit(jax.vmap(run))(rows))


def gradient_on_kernel(function, rows):
    start = (jnp.zeros(()), jnp.int32(0))
    return jax.grad(lambda r: final_score(loop_of(function), *start, r, backend="native")[0])(rows)
