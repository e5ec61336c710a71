"""The random telegraph problem of Browne (1994), equations (1) to (3)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ...common.types import Input, Params, State, Time
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...models.parameters import Parameter
from ...models.switching.model import SwitchingModel


def telegraph(
    rho: ArrayLike | Parameter = 0.1,
    sigma: ArrayLike | Parameter = 0.01,
    rate: ArrayLike | Parameter = 10.0,
    prior: Gaussian | Callable[[Params], Gaussian] | None = None,
) -> SwitchingModel:
    """A position whose velocity jumps between +1 (mode "up") and -1 (mode "down").

    The modes start equally likely. `rho`, `sigma` and `rate` are positive parameters.

    Args:
        rho: The position's diffusion.
        sigma: The sensor's noise. On `Samples` it is the standard deviation of one sample, so
            samples `dt` apart match the paper's continuous sensor if it is `sigma / sqrt(dt)`.
        rate: The rate of jumps out of either mode.
        prior: The position's law at the start. The default is N(0, 1).
    """
    params = {"rho": _level(rho, "rho"), "sigma": _level(sigma, "sigma")}
    prior = Gaussian(0.0, 1.0) if prior is None else prior
    modes = {
        name: Model(drift, _rho, noise=_sigma, prior=prior, params=params, states="x")
        for name, drift in (("up", _rising), ("down", _falling))
    }
    return SwitchingModel(
        modes, _generator, initial=(0.5, 0.5), params={"rate": _level(rate, "rate")}
    )


def _level(value: ArrayLike | Parameter, name: str) -> Parameter:
    return value if isinstance(value, Parameter) else Parameter(value, lower=0.0, name=name)


def _rising(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.ones_like(x)


def _falling(t: Time, x: State, u: Input, p: Params) -> State:
    return -jnp.ones_like(x)


def _rho(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return p["rho"]


def _sigma(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return p["sigma"]


def _generator(p: Params) -> Float[Array, "2 2"]:
    return p["rate"] * jnp.array([[-1.0, 1.0], [1.0, -1.0]])
