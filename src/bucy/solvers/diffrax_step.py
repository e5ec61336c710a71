"""One step of any diffrax solver, on a flat vector."""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, ScalarLike

from ..common.arrays import replace_fields
from ..common.types import Vector
from ..engine.tracing.step_length import as_step_length
from ..errors import OptionError
from .esdirk import ImplicitStages, tableau_of
from .rosenbrock import Rosenbrock

Field = Callable[[Float[Array, ""], Vector], Array]


class Forcing(NamedTuple):
    """A term `gain(s, z) dy` along a straight path, on which `dy = rate ds`."""

    gain: Field
    rate: Float[Array, " m"]


class Solved(NamedTuple):
    value: Vector
    error: Vector | None
    converged: Bool[Array, ""]
    """False if an implicit solver's iteration failed."""


def check_solver(solver: object, adaptive: bool) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise OptionError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}."
        )
    name = type(solver).__name__
    if _term_count(solver) is None:
        raise OptionError(f"{name} is not a solver for an ordinary differential equation.")
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        raise OptionError(f"{name} builds on the step before, which an update makes void.")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise OptionError(f"{name} has no error estimate, so it needs a fixed step: pass dt.")


def error_order(solver: diffrax.AbstractSolver) -> float:
    return float(solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 2)


def order(solver: diffrax.AbstractSolver) -> int:
    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 0


def is_first_order(solver: diffrax.AbstractSolver) -> bool:
    return order(solver) == 1


def take_step(
    solver: diffrax.AbstractSolver,
    field: Field,
    forcing: Forcing | None,
    value: Vector,
    length: Float[Array, ""],
    size: Callable[[], Vector],
    tolerance: ScalarLike,
) -> Solved:
    """Integrate from the time 0 to `length`. `size` and `tolerance` are for implicit solvers."""
    solver = _configured(solver, size, tolerance)
    terms: Any = diffrax.ODETerm(lambda s, z, _: field(s, z))  # type: ignore
    if forcing is not None:
        path = lambda s0, s1, **_: forcing.rate * (s1 - s0)
        observed = diffrax.ControlTerm(lambda s, z, _: forcing.gain(s, z), path)  # type: ignore
        terms = diffrax.MultiTerm(terms, observed)
    if _term_count(solver) == 2:
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda s, z, _: jnp.zeros_like(z)), terms)
    span = (jnp.zeros_like(length), as_step_length(length))
    # An update may have moved the belief since the last step, so the solver keeps no memory.
    memory = solver.init(terms, *span, value, None)
    value, error, _, _, result = solver.step(terms, *span, value, None, memory, True)
    return Solved(value, error, jnp.asarray(result == diffrax.RESULTS.successful))


def _term_count(solver: diffrax.AbstractSolver) -> int | None:
    """One for a plain solver, two for an implicit-explicit one, and None for any other."""
    structure = solver.term_structure
    if structure is diffrax.AbstractTerm:
        return 1
    split = typing.get_origin(structure) is diffrax.MultiTerm
    return 2 if split and is_implicit(solver) else None


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_implicit(solver.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver | Rosenbrock)


def _configured(
    solver: diffrax.AbstractSolver, size: Callable[[], Vector], tolerance: ScalarLike
) -> diffrax.AbstractSolver:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replace_fields(solver, solver=_configured(solver.solver, size, tolerance))
    if (tableau := tableau_of(solver)) is not None:
        return ImplicitStages(tableau, size(), tolerance)  # type: ignore
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The default loop over stages refuses forward mode.
        return replace_fields(solver, scan_kind="bounded")
    return solver
