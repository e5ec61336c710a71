"""Expectations under the law that a single state has when nothing is observed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.types import Input, Scalar, Time
from ..data.records import Inputs, Samples
from ..engine.tracing.primitives import any_lane, is_staged
from ..filters.grid.zakai import GridFilter
from ..models.model import Model
from ..solvers.rosenbrock import Rosenbrock
from .ode import Times
from .paths import sample_paths
from .times import make_mesh, start_of, stiffness_of

_STEPS = 256
_PATHS = 128
_STIFF = 1000
"""Time constants in a run, past which explicit steps on the grid cost more than implicit ones."""


def expectations(
    function: Callable[[Time, Scalar, Input], Float[Array, " k"]],
    model: Model,
    t: Times,
    inputs: Inputs | None,
    over: ArrayLike | None,
    points: int,
) -> Inputs:
    """A table over the run: the model's inputs, then the expectations of `function(t, x, u)`.

    The law is found on a grid, so there is no sampling error. Without `over`, a few simulated
    paths show where to put the grid.
    """
    mesh = make_mesh(model, t, inputs, _STEPS)
    if over is None:
        times = jnp.linspace(start_of(model, t), t[-1], 65)
        fixed = jax.lax.stop_gradient((model, times, inputs))
        over = _range_of(sample_paths(*fixed, jax.random.key(0), _PATHS)[..., 0])
    is_stiff = not is_staged() and any_lane(stiffness_of(model, t, inputs) > _STIFF)
    solver = {"solver": Rosenbrock()} if is_stiff else {}
    grid = GridFilter(model, bounds=over, points=points, keep_density=True, **solver)  # type: ignore
    density = grid(Samples(mesh.t, jnp.full_like(mesh.t, jnp.nan), inputs)).density

    def expect(time: Time, u: Input, density: Array) -> Array:
        return density @ jax.vmap(lambda x: function(time, x, u))(grid.axes[0]) / density.sum()

    return mesh.table(jnp.concatenate([mesh.u, jax.vmap(expect)(mesh.t, mesh.u, density)], axis=1))


@jax.jit
def _range_of(x: Float[Array, "runs times"]) -> Float[Array, " 2"]:
    margin = 2.5 * x.std(axis=0).max() + 0.05 * (x.max() - x.min())
    margin = jnp.where(margin > 0, margin, 1)
    return jnp.stack([x.min() - margin, x.max() + margin])
