"""The two examples of Saydy and Blankenship, and the Beneš problem."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ...common.types import Input, Params, State, Time
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...models.parameters import fixed, positive


def weakly_nonlinear(
    epsilon: ArrayLike = 0.2,
    a: ArrayLike = -1.0,
    c: ArrayLike = 1.0,
    sigma: ArrayLike = 0.3,
    rho: ArrayLike = 0.3,
    prior: Gaussian | Callable[[Params], Gaussian] | None = None,
) -> Model:
    """Example 1: `dx = (a x + ε tanh x) dt + σ dW`, seen as `dy = c x dt + ρ dV`.

    The drift's slopes are `(a, a + ε)`. Each number is a parameter, and `c` is fixed.

    Args:
        epsilon: The size of the nonlinearity.
        a: The slope of the drift's linear part.
        c: The sensor's slope.
        sigma: The diffusion.
        rho: The sensor's noise.
        prior: The default is N(0, 0.01).
    """
    return Model(
        drift=_nearly_linear,
        diffusion=_sigma,
        sensor=_scaled,
        noise=_rho,
        prior=Gaussian(0.0, 0.01) if prior is None else prior,
        params={
            "epsilon": epsilon,
            "a": a,
            "c": fixed(c),
            "sigma": positive(sigma),
            "rho": positive(rho),
        },
        states=("x",),
        outputs=("y",),
    )


def low_noise(
    epsilon: ArrayLike = 0.3,
    c: ArrayLike = 1.0,
    sigma: ArrayLike = 1.0,
    prior: Gaussian | Callable[[Params], Gaussian] | None = None,
) -> Model:
    """Example 2: `dx = arctan x dt + σ dW`, seen as `dy = c x dt + ε dV`.

    The drift's slopes are `(0, 1)`. Each number is a parameter, and `c` is fixed.

    Args:
        epsilon: The sensor's noise.
        c: The sensor's slope.
        sigma: The diffusion.
        prior: The default is N(0, 0.5).
    """
    return Model(
        drift=_arctan,
        diffusion=_sigma,
        sensor=_scaled,
        noise=_epsilon,
        prior=Gaussian(0.0, 0.5) if prior is None else prior,
        params={"epsilon": positive(epsilon), "c": fixed(c), "sigma": positive(sigma)},
        states=("x",),
        outputs=("y",),
    )


def benes(
    epsilon: ArrayLike = 1.0, prior: Gaussian | Callable[[Params], Gaussian] | None = None
) -> Model:
    """`dx = tanh x dt + dW`, seen as `dy = x dt + ε dV`. `BenesFilter` solves it exactly.

    The drift's slopes are `(0, 1)`.

    Args:
        epsilon: The sensor's noise, which is the one parameter.
        prior: The default is a start at exactly 0.
    """
    return Model(
        drift=_tanh,
        diffusion=1.0,
        noise=_epsilon,
        prior=Gaussian(0.0, 0.0) if prior is None else prior,
        params={"epsilon": positive(epsilon)},
        states=("x",),
        outputs=("y",),
    )


def _nearly_linear(t: Time, x: State, u: Input, p: Params) -> State:
    return p["a"] * x + p["epsilon"] * jnp.tanh(x)


def _arctan(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.arctan(x)


def _tanh(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.tanh(x)


def _scaled(t: Time, x: State, u: Input, p: Params) -> State:
    return p["c"] * x


def _sigma(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return p["sigma"]


def _rho(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return p["rho"]


def _epsilon(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return p["epsilon"]
