"""The cubic sensor of Perez, Perez and Soto (2010), equations (10) and (11)."""

from collections.abc import Callable

import jax.numpy as jnp
from numpy.typing import ArrayLike

from ...common.types import Input, Params, State, Time
from ...models.gaussian import Gaussian
from ...models.model import Model


def cubic_sensor(
    diffusion: ArrayLike | Callable[..., ArrayLike] = 1.0,
    noise: ArrayLike | Callable[..., ArrayLike] = 1.0,
    prior: Gaussian | Callable[[Params], Gaussian] | None = None,
) -> Model:
    """A Wiener process with unit drift, seen through `x³ + x`.

    Args:
        diffusion: The state noise, in any form that `Model` takes.
        noise: The sensor noise, likewise.
        prior: The default is N(0, 1).
    """
    return Model(
        drift=_unit_drift,
        diffusion=diffusion,
        sensor=_cubic,
        noise=noise,
        prior=Gaussian(0.0, 1.0) if prior is None else prior,
        states=("x",),
        outputs=("y",),
    )


def _unit_drift(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.ones_like(x)


def _cubic(t: Time, x: State, u: Input, p: Params) -> State:
    return x**3 + x
