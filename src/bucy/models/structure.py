"""What the traced functions of a model show: linearity, additive noise, dependence on time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..common.arrays import float_dtype
from ..common.types import Input, Time
from ..engine.tracing.polynomials.degree import degree_at_most
from ..errors import ModelError
from .base import AbstractModel
from .hybrid.surfaces import find_surfaces
from .model import Model


def is_linear(role: str, model: Model, n_inputs: int) -> bool:
    """Whether the "drift" or the "sensor" is affine in the state, as it is written."""
    return _has_degree(1, role, model, n_inputs)


def is_additive(role: str, model: Model, n_inputs: int) -> bool:
    """Whether the "diffusion" or the "noise" is free of the state."""
    return _has_degree(0, role, model, n_inputs)


def is_steady(function: Callable[[Time, Input], PyTree], n_inputs: int) -> bool:
    """Whether a function is free of the time and the inputs, as it is written."""

    def flat(point: Array) -> Array:
        leaves = jax.tree.leaves(function(point[0], point[1:]))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    return degree_at_most(0, flat, jax.ShapeDtypeStruct((1 + n_inputs,), float_dtype()))


def _has_degree(bound: int, role: str, model: Model, n_inputs: int) -> bool:
    verdict = []

    def judge(t: Time, u: Input) -> None:
        function = lambda x: getattr(model, f"{role}_at")(t, x, u)
        verdict.append(degree_at_most(bound, function, model.initial_law().mean))

    jax.eval_shape(judge, *(jax.ShapeDtypeStruct(s, float_dtype()) for s in ((), (n_inputs,))))
    return verdict[0]


def require_scalar(model: AbstractModel, n_inputs: int, who: str) -> None:
    """Raise unless the model has one state, one output and noise that is free of the state."""
    require_additive(model, n_inputs, who)
    n, m = model.sizes(n_inputs)
    if n != 1:
        raise ModelError(
            f"{who} needs a model with one state, but this one has more than one state: {n}. "
            "cramer_rao_bound gives a lower bound in any dimension."
        )
    if m != 1:
        raise ModelError(
            f"{who} needs a sensor with one output, but this one has {m}. "
            "cramer_rao_bound takes any number."
        )


def require_additive(
    model: AbstractModel, n_inputs: int, who: str, roles: tuple[str, ...] = ("diffusion", "noise")
) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"{who} needs a bucy.Model, not {type(model).__name__}.")
    model.sizes(n_inputs)
    surfaces = find_surfaces(model, n_inputs)
    if surfaces.events or surfaces.in_state.any():
        fault = "has events" if surfaces.events else "jumps with the state"
        raise ModelError(
            f"{who} needs a model that is continuous in the state, but this one {fault}."
        )
    if "noise" in roles and not model.has_normal_readings:
        raise ModelError(
            f"{who} needs normal readings, and this model has another distribution. GridFilter "
            'and cramer_rao_bound(kind="samples") take any.'
        )
    for role in roles:
        if not is_additive(role, model, n_inputs):
            raise ModelError(f"{who} needs additive noise, but `{role}` depends on the state.")
