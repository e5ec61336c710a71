"""Named parameters and their constraints."""

import math
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..common.arrays import Boxed, float_dtype, is_traced, listing, real_array, to_device
from ..common.display import Displayed
from ..common.types import Params
from ..errors import ModelError

_Array = jax.Array | np.ndarray


class Parameter(Displayed, eqx.Module):
    """A value on its natural scale, with the range in which a fit must keep it."""

    boxed: Boxed
    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)
    is_fixed: bool = eqx.field(static=True)

    if not TYPE_CHECKING:
        # Equinox makes a pytree of each method that is looked up, at more than most calls cost.
        __getattribute__ = object.__getattribute__

    def __init__(
        self,
        value: PyTree,
        lower: float = -math.inf,
        upper: float = math.inf,
        is_fixed: bool = False,
        name: str = "A parameter",
    ):
        is_marked = lambda node: isinstance(node, Parameter)
        if any(map(is_marked, jax.tree.leaves(value, is_leaf=is_marked))):
            raise ModelError(
                f"{name} holds another positive(...), bounded(...) or fixed(...). A constraint "
                "covers a whole parameter: give each part its own name, and put fixed outermost."
            )
        self.boxed = Boxed(_as_arrays(value, name))
        self.lower, self.upper, self.is_fixed = lower, upper, is_fixed
        for leaf in self.boxed.arrays:
            if eqx.is_inexact_array(leaf) and not is_traced(leaf):
                self._check(np.asarray(leaf), name)

    @property
    def value(self) -> PyTree:
        return self.boxed.open()

    def with_value(self, value: PyTree, name: str) -> "Parameter":
        """The same constraint on a new value, or a new constraint if `value` carries one."""
        new = value
        if not isinstance(value, Parameter):
            new = Parameter(value, self.lower, self.upper, self.is_fixed, f"The parameter {name!r}")
        old_shapes, new_shapes = ([a.shape for a in p.boxed.arrays] for p in (self, new))
        if old_shapes != new_shapes:
            raise ModelError(
                f"The parameter {name!r} has shape {listing(old_shapes)}, but its new value has "
                f"shape {listing(new_shapes)}. To run a batch of values, use jax.vmap."
            )
        if new.boxed.structure != self.boxed.structure:
            raise ModelError(
                f"The parameter {name!r} has the structure {self.boxed.structure}, but its new "
                f"value has {new.boxed.structure}."
            )
        return new

    def constrain(self, free: _Array) -> _Array:
        """Map the real line onto the range. NumPy values stay in NumPy."""
        xp = _namespace(free)
        if math.isinf(self.lower) and math.isinf(self.upper):
            return free
        if math.isinf(self.upper):
            return self.lower + xp.exp(free)
        if math.isinf(self.lower):
            return self.upper - xp.exp(-free)
        share = jax.nn.sigmoid(free) if xp is jnp else np.exp(-np.logaddexp(0, -free))
        return xp.minimum(self.lower + (self.upper - self.lower) * share, self.upper)

    def unconstrain(self, value: _Array) -> _Array:
        """The inverse of `constrain`."""
        xp = _namespace(value)
        free = xp.zeros_like(value)
        if math.isfinite(self.lower):
            free = free + xp.log(value - self.lower)
        if math.isfinite(self.upper):
            free = free - xp.log(self.upper - value)
        return value if math.isinf(self.lower) and math.isinf(self.upper) else free

    def log_slope(self, free: _Array) -> _Array:
        """The logarithm of the derivative of `constrain`."""
        xp = _namespace(free)
        if math.isinf(self.lower):
            return xp.zeros_like(free) if math.isinf(self.upper) else -free
        if math.isinf(self.upper):
            return free
        return math.log(self.upper - self.lower) - xp.logaddexp(0, free) - xp.logaddexp(0, -free)

    def _check(self, value: np.ndarray, name: str) -> None:
        if not np.isfinite(value).all():
            raise ModelError(f"{name} must be finite, but it is {value}.")
        # The ends are allowed, so that a rate or a noise level can be switched off.
        lower, upper = np.array([self.lower, self.upper], value.dtype)
        if (value < lower).any() or (value > upper).any():
            wanted = f"within [{self.lower:g}, {self.upper:g}]"
            if (self.lower, self.upper) == (0, math.inf):
                wanted = "positive"
            raise ModelError(f"{name} must be {wanted}, but it is {value}.")


def positive(value: PyTree) -> Parameter:
    """A parameter that stays above zero. It is fitted on a logarithmic scale."""
    parameter = Parameter(value, lower=0.0, name="A positive parameter")
    _refuse_ends(parameter, "positive(...) needs a value above zero")
    return parameter


def bounded(value: PyTree, lo: float, hi: float) -> Parameter:
    """A parameter that stays between `lo` and `hi`. Either may be infinite."""
    try:
        lo, hi = float(lo), float(hi)
    except (TypeError, ValueError):
        raise ModelError(
            f"bounded(value, lo, hi) takes one number for each of lo and hi, not {lo!r} and "
            f"{hi!r}. For an open side, use math.inf."
        ) from None
    if not lo < hi:
        raise ModelError(f"bounded(value, lo, hi) needs lo < hi, but lo = {lo} and hi = {hi}.")
    parameter = Parameter(value, lo, hi, name="A bounded parameter")
    _refuse_ends(parameter, f"bounded(...) needs a value strictly between {lo} and {hi}")
    return parameter


def fixed(value: PyTree) -> Parameter:
    """A parameter that `fit` leaves alone, unless `free` names it."""
    if isinstance(value, Parameter):
        return Parameter(value.value, value.lower, value.upper, is_fixed=True)
    return Parameter(value, is_fixed=True, name="A fixed parameter")


def declare(params: Params | None) -> dict[str, Parameter]:
    if params is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise ModelError('params must map names to values, as in {"k": bucy.positive(1.0)}.')
    return {
        name: value
        if isinstance(value, Parameter)
        else Parameter(value, name=f"The parameter {name!r}")
        for name, value in params.items()
    }


def finite_array(value: object, name: str) -> _Array:
    """As `real_array`, for a constant of a model, which must be finite in the type in force."""
    if isinstance(value, Parameter):
        raise ModelError(
            f"{name} cannot be a parameter itself. Declare it in params, and pass a function that "
            "reads it from p."
        )
    array = real_array(value, name, ModelError)
    if not is_traced(array) and not (np.abs(array) <= np.finfo(float_dtype()).max).all():
        raise ModelError(f"{name} must be finite in {float_dtype()}, but it is {array}.")
    return array


def check_names(given: Iterable[str], valid: Collection[str]) -> None:
    unknown = [name for name in given if name not in valid]
    if unknown:
        raise ModelError(
            f"The model has no parameter named {listing(map(repr, unknown))}. "
            f"Its parameters are: {listing(valid)}."
        )


def _namespace(array: ArrayLike) -> ModuleType:
    return jnp if isinstance(array, jax.Array) else np


def _refuse_ends(parameter: Parameter, complaint: str) -> None:
    for leaf in parameter.boxed.arrays:
        if (
            not is_traced(leaf)
            and np.isin(np.asarray(leaf), [parameter.lower, parameter.upper]).any()
        ):
            raise ModelError(f"{complaint}, but got {leaf}. To hold it there, use fixed(...).")


def _is_numeric(value: PyTree) -> bool:
    if isinstance(value, list):
        return all(map(_is_numeric, value)) and len({_shape(item) for item in value}) == 1
    return eqx.is_array(value) or isinstance(value, int | float) or _is_table(value)


def _is_table(value: PyTree) -> bool:
    """Whether it is an array of another library, such as a pandas column."""
    return hasattr(value, "__array__") and not isinstance(value, eqx.Module)


def _as_arrays(value: PyTree, name: str) -> PyTree:
    """Numbers become float arrays, so that they get gradients and do not cause a retrace."""
    if _is_numeric(value) or value is None or isinstance(value, str | complex):
        return to_device(finite_array(value, name))
    if isinstance(value, eqx.Module):
        # A network's Python numbers are settings, such as a layer's width.
        return value
    return jax.tree.map(
        lambda leaf: _as_arrays(leaf, name) if _is_numeric(leaf) else leaf,
        value,
        is_leaf=lambda node: isinstance(node, eqx.Module) or _is_numeric(node),
    )


def _shape(value: PyTree) -> tuple[int, ...]:
    return (len(value), *_shape(value[0])) if isinstance(value, list) else np.shape(value)
