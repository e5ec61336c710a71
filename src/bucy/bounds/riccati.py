"""Riccati equations and their kin, which the bounds solve with no data."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from ..common.arrays import float_dtype
from ..common.status import Status
from ..common.types import Input, Time
from ..data.records import Inputs, Samples, checked_inputs, checked_times
from ..data.timeline import check_schedule, lay_out
from ..driver.observation import Observation
from ..errors import ModelError
from ..filters.base import AbstractFilter
from ..models.gaussian import Gaussian
from ..models.model import Model

Times = Float[Array, " times"]


def riccati(start: Array, noise: Array, slope: Array, information: Array, t: Array) -> Array:
    """The solution of `p' = noise + 2 slope p - information p²` with constant coefficients."""
    rate_squared = slope**2 + noise * information
    z = rate_squared * t**2
    short = z < 1e-4
    z = jnp.where(short, z, 0)
    tau = jnp.where(short, t, 0) * (1 - z / 3 + 2 * z**2 / 15)
    early = (start + tau * (noise + slope * start)) / (1 + tau * (information * start - slope))

    # Every term here is positive, so nothing cancels however stiff or unstable the equation is.
    rate = jnp.sqrt(jnp.where(short, 1, rate_squared))
    large = rate + jnp.where(slope < 0, -slope, slope)
    small = noise * information / large
    plus, minus = jnp.where(slope < 0, small, large), jnp.where(slope < 0, large, small)
    decay, grown = jnp.exp(-2 * rate * t), -jnp.expm1(-2 * rate * t)
    below = minus + plus * decay + information * start * grown
    late = (start * (plus + minus * decay) + noise * grown) / jnp.where(short, 1, below)
    return jnp.where(short, early, late)


def riccati_rate(value: Array, noise: Array, slope: Array, information: Array) -> Array:
    return noise + value * (2 * slope - information * value)


class ODE(eqx.Module):
    """An ordinary differential equation, which may jump at the given times."""

    @abc.abstractmethod
    def initial(self) -> PyTree: ...

    @abc.abstractmethod
    def rate(self, t: Time, value: Any, u: Input) -> PyTree: ...

    def jump(self, value: Any, u: Input) -> PyTree:
        return value

    def magnitude(self, value: Any) -> PyTree | None:
        """The scale of each entry's error, if it is not the entry itself."""
        return None


def solve(
    equation: ODE, t0: Time | None, t: Times, inputs: Inputs | None, jumps: bool = False
) -> PyTree:
    """The solution at the times `t`, from the filters' own driver."""
    clock = Model(_no_drift, prior=Gaussian(0.0, 0.0), t0=t0)
    record = Samples(t, jnp.full_like(t, 0 if jumps else jnp.nan), inputs)
    rtol = 1e-9 if float_dtype() == np.float64 else 1e-5
    estimate = _Solver(clock, equation, rtol=rtol, max_steps=1_000_000)(record)
    layout = jax.tree.structure(jax.eval_shape(equation.initial))
    return layout.unflatten(estimate.extras[f"entry{i}"] for i in range(layout.num_leaves))


def checked_schedule(
    model: Model, t: ArrayLike, inputs: Inputs | None, who: str
) -> tuple[Times, Inputs | None]:
    if not isinstance(model, Model):
        raise ModelError(f"{who} needs a bucy.Model, not {type(model).__name__}.")
    t, inputs = checked_times(t, who), checked_inputs(inputs)
    check_schedule(model, t, inputs)
    return t, inputs


def start_of(model: Model, t: Times) -> Time:
    return t[0] if model.t0 is None else model.t0


class Mesh(NamedTuple):
    """Times at which to tabulate what an equation needs, to be joined by straight lines."""

    t: Float[Array, " nodes"]
    u: Float[Array, "nodes q"]
    """The inputs. With any, each time stands twice, so that they can jump there."""

    def table(self, columns: Float[Array, "nodes k"]) -> Inputs:
        return Inputs(self.t, columns, "linear")


def make_mesh(model: Model, t: Times, inputs: Inputs | None, steps: int) -> Mesh:
    """The given times and the inputs' own, among `steps` more that crowd towards the start."""
    start = start_of(model, t)
    shares = (np.arange(steps, dtype=t.dtype) / steps) ** 1.5
    nodes = jnp.sort(jnp.concatenate([start + (t[-1] - start) * shares, t]))
    interval, u = lay_out(nodes, start, inputs).stops[:2]
    nodes = interval.end
    if inputs is not None:
        before = jax.vmap(lambda interval: interval.input(interval.end))(interval)
        nodes = jnp.repeat(nodes, 2)
        u = jnp.stack([before, u], axis=1).reshape(nodes.size, -1)
    return Mesh(nodes, u)


class _Solver(AbstractFilter):
    equation: ODE

    def initial(self, t: Time, u: Input) -> PyTree:
        return self.equation.initial()

    def vector_field(self, t: Time, belief: PyTree, u: Input) -> PyTree:
        return self.equation.rate(t, belief, u)

    def update(
        self, t: Time, belief: PyTree, u: Input, observation: Observation
    ) -> tuple[PyTree, Array]:
        return self.equation.jump(belief, u), jnp.zeros_like(t)

    def magnitude(self, belief: PyTree) -> PyTree:
        own = self.equation.magnitude(belief)
        return super().magnitude(belief) if own is None else own

    def summarize(self, belief: PyTree) -> dict[str, Array]:
        entries = {f"entry{i}": leaf for i, leaf in enumerate(jax.tree.leaves(belief))}
        return entries | {
            "mean": jnp.zeros(1, float_dtype()),
            "cov": jnp.zeros((1, 1), float_dtype()),
        }

    def advice(self, status: Status) -> str:
        return (
            "The equation of the bound could not be solved there. Its coefficients must be finite, "
            "and its noise above zero. If the noise is very low, ask for more times."
        )


def _no_drift(t: Time, x: Array, u: Input, p: Any) -> Array:
    return jnp.zeros_like(x)
