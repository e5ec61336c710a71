"""What every kind of model has: named parameters, names, and a starting time."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..common.arrays import listing, replace_fields, to_device
from ..common.display import Displayed
from ..common.types import Flag, Input, Params, Time, Values
from ..errors import ModelError
from .parameters import Parameter, check_names, declare, finite_array

Names = tuple[str, ...] | None
_Model = TypeVar("_Model", bound="AbstractModel")


class Holding(Protocol):
    def evaluate(
        self, model: "AbstractModel", name: str, point: tuple[Array, Array, Array]
    ) -> Array: ...


class Part(Protocol):
    @property
    def events(self) -> Sequence[object]: ...
    def as_written(
        self, role: str, event: int | None
    ) -> Callable[[Array, Array, Array], Array]: ...
    @property
    def state_size(self) -> int: ...


class AbstractModel(Displayed, eqx.Module):
    """The part of a model that the driver, `fit` and `read_table` rely on."""

    t0: Float[Array, ""] | None
    _parameters: tuple[Parameter, ...]
    _parameter_names: tuple[str, ...] = eqx.field(static=True)
    states: Names = eqx.field(static=True)
    outputs: Names = eqx.field(static=True)
    inputs: Names = eqx.field(static=True)

    def _describe(
        self,
        t0: Values | None,
        params: Params | None,
        states: Sequence[str] | None,
        outputs: Sequence[str] | None,
        inputs: Sequence[str] | None,
    ) -> None:
        """Set the shared fields. For a subclass's `__init__`."""
        if t0 is not None:
            t0 = finite_array(t0, "t0")
            if t0.shape != ():
                raise ModelError(f"t0 must be one number, but it is {t0}.")
            t0 = to_device(t0)
        declared = declare(params)
        self.t0 = t0
        self._parameters, self._parameter_names = tuple(declared.values()), tuple(declared)
        self.states = checked_names(states, "states")
        self.outputs = checked_names(outputs, "outputs")
        self.inputs = checked_names(inputs, "inputs")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter with its constraint, in the order declared. `params=` accepts it."""
        return dict(zip(self._parameter_names, self._parameters, strict=True))

    @property
    def params(self) -> dict[str, PyTree]:
        """Each parameter's value, on its natural scale."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def with_params(self, params: Params) -> Self:
        """A copy with new values for some parameters. The values may be tracers."""
        if not isinstance(params, Mapping):
            raise ModelError(f"with_params takes a dict of names and values, but got {params!r}.")
        check_names(params, self._parameter_names)
        updated = tuple(
            parameter.with_value(params[name], name) if name in params else parameter
            for name, parameter in self.parameters.items()
        )
        return replace_fields(self, _parameters=updated)

    @property
    def has_normal_readings(self) -> bool:
        """Whether the distribution of every channel is normal."""
        return True

    def prior_is_valid(self) -> Flag:
        """Whether the prior is a law at the current parameters, which may be traced."""
        return jnp.array(True)

    def hybrid_parts(self) -> Sequence["Part"]:
        """The models whose functions may have switches: one for each mode."""
        return ()

    def with_holding(self, holding: Callable[[int], "Holding"] | None) -> Self:
        """A copy in which each part's switches are held by `holding(its number)`, or are free."""
        return self

    @property
    def starts_at_rest(self) -> bool:
        """Whether the prior is a steady state, and so depends on the first time and inputs."""
        return False

    def started(self, t: Time, u: Input, backend: str = "auto") -> Self:
        """The model with a steady state replaced by its law, so that a run finds it only once."""
        return self

    @abc.abstractmethod
    def sizes(self, n_inputs: int) -> tuple[int, int]:
        """The numbers of states and of outputs, having checked the shape of every function."""


def holding(model: _Model, parameters: Iterable[Parameter]) -> _Model:
    """The model with these parameters in the order of its own, or with none, to be stored."""
    return replace_fields(model, _parameters=tuple(parameters))


def names_or_default(names: Names, prefix: str, count: int) -> tuple[str, ...]:
    return names if names is not None else tuple(f"{prefix}{i}" for i in range(count))


def checked_names(names: Sequence[str] | None, role: str) -> Names:
    if names is None:
        return None
    if isinstance(names, str):
        return (names,)
    # A set has no order in which to match the entries of a vector.
    ordered = hasattr(names, "__iter__") and not isinstance(names, set | frozenset)
    names = tuple(names) if ordered else names
    if not ordered or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{role} must be a sequence of names, but it is {names!r}.")
    names = tuple(map(str, names))
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise ModelError(f"{role} has a name more than once: {listing(repeated)}.")
    return names
