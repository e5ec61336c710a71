"""The stages of diffrax's implicit Runge-Kutta methods, solved for a belief.

The tableau is diffrax's, but its default root finder does not suit a filter. It has one absolute
tolerance for entries of all units; it reports divergence when its first guess is right to
rounding; and its derivative raises on the NaN of a rejected step, for every run of a batch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, ScalarLike

from ..common.types import Matrix, Vector
from ..engine.tracing.primitives import any_lane

_MOST_ITERATIONS = 40
_SLOW = 0.2
"""If a correction is more than this share of the one before, the Jacobian is taken anew."""


class Tableau(NamedTuple):
    """A diagonally implicit method. Stage 0 is the slope at the start, and has no row."""

    lower: np.ndarray
    diagonal: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    error_weights: np.ndarray


def tableau_of(solver: diffrax.AbstractSolver) -> Tableau | None:
    """The solver's method, unless it is of another kind or has a root finder of the user's."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return None
    # By default diffrax leaves a placeholder here, for a step-size controller to fill.
    if isinstance(getattr(solver.root_finder, "rtol", 0), int | float | jax.Array):
        return None
    if isinstance(solver, diffrax.ImplicitEuler):
        return Tableau(*map(np.array, ([[0.0, 0.0]], [1.0], [1.0], [0.0, 1.0], [-0.5, 0.5])))
    # An implicit-explicit method gets the whole vector field as its implicit part.
    tables = getattr(solver, "tableau", None)
    for table in getattr(tables, "tableaus", [tables]):
        diagonal = getattr(table, "a_diagonal", None)
        if diagonal is not None and diagonal[0] == 0 and diagonal[1:].all():
            lower = np.array([np.pad(row, (0, len(diagonal) - len(row))) for row in table.a_lower])
            return Tableau(lower, diagonal[1:], table.c, table.b_sol, table.b_error)
    return None


@dataclasses.dataclass(frozen=True)
class ImplicitStages:
    """Stands in for a diffrax solver. It solves each stage to a share of `tolerance * size`."""

    tableau: Tableau
    size: Vector
    tolerance: ScalarLike

    term_structure = diffrax.AbstractTerm

    def init(self, *_: object) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        start: Array,
        end: Array,
        value: Vector,
        *_: object,
        **__: object,
    ) -> tuple:
        lower, diagonal, nodes, weights, error_weights = (
            jnp.asarray(part, value.dtype) for part in self.tableau
        )
        control = terms.contr(start, end)
        change = lambda time, point: terms.vf_prod(time, point, None, control)
        size = lax.stop_gradient(jnp.maximum(self.size, jnp.abs(value)))

        def stage(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            changes, guess, memory = carry
            index, earlier, share, node = row
            base, time = value + earlier @ changes, start + node * (end - start)
            point, memory = lax.custom_root(
                lambda point: point - base - share * change(time, point),
                guess,
                lambda residual, guess: _newton(residual, guess, memory, size, self.tolerance),
                lambda linear, rhs: jnp.linalg.solve(jax.jacfwd(linear)(value), rhs),
                has_aux=True,
            )
            return (changes.at[index].set((point - base) / share), point, memory), None

        changes = jnp.zeros((len(weights), value.size), value.dtype).at[0].set(change(start, value))
        blank = _Memory(jnp.zeros((value.size,) * 2, value.dtype), jnp.zeros((), value.dtype))
        rows = (jnp.arange(1, len(weights)), lower, diagonal, nodes)
        changes, _guess, memory = lax.scan(stage, (changes, value, blank), rows)[0]
        results: Any = diffrax.RESULTS
        result = results.where(memory.miss <= 1, results.successful, results.nonlinear_divergence)
        return value + weights @ changes, error_weights @ changes, None, None, result


class _Memory(NamedTuple):
    """What one stage hands to the next."""

    inverse: Matrix
    """Of the residual's Jacobian, or zero if there is none yet."""
    miss: Float[Array, ""]
    """The latest correction, as a multiple of the tolerance."""


class _Iterate(NamedTuple):
    point: Vector
    memory: _Memory
    stale: Bool[Array, ""]
    left: Array


def _newton(
    residual: Callable[[Vector], Vector],
    guess: Vector,
    memory: _Memory,
    size: Vector,
    tol: ScalarLike,
) -> tuple[Vector, _Memory]:
    """Newton's method, which keeps its Jacobian for as long as that serves."""
    info = jnp.finfo(guess.dtype)
    share = jnp.maximum(0.01 * tol, 16 * info.eps)

    def iterate(now: _Iterate) -> _Iterate:
        defect, (inverse, before) = residual(now.point), now.memory

        def renewed() -> Matrix:
            # In units of each entry's size, pivoting leaves an entry that is exactly zero so.
            unit = jnp.maximum(size, jnp.abs(now.point))
            unit = jnp.maximum(jnp.where(unit > 0, unit, jnp.abs(defect)), info.tiny**0.5)
            scaled = jax.jacfwd(residual)(now.point) * unit[None, :] / unit[:, None]
            fresh = jnp.linalg.inv(scaled) * unit[:, None] / unit[None, :]
            return jnp.where(now.stale, fresh, inverse)

        inverse = lax.cond(any_lane(now.stale), renewed, lambda: inverse)
        correction = inverse @ defect
        point = now.point - correction
        allowed = share * jnp.maximum(size, jnp.abs(point)) + info.tiny / info.eps
        miss = jnp.max(jnp.abs(correction) / allowed)
        slow = (now.left < _MOST_ITERATIONS) & ~(miss <= jnp.maximum(_SLOW * before, 1))
        # A poor correction from an old Jacobian may have gone anywhere, so it is taken back.
        undone = slow & ~now.stale
        point, miss = jnp.where(undone, now.point, point), jnp.where(undone, before, miss)
        return _Iterate(point, _Memory(inverse, miss), slow, jnp.where(miss > 1, now.left - 1, 0))

    # After a stage that failed, the others are not tried.
    left = jnp.where(memory.miss <= 1, jnp.int32(_MOST_ITERATIONS), 0)
    first = _Iterate(guess, memory, (left > 0) & jnp.all(memory.inverse == 0), left)
    last = lax.while_loop(lambda now: now.left > 0, iterate, first)
    return last.point, last.memory
