"""Reverse mode of a run as the gradient of a score, which the kernel can take.

The score is the sum of the reports, each times its cotangent. It is added by the update, so this
serves only a loop that updates at every event and keeps every report.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from ..tracing.loop_program import Parts, Program
from .operations import Operation, Pullback, Run
from .trace import Loop, derive

Arrays = Sequence[Array]


class ScoredRun(NamedTuple):
    program: Program
    zeros: list[jax.ShapeDtypeStruct]
    """The score and the status at the start."""
    sources: list[int]
    """Where each argument is among the pullback's own, and then the zeros."""
    wanted: tuple[int, ...]


def always_updates(program: Program) -> bool:
    """Whether `due` and the update's acceptance are both written as the constant `True`."""
    flags = (piece.jaxpr.outvars[-1] for piece in (program.due, program.update))
    return all(isinstance(flag, Literal) and flag.val for flag in flags)


def scored_run(pullback: Operation, events: int) -> ScoredRun | None:
    if not (isinstance(pullback, Pullback) and isinstance(run := pullback.inner, Run)):
        return None
    program = run.program
    first_report = len(program.types.state) + len(program.types.control)
    if not always_updates(program) or run.rows != events or min(pullback.seeded) < first_report:
        return None
    seeded = tuple(i - first_report for i in pullback.seeded)
    if (key := ("scored", seeded)) not in program.derived:
        program.derived[key] = _scoring(program, seeded)
    scoring, count = program.derived[key], len(program.types.flat())
    # The run's last argument is each event's slot, and the seeds follow it.
    consts, state, control, event = program.split(range(count))
    score = count + 1 + len(seeded)
    sources = [*consts, score, *state, score + 1, *control, *event, *range(count + 1, score)]
    zeros = [scoring.types.state[0], scoring.types.control[0]]
    return ScoredRun(scoring, zeros, sources, tuple(map(sources.index, pullback.wanted)))


def _scoring(program: Program, seeded: tuple[int, ...]) -> Program:
    """It has a score and a status of its own, ahead of the state and of the control."""
    types, weights = program.types, [program.report_types[i] for i in seeded]
    score = jax.ShapeDtypeStruct((), jnp.result_type(*(kind.dtype for kind in weights)))
    status = jax.ShapeDtypeStruct((), jnp.int32)

    def loop_of(consts: Arrays) -> Loop:
        def plain(state: Arrays, control: Arrays, event: Arrays) -> Parts:
            return Parts(consts, state[1:], control[1:], event[: len(types.event)])

        def advance(state: Arrays, control: Arrays, event: Arrays) -> tuple[Arrays, Arrays, Array]:
            moved, after, accept = program.split_move(program.advance(plain(state, control, event)))
            return [state[0], *moved], [control[0], *after], accept

        def update(state: Arrays, control: Arrays, event: Arrays) -> tuple[Arrays, Arrays, Array]:
            parts = plain(state, control, event)
            moved, after, accept = program.split_move(program.update(parts))
            parts = parts._replace(state=moved, control=jax.lax.stop_gradient(after))
            reports = program.report(parts._replace(control=program.finish(parts)))
            pairs = zip(seeded, event[len(types.event) :], strict=True)
            total = state[0] + sum(jnp.sum(reports[i] * seed) for i, seed in pairs)
            return [total, *moved], [control[0], *after], accept

        # These read no state.
        blank = lambda: [jnp.zeros(kind.shape, kind.dtype) for kind in (score, *types.state)]
        return Loop(
            lambda *given: program.pending(plain(blank(), *given))[0],
            advance,
            lambda *given: program.due(plain(blank(), *given))[0],
            update,
            lambda control, event: [control[0], *program.finish(plain(blank(), control, event))],
            lambda *_: None,
        )

    groups = [score, *types.state], [status, *types.control], [*types.event, *weights]
    return derive(Parts(types.consts, *groups), loop_of)
