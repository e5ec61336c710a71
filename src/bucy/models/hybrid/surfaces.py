"""The surfaces on which a model's functions jump or its events fire, and how they are found."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ...common.arrays import float_dtype
from ...common.types import Flag
from ...engine.tracing.jaxprs import pruned
from ...engine.tracing.switches.interpreter import Kind
from ..base import AbstractModel
from .runs import (
    Held,
    Places,
    Point,
    Role,
    Sides,
    collected,
    held_at,
    held_run,
    held_runs,
    joined,
    kinds_of_point,
)
from .selection import Scope, chosen


@dataclasses.dataclass(frozen=True, eq=False)
class Surfaces:
    """What is static about them. The events come last."""

    places: Places
    first: np.ndarray
    """For each surface of a switch, the first element of any site that is on it."""
    kinds: np.ndarray
    is_sign: np.ndarray
    events: tuple[int, ...]
    """The number of each event among the model's."""
    is_corner: np.ndarray
    """Whether the surface is one in the state on which only the drift's slope jumps."""
    may_slide: np.ndarray
    """The numbers of the surfaces on which the drift jumps with the state."""
    depth: int
    """The longest chain of switches that depend on one another."""
    with_roots: frozenset[Role]
    unhandled: tuple[str, ...]
    """The jumps that cannot be held, in words."""
    n: int
    inputs_vary: bool

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def is_event(self) -> Bool[np.ndarray, " surfaces"]:
        return np.arange(len(self)) >= len(self.first)

    @property
    def is_affine(self) -> Bool[np.ndarray, " surfaces"]:
        """Whether the time of a crossing is known in advance."""
        return self.kinds <= Kind.AFFINE

    @property
    def in_state(self) -> Bool[np.ndarray, " surfaces"]:
        return self.kinds == Kind.STATE

    def evaluate(self, model: AbstractModel, role: Role, held: Held, point: Point) -> Array:
        """One function's value. `model` is the mode's own."""
        function, places = role._replace(mode=0).of(model), self.places.get(role)
        if not places:
            return function(*point)
        run = functools.partial(held_run, function, kinds_of_point(self.inputs_vary), places)

        def is_outside(held: Held, point: Point) -> Flag:
            sites = run(held, point).sites
            differ = (held_at(places[s.number], held) != s.natural for s in sites)
            return jnp.stack([each.any() for each in differ]).any()

        outside = pruned(is_outside, held, point) if role in self.with_roots else None
        return run(held, point, outside).value

    def sides(self, model: AbstractModel, held: Held, point: Point) -> Sides:
        return _sides(self, model.with_holding(None), held, point)


@functools.partial(jax.jit, static_argnums=0)
def _sides(surfaces: Surfaces, model: AbstractModel, held: Held, point: Point) -> Sides:
    def read(held: Held, point: Point) -> Sides:
        runs = held_runs(model, surfaces.places, surfaces.inputs_vary, held, point)
        sides = jax.tree.map(lambda a: a[surfaces.first], collected(runs, surfaces.places, held))
        if not surfaces.events:
            return sides
        z = jnp.stack([runs[Role(0, "when", k)].value for k in surfaces.events])
        risen = held[len(surfaces.first) :] > 0
        bounds = jnp.where(risen, 0, -jnp.inf), jnp.where(risen, jnp.inf, 0)
        own = (z, jnp.where(z > 0, 1, -1), *bounds)
        return Sides(*(jnp.append(a, b.astype(a.dtype)) for a, b in zip(sides, own, strict=True)))

    # The rest of a function need not have a derivative.
    return pruned(read, held, point)


def find_surfaces(
    model: AbstractModel,
    n_inputs: int,
    scope: Scope = Scope.STATE | Scope.KINKS,
    *,
    inputs_vary: bool = False,
    with_sensor: bool = False,
) -> Surfaces:
    """The surfaces of a model, which do not depend on the values of its parameters.

    Args:
        inputs_vary: Whether the inputs change between stops, at a constant rate.
        with_sensor: Whether the sensor and its noise are integrated too.
    """
    leaves, structure = jax.tree.flatten(model.with_holding(None))
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in leaves)
    options = (n_inputs, scope, inputs_vary, with_sensor, float_dtype())
    try:
        hash(structure)
    except TypeError:
        return _find.__wrapped__(structure, types, *options)
    return _find(structure, types, *options)


def warn_of_unhandled(surfaces: Surfaces) -> None:
    if surfaces.unhandled:
        warnings.warn(
            f"The model's {surfaces.unhandled[0]}, and such a switch cannot be located. A step may "
            "pass over a short pulse, and a gradient leaves out the time of a jump. Write it as a "
            "comparison in jnp.where, outside any lax.cond or loop.",
            stacklevel=2,
        )


@functools.lru_cache(maxsize=64)
def _find(
    structure: PyTree,
    types: tuple[jax.ShapeDtypeStruct, ...],
    n_inputs: int,
    scope: Scope,
    inputs_vary: bool,
    with_sensor: bool,
    dtype: np.dtype,
) -> Surfaces:
    like = jax.tree.unflatten(structure, types)
    names = ("drift", "diffusion", *("sensor", "noise") * with_sensor)
    found, places, corners = chosen(like, n_inputs, inputs_vary, names, scope)
    sites = found.sites

    index = joined([places[role][site.number].index for role, site in sites], int)
    first = np.unique(index, return_index=True)[1]
    each = lambda name: joined([np.full(s.z.shape, getattr(s, name)) for _, s in sites], int)[first]
    whens = {role: run.kind for role, run in found.runs.items() if role.event is not None}
    whens = {r: kind for r, kind in whens.items() if Scope.STATE in scope or kind != Kind.STATE}
    kinds = np.append(each("kind"), list(whens.values())).astype(int)
    in_drift = [places[role][site.number].index for role, site in sites if role.name == "drift"]
    is_corner = np.isin(np.arange(len(kinds)), corners)
    jumps = np.flatnonzero((kinds == Kind.STATE) & ~is_corner)
    return Surfaces(
        places={role: {} for role in whens} | dict(places),
        first=first,
        kinds=kinds,
        is_sign=np.append(each("is_sign"), [1] * len(whens)).astype(bool),
        events=tuple(role.event for role in whens if role.event is not None),
        is_corner=is_corner,
        may_slide=np.intersect1d(joined(in_drift, int), jumps),
        depth=1 + max((site.depth for _, site in sites), default=-1) + bool(whens),
        with_roots=frozenset(role for role, run in found.runs.items() if run.has_roots),
        unhandled=tuple(
            f"{role.name} uses {jump}" for role, run in found.runs.items() for jump in run.unhandled
        ),
        n=found.n,
        inputs_vary=inputs_vary,
    )
