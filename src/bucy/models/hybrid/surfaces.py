"""The surfaces on which a model's functions jump or its events fire, and how they are found."""

import dataclasses
import enum
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...common.arrays import float_dtype
from ...common.types import Flag, Input, State, Time, Vector
from ...engine.tracing.jaxprs import pruned
from ...engine.tracing.switches.interpreter import Interpreter, Kind, Site
from ...engine.tracing.switches.probe import Evaluation, Findings, probe
from ..base import AbstractModel

Held = Float[Array, " surfaces"]
"""The value of each switch, and then of each event: 1 once its `when` has risen, or else -1."""
Point = tuple[Time, State, Input]

_MOST_TRIED = 16
"""The elements of one operation that are probed."""


class Role(NamedTuple):
    """One of the functions of a model, or of a mode of a switching model."""

    mode: int
    name: str
    event: int | None = None

    def of(self, model: AbstractModel) -> Callable[[Time, State, Input], Array]:
        return model.hybrid_parts()[self.mode].as_written(self.name, self.event)


class Scope(enum.Flag):
    """What is held besides the jumps in time."""

    STATE = enum.auto()
    """The jumps and the events that depend on the state."""
    KINKS = enum.auto()
    """The switches in time that leave a function continuous."""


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
        run = functools.partial(_run, function, _kinds(self.inputs_vary), places)

        def is_outside(held: Held, point: Point) -> Flag:
            sites = run(held, point).sites
            differ = (_held_at(places[s.number], held) != s.natural for s in sites)
            return jnp.stack([each.any() for each in differ]).any()

        outside = pruned(is_outside, held, point) if role in self.with_roots else None
        return run(held, point, outside).value

    def sides(self, model: AbstractModel, held: Held, point: Point) -> Sides:
        return _sides(self, model.with_holding(None), held, point)


@functools.partial(jax.jit, static_argnums=0)
def _sides(surfaces: Surfaces, model: AbstractModel, held: Held, point: Point) -> Sides:
    def read(held: Held, point: Point) -> Sides:
        runs = _runs(model, surfaces.places, surfaces.inputs_vary, held, point)
        sides = jax.tree.map(lambda a: a[surfaces.first], _collected(runs, surfaces.places, held))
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
    survey = functools.partial(_survey, like, n_inputs, inputs_vary, names)
    found = survey(lambda role, site: Scope.STATE in scope or site.kind != Kind.STATE)
    sites = [(role, site) for role, run in found.runs.items() for site in run.sites]
    doubted = [Scope.KINKS not in scope or site.kind == Kind.STATE for _, site in sites]
    places = _places(sites)
    if any(doubted):
        places = _probed(like, (found.n, n_inputs, inputs_vary), sites, doubted)
        found = survey(lambda role, site: site.number in places.get(role, ()))
        sites = [(role, site) for role, run in found.runs.items() for site in run.sites]

    index = _flat([places[role][site.number].index for role, site in sites], int)
    first = np.unique(index, return_index=True)[1]
    each = lambda name: _flat([np.full(s.z.shape, getattr(s, name)) for _, s in sites], int)[first]
    whens = {role: run.kind for role, run in found.runs.items() if role.event is not None}
    whens = {r: kind for r, kind in whens.items() if Scope.STATE in scope or kind != Kind.STATE}
    kinds = np.append(each("kind"), list(whens.values())).astype(int)
    in_drift = [places[role][site.number].index for role, site in sites if role.name == "drift"]
    may_slide = np.intersect1d(_flat(in_drift, int), np.flatnonzero(kinds == Kind.STATE))
    return Surfaces(
        places={role: {} for role in whens} | places,
        first=first,
        kinds=kinds,
        is_sign=np.append(each("is_sign"), [1] * len(whens)).astype(bool),
        events=tuple(role.event for role in whens if role.event is not None),
        may_slide=may_slide,
        depth=1 + max((site.depth for _, site in sites), default=-1) + bool(whens),
        with_roots=frozenset(role for role, run in found.runs.items() if run.has_roots),
        unhandled=tuple(
            f"{role.name} uses {jump}" for role, run in found.runs.items() for jump in run.unhandled
        ),
        n=found.n,
        inputs_vary=inputs_vary,
    )


class _Run(NamedTuple):
    value: Array
    kind: Kind
    sites: list[Site]
    """Those that were held."""
    has_roots: bool
    unhandled: list[str]


class _Survey(NamedTuple):
    n: int
    runs: dict[Role, _Run]
    """Of their arrays, only the shapes may be used."""


def _survey(
    like: AbstractModel,
    n_inputs: int,
    inputs_vary: bool,
    names: Sequence[str],
    is_held: Callable[[Role, Site], bool],
) -> _Survey:
    found: list[_Survey] = []

    def look(model: AbstractModel) -> None:
        parts, runs, n = model.hybrid_parts(), {}, 0
        for mode, part in enumerate(parts):
            n = part.state_size
            point = jnp.zeros(()), jnp.zeros(n), jnp.zeros(n_inputs)
            roles = [Role(mode, name) for name in names]
            for role in roles + [Role(mode, "when", k) for k in range(len(part.events))]:
                hold = lambda site, role=role: site.natural if is_held(role, site) else None
                runs[role] = _interpreted(role.of(model), _kinds(inputs_vary), hold, point)
        found.append(_Survey(n, runs))

    jax.eval_shape(look, like)
    return found[0]


def _probed(
    like: AbstractModel,
    sizes: tuple[int, int, bool],
    sites: Sequence[tuple[Role, Site]],
    doubted: Sequence[bool],
) -> Places:
    """The places less the doubted sites that prove continuous, with equal surfaces as one."""
    (n, n_inputs, inputs_vary), places = sizes, _places(sites)
    elements = [places[role][site.number].index.ravel() for role, site in sites]
    spread = lambda a: a[np.unique(np.linspace(0, len(a) - 1, _MOST_TRIED).astype(int))]
    tried = _flat([spread(a) for a, doubt in zip(elements, doubted, strict=True) if doubt], int)

    def evaluate(model: AbstractModel, v: Vector, held: Held | None) -> Evaluation:
        runs = _runs(model, places, inputs_vary, held, (v[0], v[1 : 1 + n], v[1 + n :]))
        value = jnp.concatenate([run.value.ravel() for run in runs.values()])
        return Evaluation(value, *_collected(runs, places, held))

    is_sign = _flat([np.full(site.z.shape, site.is_sign) for _, site in sites], bool)
    point = jax.ShapeDtypeStruct((1 + n + n_inputs,), float_dtype())
    findings: Findings = probe(evaluate, like, point, tried, is_sign)
    jumps = tried[~findings.is_continuous]
    kept = [
        not doubt or np.isin(a, jumps).any() for a, doubt in zip(elements, doubted, strict=True)
    ]
    remaining = _flat([a for a, keep in zip(elements, kept, strict=True) if keep], int)
    leader, orientation = np.arange(len(is_sign)), np.ones(len(is_sign))
    for k, row in zip(tried, findings.orientation, strict=True):
        same = np.intersect1d(np.flatnonzero(row[:k]), remaining)
        if len(same):
            leader[k], orientation[k] = leader[same[0]], orientation[same[0]] * row[same[0]]
    number = np.searchsorted(np.unique(leader[remaining]), leader)
    merged: dict[Role, dict[int, Place]] = {}
    for (role, site), keep in zip(sites, kept, strict=True):
        if keep:
            index = places[role][site.number].index
            merged.setdefault(role, {})[site.number] = Place(number[index], orientation[index])
    return merged


def _places(sites: Sequence[tuple[Role, Site]]) -> dict[Role, dict[int, Place]]:
    """A surface for each element of each site."""
    places, count = {}, 0
    for role, site in sites:
        index = count + np.arange(site.z.size).reshape(site.z.shape)
        places.setdefault(role, {})[site.number] = Place(index, np.ones(index.shape))
        count += index.size
    return places


def _runs(
    model: AbstractModel, places: Places, inputs_vary: bool, held: Held | None, point: Point
) -> dict[Role, _Run]:
    # The order is that in which the sites were numbered.
    order = ("drift", "diffusion", "sensor", "noise", "when")
    roles = sorted(places, key=lambda role: (role.mode, order.index(role.name), role.event))
    return {r: _run(r.of(model), _kinds(inputs_vary), places[r], held, point) for r in roles}


def _run(
    function: Callable[..., Array],
    kinds: Sequence[Kind],
    places: Mapping[int, Place],
    held: Held | None,
    point: Point,
    outside: Flag | None = None,
) -> _Run:
    def hold(site: Site) -> Array | None:
        if site.number not in places:
            return None
        return site.natural if held is None else _held_at(places[site.number], held)

    return _interpreted(function, kinds, hold, point, outside)


def _interpreted(
    function: Callable[..., Array],
    kinds: Sequence[Kind],
    hold: Callable[[Site], Array | None],
    point: Point,
    outside: Flag | None = None,
) -> _Run:
    sites: list[Site] = []

    def noting(site: Site) -> Array | None:
        held = hold(site) if site.z.size else None
        sites.extend([] if held is None else [site])
        return held

    interpreter = Interpreter(noting, outside)
    value, kind = interpreter(function, [jnp.asarray(a, float_dtype()) for a in point], kinds)
    return _Run(value, kind, sites, interpreter.has_roots, interpreter.unhandled)


def _collected(runs: Mapping[Role, _Run], places: Places, held: Held | None) -> Sides:
    """Those of every element of every site."""
    rows = [(jnp.zeros(0),) * 4]
    for role, run in runs.items():
        for site in run.sites:
            value = site.natural if held is None else _held_at(places[role][site.number], held)
            rows.append((site.z, site.natural, *site.bounds(value)))
    join = lambda column: jnp.concatenate([jnp.ravel(a).astype(float_dtype()) for a in column])
    return Sides(*map(join, zip(*rows, strict=True)))


def _held_at(place: Place, held: Held) -> Array:
    return held[place.index] * place.orientation.astype(held.dtype)


def _kinds(inputs_vary: bool) -> tuple[Kind, Kind, Kind]:
    return Kind.AFFINE, Kind.STATE, Kind.AFFINE if inputs_vary else Kind.CONSTANT


def _flat(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *map(np.ravel, arrays)]).astype(dtype)
