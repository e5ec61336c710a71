"""Error control that serves a derivative too.

Steps that suit the solution `y` of `y' = f(t, y, θ)` may be far too long for its derivative in `θ`,
as when the state is at rest, or when a term's coefficient is zero. So a loop that is differentiated
also carries one sensitivity, `s = (dy/dθ) v`, for a fixed direction `v` that moves every argument
in which the derivative is taken. The derivative of a step's error estimate along `v` is the error
of `s`, and the controller holds both to a tolerance. `s` only steers, and is part of the control.
A run that is not differentiated pays nothing.

CVODES does the same with all of its sensitivities: R. Serban and A. C. Hindmarsh, "CVODES: the
sensitivity-enabled ODE solver in SUNDIALS", Proceedings of IDETC/CIE (2005), 257-269.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..common.types import Scalar, Time, Vector
from ..engine.loop.trace import Extend, Loop, PieceTracer, derive
from ..engine.tracing.loop_program import Extension, Parts, Piece, Program, Shared
from .diffrax_step import take_step
from .error_norm import Tolerance, error_ratio, larger

_SLACK, _LOOSEST = 100, 1e-3
"""A sensitivity's relative tolerance is that many times the solution's, up to that."""
_LARGE = 10
"""Beyond that many times the solution, it is tightened in proportion, down to the solution's."""
_OF_SOLUTION, _OF_PEAK = 1e-2, 1e-3
"""It is never smaller than these shares of the solution's magnitude, and of its own greatest."""
_SHORTEST = 1e-9
"""It has no say in a step below this share of the interval, since it may have a singularity."""
_SAMPLED_EVENTS = 8

Arrays = Sequence[Array]


class TrialStep(NamedTuple):
    """The step that a loop is about to try."""

    start: Time
    length: Scalar
    span: Scalar
    """The length of the whole interval."""
    value: Vector
    size: Vector
    """The magnitude of each entry of the value."""
    rtol: Scalar
    atol: Scalar
    least_ratio: Scalar
    """An error ratio for what the sensitivity does not show, or zero."""


def controlling_sensitivity(
    solver: diffrax.AbstractSolver,
    trial: Callable[[PyTree, PyTree, PyTree], TrialStep],
    field: Callable[[PyTree, PyTree, PyTree, Time, Vector], Vector],
    excite: bool = False,
) -> Callable[[PieceTracer], Extend]:
    """A loop's `for_derivatives`.

    The second leaf of the loop's control must be a number that starts at zero. Before each step it
    is set to the sensitivity's error ratio, which `advance` must heed like its own.

    Args:
        trial: A function of the state, the control and the event.
        field: The equation, as a function of those three, a time and a value.
        excite: Whether the sensitivity starts away from zero, even if the value has no derivative.
    """

    def traced(piece: PieceTracer) -> Extend:
        trial_piece, types = piece(trial)
        field_piece = piece(field, types.start, types.value)[0]
        return _Extender(solver, trial_piece, field_piece, types.value, excite)

    return traced


@dataclasses.dataclass(frozen=True, eq=False)
class _Extender:
    solver: diffrax.AbstractSolver
    trial: Piece
    field: Piece
    value_type: jax.ShapeDtypeStruct
    excite: bool

    def __call__(self, program: Program, moved: tuple[int, ...]) -> Extension | None:
        types, flat = program.types, program.types.flat()
        places = program.split(range(len(flat)))
        varied = [i for i in moved if i in self._read(places)]
        excite = self.excite or any(i in places.state for i in moved)
        if not (varied or excite) or self.value_type.size == 0:
            return None
        consts, controls = len(types.consts), len(types.control)

        def loop_of(given: Arrays) -> Loop:
            def plain(state: Arrays, control: Arrays, event: Arrays) -> Parts:
                return Parts(given[:consts], state, control[:controls], event)

            def advance(state: Arrays, control: Arrays, event: Arrays) -> tuple:
                parts, carried = plain(state, control, event), control[controls:]
                direction = dict(zip(varied, given[consts:], strict=True))
                fixed = jax.lax.stop_gradient((parts, direction, *carried))
                ratio, *reached = self._step(program, *fixed)
                told = parts._replace(control=[control[0], ratio, *parts.control[2:]])
                state, control, accept = program.split_move(program.advance(told))
                kept = [jnp.where(accept, *pair) for pair in zip(reached, carried, strict=True)]
                return state, [*control, *kept], accept

            def update(state: Arrays, control: Arrays, event: Arrays) -> tuple:
                results = program.update(plain(state, control, event))
                state, own, accept = program.split_move(results)
                return state, [*own, *control[controls:]], accept

            blank = lambda: [jnp.zeros(t.shape, t.dtype) for t in types.state]
            return Loop(
                lambda c, e: program.pending(plain(blank(), c, e))[0],
                advance,
                lambda c, e: program.due(plain(blank(), c, e))[0],
                update,
                lambda c, e: [*program.finish(plain(blank(), c, e)), *c[controls:]],
                lambda s, c, e: program.report(plain(s, c, e)),
            )

        wider = types._replace(
            consts=[*types.consts, *(flat[i] for i in varied)],
            control=[*types.control, self.value_type, self.value_type],
        )
        prepare = lambda parts: self._prepare(program, parts, varied, excite)
        return Extension(derive(wider, loop_of), prepare)

    def _read(self, places: Parts) -> set[int]:
        """The consts and the parts of an event that the equation reads."""
        jaxpr, first = self.field.jaxpr, len(places.state) + len(places.control)
        used = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
        events = zip(places.event, jaxpr.invars[first:], strict=False)
        consts = {item.index for item in self.field.captured if isinstance(item, Shared)}
        return consts | {place for place, variable in events if id(variable) in used}

    def _rate(self, program: Program, parts: Parts, free: dict[int, Array], *at: Array) -> Vector:
        flat = [free.get(i, array) for i, array in enumerate(parts.flat())]
        return self.field(program.split(flat), *at)[0]

    def _step(
        self, program: Program, parts: Parts, direction: dict[int, Array], s: Vector, peak: Vector
    ) -> tuple[Scalar, Vector, Vector]:
        """The error ratio of the sensitivity, its new value, and its greatest magnitude so far."""
        trial = TrialStep(*self.trial(parts))

        def solve(free: dict[int, Array], value: Vector) -> tuple[Vector, Vector | None]:
            field = lambda time, y: self._rate(program, parts, free, trial.start + time, y)
            size = lambda: trial.size
            return take_step(self.solver, field, None, value, trial.length, size, trial.rtol)[:2]

        free = {i: parts.flat()[i] for i in direction}
        after, error = jax.jvp(solve, (free, trial.value), (direction, s))[1]
        before = larger(jnp.abs(s), larger(_OF_SOLUTION * trial.size, _OF_PEAK * peak))
        tolerance = Tolerance(jnp.clip(_LOOSEST, trial.rtol, _SLACK * trial.rtol), trial.atol)
        # In a relaxation oscillation's jump it is huge, and what outlasts the jump is a small part.
        excess = before / (_LARGE * larger(trial.size, _OF_SOLUTION * trial.size.max()))
        stricter = jnp.clip(excess, 1, tolerance.relative / trial.rtol)
        error *= jnp.where(trial.size.any(), stricter, 1)
        ratio = error_ratio(error, before, jnp.abs(after), trial.length, trial.span, tolerance)
        # A chaotic equation's sensitivity outgrows any type. It then starts again.
        usable = jnp.abs(after).sum() < float(jnp.finfo(s.dtype).max) ** 0.8
        heeded = usable & (trial.length > _SHORTEST * trial.span) & (ratio > 0)
        reached = (jnp.where(usable, x, 0) for x in (after, larger(peak, jnp.abs(after))))
        return larger(trial.least_ratio, jnp.where(heeded, ratio, 0)), *reached  # type: ignore

    def _prepare(
        self, program: Program, parts: Parts, varied: list[int], excite: bool
    ) -> tuple[list[Array], list[Array]]:
        """The direction, and the first sensitivity and peak.

        Each number moves by its own size, or by as much as would change the solution by its size
        within a typical interval, if that is more. So units and zeros do not matter.
        """
        rng = np.random.default_rng(0)

        def signs(like: Array) -> np.ndarray:
            draws = rng.uniform(0.5, 1, like.shape) * rng.choice([-1, 1], like.shape)
            return np.asarray(draws, like.dtype)

        def effect(event: Arrays, draw: Array) -> tuple[TrialStep, dict[int, Array]]:
            """The slopes at the start, and at a point that is a little way off."""
            here = parts._replace(event=event)
            trial = TrialStep(*self.trial(here))
            weights = jnp.where(trial.size > 0, signs(trial.size) / trial.size, 0)
            time, free = trial.start + 0.381966 * trial.span, {i: here.flat()[i] for i in varied}
            total = lambda free, value: weights @ self._rate(program, here, free, time, value)
            nudge = float(jnp.finfo(trial.value.dtype).eps) ** 0.5 * np.array([0, 1]) * draw
            uneven = np.random.default_rng(1).uniform(-1, 1, trial.value.shape)

            def slopes_at(nudge: Scalar) -> dict[int, Array]:
                off = lambda a, by: (a * (1 + nudge * by)).astype(a.dtype)
                moved = {i: off(array, 1) for i, array in free.items()}
                return jax.grad(total)(moved, off(trial.value, uneven))

            return trial, jax.vmap(slopes_at)(nudge)

        def unless_rounding(pairs: Array) -> Array:
            """Terms that cancel, as at rest, leave a slope of rounding error, which is erratic."""
            here, off = pairs[:, 0], pairs[:, 1]
            is_erratic = (here != 0) & (jnp.abs(off - here) > jnp.abs(here) / 4)
            return jnp.where(is_erratic.any(axis=0), 0, here)

        rows = np.linspace(0, len(parts.event[0]) - 1, _SAMPLED_EVENTS).astype(np.int32)
        draws = jnp.asarray(np.random.default_rng(2).uniform(0.5, 1, rows.size))
        trials, pairs = jax.vmap(effect)([table[rows] for table in parts.event], draws)
        slopes = jax.tree.map(unless_rounding, pairs)
        has_length = trials.span > 0
        logs = jnp.log(jnp.where(has_length, trials.span, 1))
        span = jnp.exp(logs.sum() / jnp.maximum(has_length.sum(dtype=logs.dtype), 1))
        direction = []
        for i in varied:
            reach = span * jnp.abs(slopes[i]).max(axis=0)
            own = jnp.abs(parts.consts[i]) if i < len(parts.consts) else 0
            amount = jnp.maximum(own, jnp.where(reach > 0, 1 / reach, 0))
            amount = jnp.where((amount > 0) & jnp.isfinite(amount), amount, 1)
            direction.append((signs(amount) * amount).astype(slopes[i].dtype))
        size = trials.size[0]
        fill = jnp.where(size.any(), _OF_PEAK * size.max(), 1)
        first = jnp.where(size > 0, size, fill) * signs(size) if excite else jnp.zeros_like(size)
        return direction, [first, jnp.abs(first)]
