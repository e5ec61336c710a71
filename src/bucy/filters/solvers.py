"""One step of any diffrax solver, on a flat vector."""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..arrays import replace_fields
from ..errors import OptionError

Vector = Float[Array, " size"]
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


def check_solver(solver: Any, adaptive: bool) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise OptionError(f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}.")
    name = type(solver).__name__
    if _term_count(solver) is None:
        raise OptionError(f"{name} is not a solver for an ordinary differential equation.")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise OptionError(f"{name} has no error estimate, so it needs a fixed step: pass dt.")


def error_order(solver: diffrax.AbstractSolver) -> float:
    return float(solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 2)


def is_first_order(solver: diffrax.AbstractSolver) -> bool:
    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) == 1


def take_step(
    solver: diffrax.AbstractSolver,
    field: Field,
    forcing: Forcing | None,
    value: Vector,
    length: Float[Array, ""],
    size: Callable[[], Vector],
    tolerance: Any,
) -> Solved:
    """Integrate from the time 0 to `length`. `size` and `tolerance` are for implicit solvers."""
    if not _is_implicit(solver):
        return _step(_configured(solver, tolerance), field, forcing, value, length)
    # The root finder has one absolute tolerance, so it must work in units of each entry's size.
    unit = jnp.maximum(size(), jnp.abs(value))
    unit = jnp.where(unit > 0, unit, jnp.abs(length * field(jnp.zeros_like(length), value)))
    floor = jnp.sqrt(jnp.finfo(value.dtype).tiny)
    unit = jax.lax.stop_gradient(jnp.where(unit > 0, jnp.maximum(unit, floor), 1))
    scaled_field = lambda s, z: field(s, z * unit) / unit
    if forcing is not None:
        gain = forcing.gain
        forcing = Forcing(lambda s, z: gain(s, z * unit) / unit[:, None], forcing.rate)
    solved = _step(_configured(solver, tolerance), scaled_field, forcing, value / unit, length)
    error = None if solved.error is None else solved.error * unit
    return Solved(solved.value * unit, error, solved.converged)


def _step(
    solver: Any, field: Field, forcing: Forcing | None, value: Vector, length: Array
) -> Solved:
    terms: Any = diffrax.ODETerm(lambda s, z, _: field(s, z))
    if forcing is not None:
        path = lambda s0, s1, **_: forcing.rate * (s1 - s0)
        observed = diffrax.ControlTerm(lambda s, z, _: forcing.gain(s, z), path)
        terms = diffrax.MultiTerm(terms, observed)
    if _term_count(solver) == 2:
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda s, z, _: jnp.zeros_like(z)), terms)
    span = (jnp.zeros_like(length), length)
    # An update may have moved the belief since the last step, so the solver keeps no memory.
    memory = solver.init(terms, *span, value, None)
    value, error, _, _, result = solver.step(terms, *span, value, None, memory, True)
    return Solved(value, error, jnp.asarray(result == diffrax.RESULTS.successful))


def _term_count(solver: Any) -> int | None:
    """One for a plain solver, two for an implicit-explicit one, and None for any other."""
    structure = solver.term_structure
    if structure is diffrax.AbstractTerm:
        return 1
    split = typing.get_origin(structure) is diffrax.MultiTerm
    return 2 if split and _is_implicit(solver) else None


def _is_implicit(solver: Any) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return _is_implicit(solver.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _configured(solver: Any, tolerance: Any) -> Any:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replace_fields(solver, solver=_configured(solver.solver, tolerance))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The default loop over stages refuses forward mode.
        solver = replace_fields(solver, scan_kind="bounded")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # By default diffrax leaves placeholders here, for a step-size controller to fill.
        finder = solver.root_finder
        defaults = {"rtol": tolerance, "atol": tolerance, "norm": _largest}
        unset = {
            field.name: defaults[field.name]
            for field in dataclasses.fields(finder)  # type: ignore
            if field.name in defaults and _is_placeholder(getattr(finder, field.name))
        }
        solver = replace_fields(solver, root_finder=replace_fields(finder, **unset))
    return solver


def _is_placeholder(setting: Any) -> bool:
    return not (callable(setting) or isinstance(setting, int | float | jax.Array))


def _largest(tree: Any) -> Array:
    return jnp.max(jnp.array([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))
