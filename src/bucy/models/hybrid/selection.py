"""Which of the switches in a model's functions are held."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...common.arrays import float_dtype
from ...common.types import Vector
from ...engine.tracing.switches.interpreter import Kind, Site
from ...engine.tracing.switches.probe import Evaluation, Findings, probe
from ..base import AbstractModel
from .runs import (
    Held,
    Place,
    Places,
    Role,
    Run,
    collected,
    held_runs,
    interpreted,
    joined,
    kinds_of_point,
)

_MOST_CORNERS = 24
"""With more switches in the state, as in a network, error control is left to find the corners."""
_MOST_TRIED = 16
"""The elements of one operation that are probed."""


class Scope(enum.Flag):
    """What is held besides the jumps in time."""

    STATE = enum.auto()
    """The jumps and the events that depend on the state."""
    KINKS = enum.auto()
    """The switches in time that leave a function continuous."""
    CORNERS = enum.auto()
    """Those in the state at which only the drift's slope jumps, and so a covariance's rate."""


class Survey(NamedTuple):
    n: int
    runs: dict[Role, Run]
    """Of their arrays, only the shapes may be used."""

    @property
    def sites(self) -> list[tuple[Role, Site]]:
        return [(role, site) for role, run in self.runs.items() for site in run.sites]


def chosen(
    like: AbstractModel, n_inputs: int, inputs_vary: bool, names: Sequence[str], scope: Scope
) -> tuple[Survey, Places, np.ndarray]:
    """The sites to hold in the functions of these names, their places, and the corners' numbers."""
    survey = functools.partial(_survey, like, n_inputs, inputs_vary, names)

    def may_hold(role: Role, site: Site, corners: bool) -> bool:
        if site.kind != Kind.STATE:
            return True
        return corners and role.name == "drift" if site.is_kink else Scope.STATE in scope

    corners = Scope.CORNERS in scope
    found = survey(functools.partial(may_hold, corners=corners))
    if corners and sum(s.z.size for _, s in found.sites if s.kind == Kind.STATE) > _MOST_CORNERS:
        found, corners = survey(functools.partial(may_hold, corners=False)), False
    doubted = [Scope.KINKS not in scope or site.kind == Kind.STATE for _, site in found.sites]
    if not any(doubted):
        return found, _places(found.sites), np.zeros(0, int)
    sizes = (found.n, n_inputs, inputs_vary)
    places, numbers = _probed(like, sizes, found.sites, doubted, corners)
    return survey(lambda role, site: site.number in places.get(role, ())), places, numbers


def _survey(
    like: AbstractModel,
    n_inputs: int,
    inputs_vary: bool,
    names: Sequence[str],
    is_held: Callable[[Role, Site], bool],
) -> Survey:
    found: list[Survey] = []

    def look(model: AbstractModel) -> None:
        parts, runs, n = model.hybrid_parts(), {}, 0
        for mode, part in enumerate(parts):
            n = part.state_size
            point = jnp.zeros(()), jnp.zeros(n), jnp.zeros(n_inputs)
            roles = [Role(mode, name) for name in names]
            for role in roles + [Role(mode, "when", k) for k in range(len(part.events))]:
                hold = lambda site, role=role: site.natural if is_held(role, site) else None
                runs[role] = interpreted(role.of(model), kinds_of_point(inputs_vary), hold, point)
        found.append(Survey(n, runs))

    jax.eval_shape(look, like)
    return found[0]


def _probed(
    like: AbstractModel,
    sizes: tuple[int, int, bool],
    sites: Sequence[tuple[Role, Site]],
    doubted: Sequence[bool],
    with_corners: bool,
) -> tuple[Places, np.ndarray]:
    """The places less the doubted sites that prove continuous, with equal surfaces as one."""
    (n, n_inputs, inputs_vary), places = sizes, _places(sites)
    elements = [places[role][site.number].index.ravel() for role, site in sites]
    spread = lambda a: a[np.unique(np.linspace(0, len(a) - 1, _MOST_TRIED).astype(int))]
    tried = joined([spread(a) for a, doubt in zip(elements, doubted, strict=True) if doubt], int)

    def evaluate(model: AbstractModel, v: Vector, held: Held | None) -> Evaluation:
        runs = held_runs(model, places, inputs_vary, held, (v[0], v[1 : 1 + n], v[1 + n :]))
        value = jnp.concatenate([run.value.ravel() for run in runs.values()])
        return Evaluation(value, *collected(runs, places, held))

    is_sign = joined([np.full(site.z.shape, site.is_sign) for _, site in sites], bool)
    point = jax.ShapeDtypeStruct((1 + n + n_inputs,), float_dtype())
    findings: Findings = probe(evaluate, like, point, tried, is_sign)
    jumps, corners = tried[~findings.is_continuous], tried[findings.is_corner & with_corners]
    needed, kept = [], []
    for (role, site), own, doubt in zip(sites, elements, doubted, strict=True):
        needed.append(not doubt or (not site.is_kink and np.isin(own, jumps).any()))
        kept.append(needed[-1] or (role.name == "drift" and np.isin(own, corners).any()))
    remaining = joined([a for a, keep in zip(elements, kept, strict=True) if keep], int)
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
    essential = joined([a for a, need in zip(elements, needed, strict=True) if need], int)
    return merged, np.setdiff1d(number[remaining], number[essential])


def _places(sites: Sequence[tuple[Role, Site]]) -> dict[Role, dict[int, Place]]:
    """A surface for each element of each site."""
    places, count = {}, 0
    for role, site in sites:
        index = count + np.arange(site.z.size).reshape(site.z.shape)
        places.setdefault(role, {})[site.number] = Place(index, np.ones(index.shape))
        count += index.size
    return places
