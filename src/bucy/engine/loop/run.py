"""Run a loop, on the compiled kernel or on XLA."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ...errors import OptionError
from .operations import Run, Score
from .primitive import kernel_for, perform
from .trace import Loop, trace


class Outcome(NamedTuple):
    state: PyTree
    control: PyTree
    reports: PyTree
    """Every leaf has a leading axis over the kept events."""
    backend: str


def traverse(
    loop: Loop,
    state: PyTree,
    control: PyTree,
    events: PyTree,
    *,
    keep: Int[Array, " rows"] | None = None,
    backend: str = "auto",
) -> Outcome:
    """Visit the rows of `events`, and report at those whose increasing indices are in `keep`."""
    state, control, events = jax.tree.map(jnp.asarray, (state, control, events))
    program, consts, report_structure = trace(loop, state, control, _row_type(events))
    check_backend(backend)
    slots = jnp.arange(len(jax.tree.leaves(events)[0]), dtype=jnp.int32)
    rows = len(slots if keep is None else keep)
    if keep is not None:
        slots = jnp.full_like(slots, rows).at[keep].set(jnp.arange(rows, dtype=jnp.int32))
    arguments = [*_flat(consts, state, control, events), slots]
    results = iter(perform(Run(program, rows), backend, arguments))
    state, control = jax.tree.map(lambda _: next(results), (state, control))
    reports = jax.tree.unflatten(report_structure, results)
    served = "xla" if kernel_for(program, backend) is None else "native"
    return Outcome(state, control, reports, served)


def final_score(
    loop: Loop, state: PyTree, control: PyTree, events: PyTree, *, backend: str = "auto"
) -> tuple[Float[Array, ""], PyTree]:
    """The score and the control at the end. The kernel also serves the gradient of this score."""
    state, control, events = jax.tree.map(jnp.asarray, (state, control, events))
    silent = loop._replace(report=lambda *_: None)
    program, consts, _ = trace(silent, state, control, _row_type(events))
    check_backend(backend)
    arguments = _flat(consts, state, control, events)
    score, *rest = perform(Score(program), backend, arguments)
    return score, jax.tree.unflatten(jax.tree.structure(control), rest)


def check_backend(backend: object) -> None:
    if not isinstance(backend, str) or backend not in ("auto", "native", "xla"):
        raise OptionError(f'backend must be "auto", "native" or "xla", not {backend!r}.')


def _flat(consts: list[Array], state: PyTree, control: PyTree, events: PyTree) -> list[Array]:
    arrays = jax.tree.leaves((consts, state, jax.lax.stop_gradient(control), events))
    # The results would pass for the same on all devices, and a gradient would miss its sum.
    if any(jax.typeof(array).manual_axis_type.varying for array in arrays):
        raise OptionError("To run bucy inside jax.shard_map, pass check_vma=False to shard_map.")
    return arrays


def _row_type(events: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), events)
