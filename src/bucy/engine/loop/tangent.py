"""Forward mode as a program of its own, which the kernel can run: the state carries its tangent."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jaxtyping import Array

from ..tracing.loop_program import Parts, Piece, Program
from .operations import Positions, Run
from .trace import Loop, derive
from .xla_reverse import is_smooth

Arrays = Sequence[Array]


class TangentRun(NamedTuple):
    program: Program
    zeros: list[jax.ShapeDtypeStruct]
    """The first tangents of the parts of the state that are not moved."""
    sources: list[int]
    """Where each argument is among the run's own, then their tangents, then the zeros."""
    results: list[int]
    """Where the tangents of the run's smooth results are."""


def tangent_run(run: Run, moved: Positions) -> TangentRun:
    made, key = run.program.derived, ("tangent", moved)
    if key not in made:
        made[key] = _tangent_run(run.program, moved)
    return made[key]


def _tangent_run(program: Program, moved: Positions) -> TangentRun:
    flat = program.types.flat()
    places = program.split(range(len(flat)))
    carried = [i for i in places.state if is_smooth(flat[i])]
    varied = Parts(
        [i for i in places.consts if i in moved],
        carried,
        [],
        [i for i in places.event if i in moved],
    )
    reported = [i for i, kind in enumerate(program.report_types) if is_smooth(kind)]
    first_state = len(places.consts)

    def loop_of(consts: Arrays) -> Loop:
        def plain(state: Arrays, control: Arrays, event: Arrays) -> Parts:
            groups = zip((consts, state, control, event), places, strict=True)
            return Parts(*(list(group[: len(own)]) for group, own in groups))

        def push(piece: Piece, smooth: list[int], *given: Arrays) -> tuple[Arrays, Arrays]:
            point = plain(*given).flat()
            groups = zip((consts, *given), places, strict=True)
            direction = [leaf for group, own in groups for leaf in group[len(own) :]]

            def of_varied(*free: Array) -> tuple[Arrays, Arrays]:
                chosen = dict(enumerate(point)) | dict(zip(varied.flat(), free, strict=True))
                results = piece(program.split(list(chosen.values())))
                return [results[i] for i in smooth], results

            at = [point[i] for i in varied.flat()]
            _, tangents, results = jax.jvp(of_varied, at, direction, has_aux=True)
            return results, tangents

        def move(piece: Piece, *given: Arrays) -> tuple[Arrays, Arrays, Array]:
            results, tangents = push(piece, [i - first_state for i in carried], *given)
            state, control, accept = program.split_move(results)
            return [*state, *tangents], control, accept

        # These three read no state.
        blank = lambda: [jax.numpy.zeros(t.shape, t.dtype) for t in program.types.state]
        return Loop(
            lambda *given: program.pending(plain(blank(), *given))[0],
            lambda *given: move(program.advance, *given),
            lambda *given: program.due(plain(blank(), *given))[0],
            lambda *given: move(program.update, *given),
            lambda *given: program.finish(plain(blank(), *given)),
            lambda *given: push(program.report, reported, *given)[1],
        )

    groups = list(zip(places, varied, strict=True))
    types = Parts(*([flat[i] for i in (*own, *more)] for own, more in groups))
    still = [i for i in carried if i not in moved]
    # The run's last argument is each event's slot.
    tangent_at = {i: len(flat) + 1 + k for k, i in enumerate((*moved, *still))}
    sources = [i for own, more in groups for i in (*own, *(tangent_at[j] for j in more))]
    first_report = len(types.state) + len(types.control)
    results = [
        *range(len(places.state), len(types.state)),
        *range(first_report, first_report + len(reported)),
    ]
    zeros = [flat[i] for i in still]
    return TangentRun(derive(types, loop_of), zeros, [*sources, len(flat)], results)
