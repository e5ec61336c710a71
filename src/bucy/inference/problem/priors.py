"""Prior laws of parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...common.arrays import is_traced, listing, to_device
from ...common.display import Displayed
from ...errors import BucyError, ModelError, OptionError
from ...models.parameters import Parameter, finite_array

Numbers = ArrayLike | Sequence[float]


class Distribution(Protocol):
    def log_prob(self, value: Array) -> Array: ...


Prior = Distribution | Callable[[PyTree], ArrayLike]


class Normal(Displayed, eqx.Module):
    """A normal prior on each number of a parameter. The parameter's own range truncates it.

    Args:
        mean: A number, or an array of the parameter's shape.
        sd: The standard deviation, likewise.
    """

    mean: Float[Array, "..."]
    sd: Float[Array, "..."]

    def __init__(self, mean: Numbers, sd: Numbers):
        self.mean, self.sd = _centre_and_spread(mean, sd)

    def log_prob(self, value: Array) -> Float[Array, "..."]:
        return _normal(value, self.mean, self.sd)


class LogNormal(Displayed, eqx.Module):
    """A prior under which the logarithm of a positive parameter is normal.

    Args:
        mu: The mean of the logarithm: a number, or an array of the parameter's shape.
        sigma: The standard deviation of the logarithm, likewise.
    """

    mu: Float[Array, "..."]
    sigma: Float[Array, "..."]

    def __init__(self, mu: Numbers, sigma: Numbers):
        self.mu, self.sigma = _centre_and_spread(mu, sigma)

    def log_prob(self, value: Array) -> Float[Array, "..."]:
        return _normal(jnp.log(value), self.mu, self.sigma) - jnp.log(value)


def log_prior(prior: Prior, value: PyTree) -> Float[Array, ""]:
    if (log_prob := getattr(prior, "log_prob", None)) is not None:
        leaves = jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array))
        return sum((jnp.sum(log_prob(leaf)) for leaf in leaves), jnp.zeros(()))
    return jnp.sum(prior(value))  # type: ignore


def checked_priors(
    priors: Mapping[str, Prior] | None, free: Mapping[str, Parameter]
) -> dict[str, Prior]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise OptionError('priors must map names to laws, as in {"k": bucy.LogNormal(0, 1)}.')
    for name, prior in priors.items():
        if name not in free:
            raise OptionError(
                f"priors names {name!r}, but the free parameters are: {listing(free)}."
            )
        if not (hasattr(prior, "log_prob") or callable(prior)):
            raise OptionError(
                f"The prior of {name!r} must be bucy.Normal, bucy.LogNormal, a function that "
                f"returns a log density, or an object with log_prob, but it is {prior!r}."
            )
        if isinstance(prior, LogNormal) and free[name].lower < 0:
            raise OptionError(f"{name!r} has a LogNormal prior, so declare it bucy.positive(...).")
        _check_shapes(name, prior, free[name].value)
    return dict(priors)


def _check_shapes(name: str, prior: Prior, value: PyTree) -> None:
    if isinstance(prior, Normal | LogNormal):
        for leaf in jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array)):
            for shape in (each.shape for each in jax.tree.leaves(prior)):
                if shape and shape != leaf.shape[-len(shape) :]:
                    raise OptionError(
                        f"The prior of {name!r} has shape {shape}, but the parameter has shape "
                        f"{leaf.shape}."
                    )
    try:
        eqx.filter_eval_shape(lambda value: log_prior(prior, value), value)
    except (TypeError, ValueError) as cause:
        if isinstance(cause, BucyError):
            raise
        raise OptionError(
            f"The prior of {name!r} must be written in JAX, and return a log density. It failed "
            f"with: {str(cause).splitlines()[0]}"
        ) from cause


def _normal(value: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((value - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def _centre_and_spread(mean: Numbers, sd: Numbers) -> tuple[Array, Array]:
    centre = finite_array(mean, "A prior's centre")
    spread = finite_array(sd, "A prior's standard deviation")
    if not is_traced(spread) and np.any(spread <= 0):
        raise ModelError(f"A prior's standard deviation must be positive, but it is {spread}.")
    return to_device(centre), to_device(spread)
