"""The local level model of the Nile's annual flow (Cobb 1978; Durbin and Koopman)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.types import Input, Params, State, Time
from ..models.gaussian import Gaussian
from ..models.model import Model
from ..models.parameters import positive


def nile(prior: Gaussian | Callable[[Params], Gaussian] | None = None) -> Model:
    """A random walk, `dx = √q dW`, seen as `flow = x + N(0, r)`, with time in years.

    The variances start at `q = 1000` and `r = 10000`.

    Args:
        prior: The level at the first time. The default is N(1000, 10⁴).
    """
    return Model(
        drift=_no_drift,
        diffusion=_diffusion,
        noise=_noise,
        prior=Gaussian(1000.0, 1e4) if prior is None else prior,
        params={"q": positive(1000.0), "r": positive(10000.0)},
        states=("level",),
        outputs=("flow",),
    )


def _no_drift(t: Time, x: State, u: Input, p: Params) -> State:
    return jnp.zeros_like(x)


def _diffusion(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return jnp.sqrt(p["q"])


def _noise(t: Time, x: State, u: Input, p: Params) -> Float[Array, ""]:
    return jnp.sqrt(p["r"])
