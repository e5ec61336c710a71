"""Runs the functions of a model with their switches held, and reads those switches."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import float_dtype
from ...common.types import Flag, Input, State, Time
from ...engine.tracing.switches.interpreter import Interpreter, Kind, Site
from ..base import AbstractModel

Held = Float[Array, " surfaces"]
"""The value of each switch, and then of each event: 1 once its `when` has risen, or else -1."""
Point = tuple[Time, State, Input]


class Role(NamedTuple):
    """One of the functions of a model, or of a mode of a switching model."""

    mode: int
    name: str
    event: int | None = None

    def of(self, model: AbstractModel) -> Callable[[Time, State, Input], Array]:
        return model.hybrid_parts()[self.mode].as_written(self.name, self.event)


class Place(NamedTuple):
    """Where the elements of a site are among the surfaces."""

    index: np.ndarray
    orientation: np.ndarray


Places = Mapping[Role, Mapping[int, Place]]


class Sides(NamedTuple):
    """Each surface's number `z`, the value that it gives, and its bounds for the held value."""

    z: Held
    natural: Held
    lower: Held
    upper: Held


class Run(NamedTuple):
    value: Array
    kind: Kind
    sites: list[Site]
    """Those that were held."""
    has_roots: bool
    unhandled: list[str]


def held_runs(
    model: AbstractModel, places: Places, inputs_vary: bool, held: Held | None, point: Point
) -> dict[Role, Run]:
    # The order is that in which the sites were numbered.
    order = ("drift", "diffusion", "sensor", "noise", "when")
    roles = sorted(places, key=lambda role: (role.mode, order.index(role.name), role.event))
    return {
        r: held_run(r.of(model), kinds_of_point(inputs_vary), places[r], held, point) for r in roles
    }


def held_run(
    function: Callable[..., Array],
    kinds: Sequence[Kind],
    places: Mapping[int, Place],
    held: Held | None,
    point: Point,
    outside: Flag | None = None,
) -> Run:
    def hold(site: Site) -> Array | None:
        if site.number not in places:
            return None
        return site.natural if held is None else held_at(places[site.number], held)

    return interpreted(function, kinds, hold, point, outside)


def interpreted(
    function: Callable[..., Array],
    kinds: Sequence[Kind],
    hold: Callable[[Site], Array | None],
    point: Point,
    outside: Flag | None = None,
) -> Run:
    sites: list[Site] = []

    def noting(site: Site) -> Array | None:
        held = hold(site) if site.z.size else None
        sites.extend([] if held is None else [site])
        return held

    interpreter = Interpreter(noting, outside)
    value, kind = interpreter(function, [jnp.asarray(a, float_dtype()) for a in point], kinds)
    return Run(value, kind, sites, interpreter.has_roots, interpreter.unhandled)


def collected(runs: Mapping[Role, Run], places: Places, held: Held | None) -> Sides:
    """Those of every element of every site."""
    rows = [(jnp.zeros(0),) * 4]
    for role, run in runs.items():
        for site in run.sites:
            value = site.natural if held is None else held_at(places[role][site.number], held)
            rows.append((site.z, site.natural, *site.bounds(value)))
    join = lambda column: jnp.concatenate([jnp.ravel(a).astype(float_dtype()) for a in column])
    return Sides(*map(join, zip(*rows, strict=True)))


def held_at(place: Place, held: Held) -> Array:
    return held[place.index] * place.orientation.astype(held.dtype)


def kinds_of_point(inputs_vary: bool) -> tuple[Kind, Kind, Kind]:
    return Kind.AFFINE, Kind.STATE, Kind.AFFINE if inputs_vary else Kind.CONSTANT


def joined(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *map(np.ravel, arrays)]).astype(dtype)
