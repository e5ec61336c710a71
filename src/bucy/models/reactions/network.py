"""A model from chemical reactions with mass-action rates."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import listing, to_device
from ...common.types import Input, State, Time
from ...engine.tracing.polynomials.clipped_root import clipped_root
from ...errors import ModelError
from ..gaussian import Gaussian
from ..model import Factor, Model, as_matrix
from ..parameters import Parameter, declare, finite_array
from .parser import Reaction, parse

Amount = str | float
"""A number, or the name of a parameter or of an input."""
Params = Mapping[str, Any]


def reaction_network(
    reactions: str | Sequence[str],
    params: Params,
    prior: Gaussian | Mapping[str, Amount] | Callable[..., Gaussian],
    *,
    species: Sequence[str] | None = None,
    measured: Sequence[str] | None = None,
    noise: Any = 0.0,
    diffusion: Any = 0.0,
    feeds: Mapping[str, Amount] | Sequence[str] | None = None,
    outflow: Mapping[str, Amount] | Amount | None = None,
    size: Amount | None = None,
    t0: Any = None,
) -> Model:
    """A `Model` whose drift is the law of mass action: `2 A + B -> C, k` runs at `k A² B`.

    Args:
        reactions: A list of lines, or text with one reaction a line. `A <-> B, kf, kr` is
            reversible, `0` stands for nothing, and `#` starts a comment.
        params: As for `Model`. A rate given as a plain number is kept positive in a fit.
        prior: As for `Model`; or the known starting amounts by species, each a number or a
            parameter's name. Species that are left out start at zero.
        species: The order of the states. The default is the order of first appearance.
        measured: The species that the sensor reads. The default is all.
        noise: As for `Model`, or a parameter's name.
        diffusion: Likewise. It adds to the Langevin noise.
        feeds: Species to inflow, in amount per time: a number, a parameter's name, or any other
            name, which becomes an input. A list of species makes the inputs `feed_<species>`.
        outflow: The dilution rate, per time, in the same forms: one for all, or by species.
        size: Switches chemical Langevin noise on. It is the number of molecules in one unit of
            the state: 1 for counts. A number or a parameter's name.
        t0: As for `Model`.
    """
    declared = declare(params)
    steps = parse(reactions, tuple(declared))
    species = _ordered_species(steps, species)
    if isinstance(feeds, str | list | tuple):
        feeds = {name: f"feed_{name}" for name in _known(feeds, species, "feeds")}
    if outflow is not None and not isinstance(outflow, Mapping):
        outflow = dict.fromkeys(species, outflow)
    for name, rate in _amounts(feeds, species, "feeds").items():
        steps += (Reaction((), ((name, 1),), rate),)
    for name, rate in _amounts(outflow, species, "outflow").items():
        steps += (Reaction(((name, 1),), (), rate),)

    named = dict.fromkeys(step.constant for step in steps if isinstance(step.constant, str))
    inputs = tuple(name for name in named if name not in declared)
    rates = [name for name in named if name in declared]
    if size is not None:
        size = _amount(size, "size")
        rates += _scalar_parameters([size], declared, "size")
        if (params[size] if isinstance(size, str) else size) == 0:
            raise ModelError("size must be above zero. For no Langevin noise, leave it out.")
    levels = [source for source in (noise, diffusion) if isinstance(source, str)]
    for name in _scalar_parameters(rates + levels, declared, "A rate or a noise level"):
        if not isinstance(params[name], Parameter):
            declared[name] = Parameter(params[name], lower=0.0, name=f"The parameter {name!r}")

    if isinstance(prior, Mapping):
        start = _amounts(prior, species, "prior")
        _scalar_parameters(list(start.values()), declared, "prior")
        prior = _KnownStart(tuple(start.get(name, 0.0) for name in species))
    network = _MassAction(species, steps, inputs)
    noise, diffusion = (_Level(x) if isinstance(x, str) else x for x in (noise, diffusion))
    outputs = None if measured is None else _known(measured, species, "measured")
    if outputs == ():
        raise ModelError(f"measured must name at least one of the species: {listing(species)}.")
    model = Model(
        drift=network,
        diffusion=diffusion,
        sensor=None if outputs is None else _Readings(tuple(map(species.index, outputs))),
        noise=noise,
        prior=prior,
        t0=t0,
        params=declared,
        states=species,
        outputs=outputs,
        inputs=inputs or None,
    )
    if size is None:
        return model
    silent = isinstance(diffusion, int | float) and diffusion == 0
    return model.replace(diffusion=_Langevin(network, size, None if silent else model.diffusion))


@dataclasses.dataclass(frozen=True)
class _MassAction:
    """The drift. Equal networks compare equal, so building one again compiles nothing."""

    species: tuple[str, ...]
    steps: tuple[Reaction, ...]
    inputs: tuple[str, ...]

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> State:
        rates = list(zip(self.steps, self.rates(x, u, p), strict=True))
        # Sums over the reactions that touch a species keep the Jacobian's zeros in sight.
        terms = [[s.change(name) * r for s, r in rates if s.change(name)] for name in self.species]
        return jnp.stack([sum(row, jnp.zeros((), x.dtype)) for row in terms])

    def rates(self, x: State, u: Input, p: Params) -> list[Any]:
        values = {**p, **{name: u[i] for i, name in enumerate(self.inputs)}}
        amounts = {name: x[i] for i, name in enumerate(self.species)}
        return [
            functools.reduce(
                operator.mul,
                (amounts[name] ** count for name, count in step.reactants),
                _value(step.constant, values),
            )
            for step in self.steps
        ]


class _Langevin(eqx.Module):
    """One source of noise per reaction, then the columns of any other diffusion."""

    network: _MassAction = eqx.field(static=True)
    size: Amount = eqx.field(static=True)
    other: Any

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Factor:
        network = self.network
        changes = [[step.change(name) for step in network.steps] for name in network.species]
        rates = jnp.stack(network.rates(x, u, p)) / _value(self.size, p)
        factor = np.array(changes, x.dtype) * clipped_root(rates)[None, :]
        if self.other is None:
            return factor
        other = jnp.asarray(self.other(t, x, u, p) if callable(self.other) else self.other, x.dtype)
        other = jnp.broadcast_to(other, x.shape) if other.ndim == 0 else other
        return jnp.concatenate([factor, as_matrix(other)], axis=1)


@dataclasses.dataclass(frozen=True)
class _Readings:
    places: tuple[int, ...]

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, " m"]:
        return jnp.stack([x[place] for place in self.places])


@dataclasses.dataclass(frozen=True)
class _Level:
    name: str

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
        return p[self.name]


class _KnownStart(eqx.Module):
    amounts: tuple[Any, ...]

    def __init__(self, amounts: Sequence[Amount]):
        # As arrays, so that another starting charge is no new program.
        self.amounts = tuple(a if isinstance(a, str) else to_device(a) for a in amounts)

    def __call__(self, p: Params) -> Gaussian:
        return Gaussian(jnp.stack([_value(amount, p) for amount in self.amounts]), 0.0)


def _value(amount: Any, values: Params) -> Any:
    return values[amount] if isinstance(amount, str) else amount


def _ordered_species(steps: Sequence[Reaction], given: Any) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(name for s in steps for name, _ in s.reactants + s.products))
    if given is None:
        return found
    given = _as_names(given, "species")
    missing = [name for name in found if name not in given]
    if missing:
        raise ModelError(f"The reactions use {listing(missing)}, which species does not list.")
    return given


def _as_names(names: Any, role: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{role} must be a list of species, but it is {names!r}.")
    return tuple(names)


def _known(names: Any, species: Sequence[str], role: str) -> tuple[str, ...]:
    names = _as_names(names, role)
    unknown = [name for name in names if name not in species]
    if unknown:
        raise ModelError(f"{role} names {listing(unknown)}. The species are: {listing(species)}.")
    return names


def _amounts(given: Any, species: Sequence[str], role: str) -> dict[str, Amount]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{role} must map species to numbers or names, but it is {given!r}.")
    names = _known(list(given), species, role)
    return {name: _amount(given[name], f"{role}[{name!r}]") for name in names}


def _amount(value: Any, role: str) -> Amount:
    if isinstance(value, str):
        return value
    number = finite_array(value, role)
    if not isinstance(number, np.ndarray) or number.ndim or not 0 <= number < math.inf:
        raise ModelError(f"{role} must be a name or one number, zero or more, but it is {value}.")
    return float(number)


def _scalar_parameters(
    amounts: Sequence[Amount], declared: Mapping[str, Parameter], role: str
) -> list[str]:
    """The names among `amounts`, having checked that each is a parameter of one number."""
    names = [amount for amount in amounts if isinstance(amount, str)]
    for name in names:
        if name not in declared:
            raise ModelError(f"{role} names {name!r}, but params has: {listing(declared)}.")
        if getattr(declared[name].value, "shape", None) != ():
            raise ModelError(f"{role} must be one number, and the parameter {name!r} is not.")
    return names
