"""The functions of a model that follow from a system's equations."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import float_dtype
from ..common.types import Input, Params, State, Time
from ..engine.tracing.polynomials.clipped_root import clipped_root
from ..errors import ModelError
from ..models.gaussian import Gaussian
from ..models.hybrid.event import Event
from ..models.parameters import Parameter
from .evaluation import Formula, Formulas, Place
from .expressions import Expression, number, symbol
from .sbml.equations import Equations

Level = float | str | Parameter
"""A number, the name of a parameter, or a new parameter such as `bucy.positive(0.1)`."""


@dataclasses.dataclass(frozen=True)
class KnownStart:
    state: Formulas

    def __call__(self, p: Params) -> Gaussian:
        nothing = jnp.zeros(0, float_dtype())
        return Gaussian(self.state(nothing, nothing, nothing, p), 0.0)


@dataclasses.dataclass(frozen=True)
class LangevinFactor:
    """`S diag(sqrt(r / size))`, where `S` is in units of the states."""

    entries: Formulas
    places: tuple[tuple[int, int], ...]
    propensities: Formulas

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, "n reactions"]:
        roots = clipped_root(self.propensities(t, x, u, p))
        matrix = jnp.zeros((x.size, roots.size), x.dtype)
        return matrix.at[*np.transpose(self.places)].set(self.entries(t, x, u, p)) * roots


def langevin_factor(
    equations: Equations,
    size: Expression,
    finished: Callable[[Sequence[Expression]], list[Expression]],
    places: Mapping[str, Place],
) -> LangevinFactor:
    """`finished` puts the constants' values into formulas."""
    columns = {name: index for index, name in enumerate(equations.system.reactions)}
    entries = {
        (row, columns[reaction]): count
        for row, counts in enumerate(equations.stoichiometry)
        for reaction, count in counts.items()
    }
    if not entries:
        raise ModelError("size switches on the noise of reactions, but this model has none.")
    counts = finished(equations.expanded(entries.values()))
    rates = [rate / size for rate in finished(equations.propensities())]
    return LangevinFactor(Formulas.of(counts, places), tuple(entries), Formulas.of(rates, places))


def declare_level(level: Level, name: str, params: dict[str, Parameter]) -> Expression:
    """The level as an expression. If it is a new parameter, it is added to `params` as `name`."""
    if isinstance(level, Parameter):
        if name in params:
            raise ModelError(
                f"The model has a parameter {name!r} already. Give a name or a number."
            )
        if np.shape(level.value) != ():
            raise ModelError(f"{name} must be one number, but has shape {np.shape(level.value)}.")
        params[name] = level
        return symbol(name)
    if isinstance(level, str):
        if level not in params:
            raise ModelError(f"{name} names {level!r}, which is not a parameter.")
        return symbol(level)
    is_number = np.ndim(level) == 0 and np.asarray(level).dtype.kind in "iuf"
    if not is_number or not 0 <= level < math.inf or (name == "size" and level == 0):
        raise ModelError(
            f"{name} must be a positive number, a parameter's name or bucy.positive(...), but it "
            f"is {level!r}."
        )
    return number(level)


def model_events(
    events: Iterable[tuple[Expression, Sequence[Expression]]], places: Mapping[str, Place]
) -> list[Event]:
    """From pairs of what rises through zero, and the state after that."""
    return [
        Event(Formula(Formulas.of([when], places)), Formulas.of(then, places))
        for when, then in events
    ]
