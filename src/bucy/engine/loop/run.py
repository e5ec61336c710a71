"""Run a walk, on the compiled kernel or on XLA."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ...errors import OptionError
from ..native.kernel import Kernel, Unsupported, refusal
from ..tracing.loop_program import Program
from .operations import Run, Score
from .primitive import perform
from .trace import Loop, trace


class Outcome(NamedTuple):
    state: PyTree
    control: PyTree
    reports: PyTree
    """Every leaf has a leading axis over the kept events."""
    backend: str


def traverse(
    walk: Loop,
    state: PyTree,
    control: PyTree,
    events: PyTree,
    *,
    keep: Int[Array, " rows"] | None = None,
    backend: str = "auto",
) -> Outcome:
    """Loop the rows of `events`, and report at those whose increasing indices are in `keep`."""
    state, control, events = jax.tree.map(jnp.asarray, (state, control, events))
    program, consts, report_structure = trace(walk, state, control, events)
    kernel = _kernel_for(program, backend)
    slots = jnp.arange(len(jax.tree.leaves(events)[0]), dtype=jnp.int32)
    rows = len(slots if keep is None else keep)
    if keep is not None:
        slots = jnp.full_like(slots, rows).at[keep].set(jnp.arange(rows, dtype=jnp.int32))
    arguments = [*_flat(consts, state, control, events), slots]
    results = iter(perform(Run(program, rows), kernel, arguments))
    state, control = jax.tree.map(lambda _: next(results), (state, control))
    reports = jax.tree.unflatten(report_structure, results)
    return Outcome(state, control, reports, "xla" if kernel is None else "native")


def final_score(
    walk: Loop, state: PyTree, control: PyTree, events: PyTree, *, backend: str = "auto"
) -> tuple[Float[Array, ""], PyTree]:
    """The score and the control at the end. The kernel also serves the gradient of this score."""
    state, control, events = jax.tree.map(jnp.asarray, (state, control, events))
    program, consts, _ = trace(walk._replace(report=lambda *_: None), state, control, events)
    arguments = _flat(consts, state, control, events)
    score, *rest = perform(Score(program), _kernel_for(program, backend), arguments)
    return score, jax.tree.unflatten(jax.tree.structure(control), rest)


def check_backend(backend: Any) -> None:
    if not isinstance(backend, str) or backend not in ("auto", "native", "xla"):
        raise OptionError(f'backend must be "auto", "native" or "xla", not {backend!r}.')


def _flat(consts: list[Array], state: PyTree, control: PyTree, events: PyTree) -> list[Array]:
    arrays = jax.tree.leaves((consts, state, jax.lax.stop_gradient(control), events))
    # The results would pass for the same on all devices, and a gradient would miss its sum.
    if any(jax.typeof(array).manual_axis_type.varying for array in arrays):
        raise OptionError("To run bucy inside jax.shard_map, pass check_vma=False to shard_map.")
    return arrays


def _kernel_for(program: Program, backend: str) -> Kernel | None:
    check_backend(backend)
    if backend == "xla":
        return None
    try:
        return Kernel(program, demanded=backend == "native")
    except Unsupported as reason:
        if backend == "auto":
            return None
        raise refusal(reason) from None
