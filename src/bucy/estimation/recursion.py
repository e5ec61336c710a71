"""A recursion and a map over the rows of arrays, on the kernel or on XLA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..engine.loop.run import traverse
from ..engine.loop.trace import Loop


def recur(
    step: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    rows: PyTree,
    backend: str,
    report: Callable[[PyTree, PyTree], PyTree] = lambda state, row: state,
) -> PyTree:
    """The stacked `report(state, row)` after each `state = step(state, row)`."""
    yes, no = jnp.array(True), jnp.array(False)
    loop = Loop(
        pending=lambda status, row: no,
        advance=lambda state, status, row: (state, status, no),
        due=lambda status, row: yes,
        update=lambda state, status, row: ((state[0], step(state[1], row)), status, yes),
        finish=lambda status, row: status,
        report=lambda state, status, row: report(state[1], row),
    )
    return traverse(loop, (jnp.zeros(()), start), jnp.int32(0), rows, backend=backend).reports


def each(function: Callable[[PyTree], PyTree], rows: PyTree, backend: str) -> PyTree:
    """As `jax.vmap(function)(rows)`. The kernel gives each row a vector lane."""

    def one(row: PyTree) -> PyTree:
        table = jax.tree.map(lambda leaf: leaf[None], row)
        found = recur(lambda state, _: state, (), table, backend, lambda _, row: function(row))
        return jax.tree.map(lambda leaf: leaf[0], found)

    return jax.vmap(function if backend == "xla" else one)(rows)
