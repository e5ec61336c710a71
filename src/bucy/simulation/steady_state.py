"""A prior at the model's equilibrium, with its stationary covariance."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..common.arrays import cast_floats, is_traced, to_device
from ..common.compilation import model_jit
from ..common.types import Input, Matrix, State, Time, Values
from ..errors import ModelError
from ..models.base import AbstractModel
from ..models.gaussian import Gaussian, gaussian_like
from ..models.model import Model, as_matrix
from ..models.parameters import finite_array
from ..models.prior import AbstractSteadyState
from .equilibrium import Equilibrium, find_equilibrium

_MOST_ITERATIONS = 60

_Iterate = tuple[Matrix, Matrix, Int[Array, ""]]


class SteadyState(AbstractSteadyState):
    r"""A prior: the equilibrium that the model reaches from `guess`, under the first inputs.

    The time is held at the start of the run, and doses and events play no part. A total that the
    drift conserves keeps its value in `guess`. With the drift's Jacobian $J$ and the diffusion $G$
    at the equilibrium, the covariance $P$ solves

    $$J P + P J^\top + G G^\top = 0,$$

    given those totals. That is the stationary covariance of a linear model, and the linear noise
    approximation of any other. A run that reaches no stable equilibrium ends with
    `Status.NO_STEADY_STATE`.

    Args:
        guess: A state from which the model settles: a vector, or a number for one state.
    """

    def __init__(self, guess: Values):
        guess = finite_array(guess, "A SteadyState's guess")
        if guess.ndim > 1 or guess.size == 0:
            raise ModelError(f"A SteadyState's guess must be a vector, not shape {guess.shape}.")
        self.guess = to_device(guess.reshape(-1))

    def law(self, model: AbstractModel, t: Time, u: Input, backend: str = "auto") -> Gaussian:
        t, u = to_device(t), jnp.atleast_1d(to_device(u))
        law = _stationary_law(cast(Model, model), self.guess, t, u, backend == "xla")
        is_found = jnp.isfinite(law.mean).all()
        if not is_traced(is_found) and not is_found:
            raise ModelError(
                "The model reaches no stable equilibrium from its SteadyState's guess."
            )
        return law


@model_jit
def equilibrium(model: Model, guess: State, t: Time, u: Input, backend: str = "auto") -> State:
    """The stable equilibrium that is reached from `guess` with `t` and `u` held, or else NaN."""
    model, guess, t, u = cast_floats((model, guess, t, u))
    return find_equilibrium(model, guess, t, u, backend == "xla").state


@model_jit
def _stationary_law(model: Model, guess: State, t: Time, u: Input, on_xla: bool) -> Gaussian:
    model, guess, t, u = cast_floats((model, guess, t, u))
    rest = find_equilibrium(model, guess, t, u, on_xla)
    cov = _stationary_cov(rest, as_matrix(model.diffusion_at(t, rest.state, u)))
    return gaussian_like(rest.state, cov)


def _stationary_cov(rest: Equilibrium, diffusion: Matrix) -> Matrix:
    slope, projector = rest.linearized()
    factor = diffusion / rest.unit[:, None]
    factor -= projector @ factor
    apply = lambda slope: lambda cov: -(slope @ cov + cov @ slope.T)
    cov = jax.lax.custom_linear_solve(
        apply(slope),
        factor @ factor.T,
        lambda _, noise: _solve_lyapunov(slope, noise),
        lambda _, noise: _solve_lyapunov(slope.T, noise),
    )
    # Rounding may give a state that no noise reaches a negative variance.
    unit = jnp.where(jnp.diagonal(cov) < 0, 0, rest.unit)
    # Noise would set a state in motion that is only at rest while it is exactly zero.
    is_moved = (rest.held[:, None] & (diffusion != 0)).any()
    return jnp.where(is_moved, jnp.nan, (cov + cov.T) / 2 * jnp.outer(unit, unit))


def _solve_lyapunov(slope: Matrix, noise: Matrix) -> Matrix:
    """The `P` with `A P + P A' + Q = 0`, for a stable `A`, by Newton's iteration for its sign.

    `A <- (c A + inv(c A)) / 2` tends to `-I`, and `Q <- (c Q + inv(A) Q inv(A)' / c) / 2` to `2 P`.
    Unlike a Schur decomposition, it runs on any device. J. D. Roberts, "Linear model reduction and
    solution of the algebraic Riccati equation by use of the sign function", International Journal
    of Control 32 (1980), 677-687.
    """
    identity, eps = jnp.eye(len(slope), dtype=slope.dtype), jnp.finfo(slope.dtype).eps

    def is_unfinished(iterate: _Iterate) -> Array:
        return (abs(iterate[0] + identity).max() > 10 * eps) & (iterate[2] < _MOST_ITERATIONS)

    def improved(iterate: _Iterate) -> _Iterate:
        a, q, count = iterate
        inverse = jnp.linalg.inv(a)
        c = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(a))
        return (c * a + inverse / c) / 2, (c * q + inverse @ q @ inverse.T / c) / 2, count + 1

    return jax.lax.while_loop(is_unfinished, improved, (slope, noise, jnp.int32(0)))[1] / 2
