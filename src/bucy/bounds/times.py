"""The times at which a bound is wanted, and the finer mesh on which its terms are tabulated."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.compilation import model_jit
from ..common.types import Scalar, Time
from ..data.records import Inputs, checked_inputs, checked_times
from ..data.timeline import check_schedule, input_at, lay_out
from ..errors import ModelError
from ..models.model import Model
from .ode import Times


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


def started(model: Model, t: Times, inputs: Inputs | None) -> Model:
    """The model with any steady state replaced by its law at the start."""
    if not model.starts_at_rest:
        return model
    start = start_of(model, t)
    return model.started(start, input_at(inputs, start[None])[0])


class Mesh(NamedTuple):
    """Times at which to tabulate what an equation needs, to be joined by straight lines."""

    t: Float[Array, " nodes"]
    u: Float[Array, "nodes q"]
    """The inputs. With any, each time stands twice, so that they can jump there."""

    def table(self, columns: Float[Array, "nodes k"]) -> Inputs:
        return Inputs(self.t, columns, "linear")

    def halved(self, columns: Float[Array, "nodes k"], parity: int) -> Float[Array, "nodes k"]:
        """The columns as they would be without every other time. A jump of an input is kept."""
        copies, last = 2 if self.u.shape[1] else 1, self.t.size - 1
        place = np.arange(self.t.size) // copies
        left, right = np.maximum(place * copies - 1, 0), np.minimum((place + 1) * copies, last)
        width = self.t[right] - self.t[left]
        share = (self.t - self.t[left]) / jnp.where(width > 0, width, 1)
        line = columns[left] + share[:, None] * (columns[right] - columns[left])
        is_smooth = (self.u[place * copies] == self.u[(place + 1) * copies - 1]).all(axis=1)
        return jnp.where(((place % 2 == parity) & is_smooth & (width > 0))[:, None], line, columns)


@model_jit
def make_mesh(model: Model, t: Times, inputs: Inputs | None, steps: int) -> Mesh:
    """The given times and the inputs' own, among `steps` more that crowd towards the start."""
    start = start_of(model, t)
    shares = _shares(steps, stiffness_of(model, t, inputs))
    nodes = jnp.sort(jnp.concatenate([start + (t[-1] - start) * shares, t]))
    interval, u = lay_out(nodes, start, inputs).stops[:2]
    nodes = interval.end
    if inputs is not None:
        before = jax.vmap(lambda interval: interval.input(interval.end))(interval)
        nodes = jnp.repeat(nodes, 2)
        u = jnp.stack([before, u], axis=1).reshape(nodes.size, -1)
    return Mesh(nodes, u)


@model_jit
def stiffness_of(model: Model, t: Times, inputs: Inputs | None) -> Scalar:
    """The length of the run, in units of the shortest time constant of a state at the start."""
    model, t, inputs = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf,
        (model, t, inputs),
    )
    start = start_of(model, t)
    drift = lambda x: model.drift_at(start, x, input_at(inputs, start[None])[0])
    rates = jnp.abs(jnp.diagonal(jax.jacfwd(drift)(model.initial_law().mean)))
    return jnp.where(jnp.isfinite(rates), rates, 0).max() * (t[-1] - start)


def _shares(steps: int, stiffness: Scalar) -> Float[Array, " steps"]:
    """Shares of the run, which lasts `stiffness` times as long as its fastest transient."""
    even = np.arange(steps, dtype=stiffness.dtype) / steps
    is_missed = stiffness > steps**1.5
    # Half of the times then grow geometrically, from well within that transient.
    first = 0.01 / jnp.where(is_missed, stiffness, 1)
    return jnp.where(is_missed & (np.arange(steps) % 2 == 1), first ** (1 - even), even**1.5)
