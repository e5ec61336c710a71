"""The rates of a network's reactions, and the drift and the noise that follow from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...common.arrays import float_dtype, listing, real_array
from ...common.types import Input, Params, Scalar, State, Time
from ...engine.tracing.polynomials.clipped_root import clipped_root
from ...errors import BucyError, ModelError
from ..model import Factor, ModelCallable, as_matrix
from .parser import Reaction

Amount = str | float
"""A number, or the name of a parameter, an input or a rate law."""
RateLaw = Callable[[Time, Mapping[str, Scalar], Mapping[str, Scalar], Params], ArrayLike]
"""A reaction's rate, from the time and from the amounts, the inputs and the parameters by name."""


class Kinetics(eqx.Module):
    """The drift `S r`, where `S` is the stoichiometric matrix and `r` holds the rates.

    Equal networks compare equal, so building one again compiles nothing. The product is written
    with constant indices: its trace is as short for 150 species as for two, and the kernel still
    sees which entries of the Jacobian are zero.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    reactions: tuple[Reaction, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    laws: dict[str, RateLaw]

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> State:
        rows, columns, changes = self.stoichiometry()
        terms = changes.astype(x.dtype) * _entries(self.rates(t, x, u, p), columns)
        return jnp.zeros_like(x).at[rows].add(terms, mode="promise_in_bounds")

    def rates(self, t: Time, x: State, u: Input, p: Params) -> Float[Array, " reactions"]:
        amounts = _Entries(self.species, x, "x", "The species are")
        inputs = _Entries(self.inputs, u, "u", "Name each input in inputs=. The inputs are")
        laws = {name: _rate(name, law, t, amounts, inputs, p) for name, law in self.laws.items()}
        values = {**p, **inputs, **laws}
        constants = [value_of(reaction.constant, values) for reaction in self.reactions]
        rates = jnp.stack(constants).astype(x.dtype)
        padded = jnp.concatenate([x, jnp.ones(1, x.dtype)])
        for places in self._factors():
            rates *= _entries(padded, places)
        return rates

    def stoichiometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the values of the entries of `S` that are not zero."""
        place = {name: i for i, name in enumerate(self.species)}
        entries = [
            (place[name], j, change)
            for j, reaction in enumerate(self.reactions)
            for name, change in reaction.changes().items()
        ]
        rows, columns, changes = map(np.array, zip(*entries, strict=True))
        return rows, columns, changes

    def _factors(self) -> np.ndarray:
        """Row k: the place of the k-th amount in each mass-action rate, or else that of a 1."""
        place = {name: i for i, name in enumerate(self.species)}
        factors = [[place[name] for name in reaction.factors()] for reaction in self.reactions]
        table = np.full((max(map(len, factors)), len(factors)), len(place))
        for j, places in enumerate(factors):
            table[: len(places), j] = places
        return table


class LangevinNoise(eqx.Module):
    """The factor `S diag(sqrt(r / size))`, followed by the columns of any other diffusion."""

    kinetics: Kinetics
    size: Amount = eqx.field(static=True)
    other: Array | ModelCallable | None

    def __call__(self, t: Time, x: State, u: Input, p: Params) -> Factor:
        rates = self.kinetics.rates(t, x, u, p) / value_of(self.size, p)
        rows, columns, changes = self.kinetics.stoichiometry()
        matrix = np.zeros((x.size, rates.size), x.dtype)
        matrix[rows, columns] = changes
        factor = matrix * clipped_root(rates)[None, :]
        if self.other is None:
            return factor
        other = jnp.asarray(self.other(t, x, u, p) if callable(self.other) else self.other, x.dtype)
        other = jnp.broadcast_to(other, x.shape) if other.ndim == 0 else other
        return jnp.concatenate([factor, as_matrix(other)], axis=1)


def value_of(amount: Amount | Array, values: Params) -> ArrayLike:
    return values[amount] if isinstance(amount, str) else amount


def _entries(vector: Array, places: np.ndarray) -> Array:
    return vector.at[places].get(mode="promise_in_bounds")


class _Entries(Mapping[str, Scalar]):
    """A vector's entries by name. Only those that are read enter the trace."""

    def __init__(self, names: Sequence[str], vector: Array, symbol: str, advice: str):
        self._names, self._vector, self._symbol, self._advice = names, vector, symbol, advice

    def __getitem__(self, name: str) -> Scalar:
        if name not in self._names:
            raise _UnknownName(f"{self._symbol}[{name!r}]. {self._advice}: {listing(self._names)}")
        return self._vector[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _UnknownName(KeyError):
    pass


def _rate(name: str, law: RateLaw, t: Time, x: _Entries, u: _Entries, p: Params) -> Scalar:
    owner = f"The rate law {name!r}"
    try:
        value = law(t, x, u, p)
    except _UnknownName as cause:
        raise ModelError(f"{owner} reads {cause.args[0]}.") from None
    except KeyError as cause:
        raise ModelError(
            f"{owner} looks up {cause}, which is not a parameter. The parameters are: {listing(p)}."
        ) from cause
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as cause:
        raise ModelError(
            f"{owner} needs the value of a traced array. Use jax.numpy in place of NumPy and math, "
            "and jnp.where in place of `if`."
        ) from cause
    except (AttributeError, TypeError, ValueError) as cause:
        if isinstance(cause, BucyError):
            raise
        raise ModelError(
            f"{owner} failed: {cause}. It must be a function of (t, x, u, p), where x, u and p "
            f"are read by name, as in x[{next(iter(x))!r}]."
        ) from cause
    rate = real_array(value, f"The value of the rate law {name!r}", ModelError)
    if rate.size != 1:
        raise ModelError(f"{owner} must return one number, but returned shape {rate.shape}.")
    return jnp.asarray(rate.reshape(()), float_dtype())
