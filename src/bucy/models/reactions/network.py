"""A model from chemical reactions with mass-action rates or any other rate laws."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...common.arrays import listing, to_device
from ...common.types import Input, Params, State, Time
from ...errors import ModelError
from ..base import checked_names
from ..distributions.channels import Given
from ..gaussian import Gaussian
from ..model import Model
from ..parameters import Parameter, declare, finite_array
from ..prior import Prior
from .parser import Reaction, parse
from .rates import Amount, Kinetics, LangevinNoise, RateLaw, value_of

Noise = ArrayLike | Sequence[float] | Callable[..., ArrayLike] | str


def reaction_network(
    reactions: str | Sequence[str],
    params: Params,
    prior: Prior | Mapping[str, Amount] | Callable[..., Prior],
    *,
    species: Sequence[str] | None = None,
    measured: Sequence[str] | None = None,
    noise: Noise = 0.0,
    diffusion: Noise = 0.0,
    feeds: Mapping[str, Amount] | Sequence[str] | None = None,
    outflow: Mapping[str, Amount] | Amount | None = None,
    size: Amount | None = None,
    t0: ArrayLike | None = None,
    rates: Mapping[str, RateLaw] | None = None,
    inputs: Sequence[str] | None = None,
    distribution: Given | None = None,
) -> Model:
    """A `Model` from chemical equations.

    With the stoichiometric matrix `S` and the reactions' rates `r`, the model is

        dx = S r dt + S diag(sqrt(r / size)) dW.

    The second term is chemical Langevin noise, and is present only if `size` is given. A line that
    names a parameter follows mass action: `2 A + B -> C, k` runs at `k A² B`. A line that names one
    of `rates` runs at the rate that this function returns.

    Reference: D. T. Gillespie, "The chemical Langevin equation", Journal of Chemical Physics 113
    (2000), 297-306.

    Args:
        reactions: A list of lines, or text with one reaction a line. `A <-> B, kf, kr` is
            reversible, `0` stands for nothing, and `#` starts a comment.
        params: As for `Model`. A rate constant given as a plain number is kept positive in a
            fit. A parameter that only a rate law reads has no constraint unless you give it one.
        prior: As for `Model`; or the known starting amounts by species, each a number or a
            parameter's name. Species that are left out start at zero.
        species: The order of the states. The default is the order of first appearance.
        measured: The species that the sensor reads. The default is all.
        noise: As for `Model`, or a parameter's name.
        diffusion: Likewise. It adds to the Langevin noise.
        feeds: Species to inflow, in amount per time: a number, the name of a parameter or of a
            rate law, or any other name, which becomes an input. A list of species makes the inputs
            `feed_<species>`.
        outflow: The dilution rate, per time, in the same forms: one for all, or by species.
        size: Switches chemical Langevin noise on. It is the number of molecules in one unit of
            the state: 1 for counts. A number or a parameter's name.
        t0: As for `Model`.
        rates: Name to rate law: a function of `(t, x, u, p)` that returns a reaction's whole rate.
            It reads the amounts, the inputs and the parameters by name, as in
            `p["V"] * x["S"] / (p["K"] + x["S"])`.
        inputs: The names of the inputs that rate laws read, such as a temperature. They come
            first in `model.inputs`, before those that `feeds` and `outflow` add.
        distribution: As for `Model`.
    """
    declared = declare(params)
    laws, inputs = _checked_laws(rates), checked_names(inputs, "inputs") or ()
    _check_distinct({"params": declared, "rates": laws, "inputs": inputs})
    steps = parse(reactions, tuple(declared), tuple(laws))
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
    if unused := [name for name in laws if name not in named]:
        raise ModelError(
            f"No reaction uses the rate law {listing(map(repr, unused))}. Name it after the comma, "
            f'as in "A -> B, {unused[0]}".'
        )
    inputs += tuple(name for name in named if name not in (*declared, *laws, *inputs))
    constants = [name for name in named if name in declared]
    if size is not None:
        size = _amount(size, "size")
        constants += _scalar_parameters([size], declared, "size")
        if (params[size] if isinstance(size, str) else size) == 0:
            raise ModelError("size must be above zero. For no Langevin noise, leave it out.")
    levels = [source for source in (noise, diffusion) if isinstance(source, str)]
    for name in _scalar_parameters(constants + levels, declared, "A rate or a noise level"):
        if not isinstance(params[name], Parameter):
            declared[name] = Parameter(params[name], lower=0.0, name=f"The parameter {name!r}")

    if isinstance(prior, Mapping):
        start = _amounts(prior, species, "prior")
        _scalar_parameters(list(start.values()), declared, "prior")
        prior = _KnownStart(tuple(start.get(name, 0.0) for name in species))
    network = Kinetics(species, steps, inputs, laws)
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
        distribution=distribution,
    )
    if size is None:
        return model
    silent = isinstance(diffusion, int | float) and diffusion == 0
    return model.replace(
        diffusion=LangevinNoise(network, size, None if silent else model.diffusion)
    )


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
    amounts: tuple[str | Array, ...]

    def __init__(self, amounts: Sequence[Amount]):
        # As arrays, so that another starting charge is no new program.
        self.amounts = tuple(a if isinstance(a, str) else to_device(a) for a in amounts)

    def __call__(self, p: Params) -> Gaussian:
        return Gaussian(jnp.stack([value_of(amount, p) for amount in self.amounts]), 0.0)


def _checked_laws(rates: object) -> dict[str, RateLaw]:
    if rates is None:
        return {}
    if not isinstance(rates, Mapping) or not all(isinstance(name, str) for name in rates):
        raise ModelError(f"rates must map names to functions of (t, x, u, p), but it is {rates!r}.")
    for name, law in rates.items():
        if not callable(law):
            raise ModelError(
                f"rates[{name!r}] must be a function of (t, x, u, p), not {law!r}. A rate constant "
                "goes in params."
            )
    return dict(rates)


def _check_distinct(groups: Mapping[str, Iterable[str]]) -> None:
    owners: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if owners.setdefault(name, group) != group:
                raise ModelError(f"{name!r} is in both {owners[name]} and {group}. Rename one.")


def _ordered_species(steps: Sequence[Reaction], given: object) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(name for s in steps for name, _ in s.reactants + s.products))
    if given is None:
        return found
    given = _as_names(given, "species")
    missing = [name for name in found if name not in given]
    if missing:
        raise ModelError(f"The reactions use {listing(missing)}, which species does not list.")
    return given


def _as_names(names: object, role: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{role} must be a list of species, but it is {names!r}.")
    return tuple(names)


def _known(names: object, species: Sequence[str], role: str) -> tuple[str, ...]:
    names = _as_names(names, role)
    unknown = [name for name in names if name not in species]
    if unknown:
        raise ModelError(f"{role} names {listing(unknown)}. The species are: {listing(species)}.")
    return names


def _amounts(given: object, species: Sequence[str], role: str) -> dict[str, Amount]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{role} must map species to numbers or names, but it is {given!r}.")
    names = _known(list(given), species, role)
    return {name: _amount(given[name], f"{role}[{name!r}]") for name in names}


def _amount(value: object, role: str) -> Amount:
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
