"""The times at which a bound is wanted, and the finer mesh on which its terms are tabulated."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.types import Time
from ..data.records import Inputs, checked_inputs, checked_times
from ..data.timeline import check_schedule, lay_out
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


class Mesh(NamedTuple):
    """Times at which to tabulate what an equation needs, to be joined by straight lines."""

    t: Float[Array, " nodes"]
    u: Float[Array, "nodes q"]
    """The inputs. With any, each time stands twice, so that they can jump there."""

    def table(self, columns: Float[Array, "nodes k"]) -> Inputs:
        return Inputs(self.t, columns, "linear")


@eqx.filter_jit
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
