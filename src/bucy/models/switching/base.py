"""What every model with modes has: a Markov chain, and an ordinary model for each mode."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.arrays import Boxed, float_dtype, is_traced, listing, real_array, to_device
from ...common.types import Flag, Params, State, Values
from ...errors import ModelError
from ..base import AbstractModel, checked_names
from ..functions import ModelFunction, boxed_source
from ..model import Model
from ..parameters import Parameter, declare, finite_array
from .ctmc import stationary

ChainSource = Values | Callable[[Params], Values] | None
"""A constant, or a function of `p`."""
Rates = Mapping[tuple[str, str], Values | Parameter] | Mapping[tuple[int, int], Values | Parameter]


class AbstractSwitchingModel(AbstractModel):
    """A continuous-time Markov chain whose mode selects a model."""

    modes: tuple[str, ...] = eqx.field(static=True)
    _generator: Boxed
    _initial: Boxed
    _rates: tuple[tuple[int, int, str], ...] = eqx.field(static=True)

    def _describe_chain(
        self,
        modes: Sequence[str],
        generator: ChainSource,
        rates: Rates | None,
        initial: str | ChainSource,
    ) -> dict[str, Parameter]:
        """Set the chain's fields, and return the parameters that `rates` declares."""
        self.modes = checked_names(modes, "modes") or ()
        if not self.modes:
            raise ModelError("modes must have at least one mode.")
        if (generator is None) == (rates is None):
            raise ModelError(
                'Give either rates={("from", "to"): rate, ...} or a generator matrix, not '
                f"{'neither' if rates is None else 'both'}."
            )
        if isinstance(initial, str):
            initial = np.eye(len(self.modes))[self.index_of(initial)]
        self._generator = boxed_source(_constant_or_function(generator, "generator"))
        self._initial = boxed_source(_constant_or_function(initial, "initial"))
        if not isinstance(rates, Mapping | None):
            raise ModelError(f"rates must map pairs of modes to rates, but it is {rates!r}.")
        links, declared = [], {}
        for pair, rate in (rates or {}).items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ModelError(f'Each key of rates must be ("from", "to"), but one is {pair!r}.')
            source, target = map(self.index_of, pair)
            if source == target:
                raise ModelError(f"rates has a jump from {self.modes[source]!r} to itself.")
            name = f"rate_{self.modes[source]}_{self.modes[target]}"
            if name in declared:
                raise ModelError(f"Two entries of rates would both be named {name!r}.")
            declared[name] = _as_rate(rate, name)
            links.append((source, target, name))
        self._rates = tuple(links)
        return declared

    def __check_init__(self) -> None:
        self._check_chain()

    def with_params(self, params: Params) -> Self:
        """A copy with new values for some parameters. The values may be tracers."""
        copy = super().with_params(params)
        if not is_traced(copy):
            copy._check_chain()
        return copy

    @abc.abstractmethod
    def mode(self, which: int | str) -> Model:
        """The model that holds in one mode, at the current parameters."""

    def prior_is_valid(self) -> Flag:
        valid = jnp.stack([self.mode(name).prior_is_valid() for name in self.modes]).all()
        if not isinstance(self._initial, ModelFunction):
            return valid
        return valid & jnp.isfinite(self.initial_probabilities()).all()

    def state_on_entry(self, mode: Int[Array, ""], x: State) -> State:
        """The state just after a jump to `mode`."""
        return x

    def index_of(self, which: int | str) -> int:
        """A mode's position, given its name or its position."""
        if isinstance(which, str) and which in self.modes:
            return self.modes.index(which)
        if isinstance(which, int | np.integer) and 0 <= which < len(self.modes):
            return int(which)
        raise ModelError(f"The model has no mode {which!r}. Its modes are: {listing(self.modes)}.")

    def generator_matrix(self) -> Float[Array, "k k"]:
        """Row i, column j is the rate of jumps from mode i to mode j. Rows sum to zero.

        Traced values cannot raise, so a matrix that is no generator comes back as NaN.
        """
        given = self._given_generator()
        identity = jnp.eye(len(self.modes), dtype=given.dtype)
        rates = jnp.where(identity > 0, 0, given)
        valid = (rates >= 0).all() & ~_unbalanced(given).any()
        return jnp.where(valid, rates - identity * rates.sum(axis=1, keepdims=True), jnp.nan)

    def initial_probabilities(self) -> Float[Array, " k"]:
        """Each mode's probability when the prior holds, or NaN if traced values are no law."""
        if self._initial.open() is None:
            return stationary(self.generator_matrix())
        given = self._given("initial", self._initial, (len(self.modes),))
        return jnp.where(_is_law(given), given / given.sum(), jnp.nan)

    def _given_generator(self) -> Float[Array, "k k"]:
        count = len(self.modes)
        if self._generator.open() is not None:
            return self._given("generator", self._generator, (count, count))
        params, unit = self.params, np.eye(count, dtype=float_dtype())
        return sum(
            (params[name] * np.outer(unit[i], unit[j] - unit[i]) for i, j, name in self._rates),
            jnp.zeros((count, count), float_dtype()),
        )

    def _given(self, role: str, boxed: Boxed, shape: tuple[int, ...]) -> Array:
        value = boxed.open()
        if isinstance(boxed, ModelFunction):
            try:
                value = boxed.evaluate((), self.params)
            except (AttributeError, KeyError, TypeError) as cause:
                raise ModelError(
                    f"{role}(p) failed with {cause!r}. p is a dict of: {listing(self.params)}."
                ) from cause
            value = to_device(real_array(value, f"The value of {role}", ModelError))
        if value.shape != shape:
            raise ModelError(
                f"{role} has shape {value.shape}, but {len(self.modes)} modes need {shape}."
            )
        return value

    def _check_chain(self) -> None:
        with jax.ensure_compile_time_eval():
            generator = self._given_generator()
            initial = None
            if self._initial.open() is not None:
                initial = self._given("initial", self._initial, (len(self.modes),))
        if not is_traced(generator):
            self._check_generator(np.asarray(generator), needs_law=initial is None)
        if initial is not None and not is_traced(initial) and not _is_law(np.asarray(initial)):
            raise ModelError(f"initial must be probabilities that sum to 1, but it is {initial}.")

    def _check_generator(self, matrix: np.ndarray, needs_law: bool) -> None:
        diagonal = np.eye(len(matrix), dtype=bool)
        for i, j in np.argwhere(~np.isfinite(matrix) | (matrix < 0) & ~diagonal):
            raise ModelError(
                f"The rate from {self.modes[i]!r} to {self.modes[j]!r} must be finite and not "
                f"negative, but it is {matrix[i, j]:g}."
            )
        for i in np.flatnonzero(_unbalanced(matrix)):
            hint = ""
            if not _unbalanced(matrix.T).any():
                hint = " Its columns sum to zero, so it looks transposed."
            elif np.allclose(matrix.sum(axis=1), 1):
                hint = " It looks like a matrix of transition probabilities: give rates."
            raise ModelError(
                "Row i of the generator holds the rates out of mode i and must sum to zero, but "
                f"the row of {self.modes[i]!r} sums to {matrix[i].sum():g}.{hint}"
            )
        reach = (matrix > 0) | diagonal
        for _ in range(len(matrix).bit_length()):
            reach = reach @ reach
        if needs_law and not reach.all(axis=0).any():
            raise ModelError(
                "The chain has more than one stationary law, so it has no default start. Give "
                "initial: a mode's name, or a probability for each mode."
            )


def merge_parameters(*groups: Params | None) -> dict[str, Parameter]:
    merged: dict[str, Parameter] = {}
    for group in groups:
        for name, parameter in declare(group).items():
            if name in merged:
                raise ModelError(f"The parameter {name!r} is declared twice. Rename one.")
            merged[name] = parameter
    return merged


def _as_rate(rate: Values | Parameter, name: str) -> Parameter:
    if not isinstance(rate, Parameter):
        value = finite_array(rate, name)
        # Zero is no start for a fit on a logarithmic scale.
        is_off = not is_traced(value) and not value.any()
        rate = Parameter(value, lower=0.0, is_fixed=is_off, name=f"The parameter {name!r}")
    if not eqx.is_array(rate.value) or rate.value.shape != ():
        raise ModelError(f"{name} must be one number, but it is {rate.value!r}.")
    return rate


def _constant_or_function(source: ChainSource, role: str) -> ChainSource:
    return source if source is None or callable(source) else to_device(finite_array(source, role))


def _unbalanced(matrix: Array | np.ndarray) -> Array | np.ndarray:
    return abs(matrix.sum(axis=1)) > 1e-5 * abs(matrix).sum(axis=1)


def _is_law(weights: Array | np.ndarray) -> Array | np.bool_:
    return (weights >= 0).all() & (abs(weights.sum() - 1) <= 1e-5)
