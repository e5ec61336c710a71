"""The Fisher information of an ODE's record, from the sensitivities of its outputs.

A Gaussian reading with mean `y` and covariance `S` has the information

    dyᵀ S⁻¹ dy + ½ tr(S⁻¹ dS S⁻¹ dS)

along a direction of the parameters. That is a sum of squares of *terms* that are linear in the
direction. The terms are reduced by QR to a square root of the information, because the matrix
itself would lose half of the digits of a sloppy model's small eigenvalues. A reading of another
distribution, or one that is censored, has terms of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from ...common.arrays import cast_floats, replace_fields
from ...common.types import Input, Matrix, Scalar, State, Time, Vector
from ...data.records import Record, Samples, count_inputs, observed
from ...data.timeline import input_at
from ...driver.beliefs import PointMass
from ...driver.observation import is_normal, readings_of, with_deviations
from ...driver.run import drive
from ...driver.stops import Reading
from ...filters.base import AbstractFilter
from ...filters.gaussian.ode import ODEFilter
from ...models.model import square
from ...moments.ldl import ldl
from .corners import envelope_gradient, has_corners
from .experiments import Stack
from .objective import Objective

_MOST_DIRECTIONS = 64
"""Forward mode costs a run per direction. Past this, reverse mode and L-BFGS are quicker."""
_MOST_CHEAP = 4000
"""Directions times rows, up to which the sensitivities take too little time to matter."""
_MOST_NUMBERS = 5_000_000
"""The sensitivities that one evaluation may hold in memory."""


class Whitening(NamedTuple):
    """The map that turns a reading's errors into independent ones of unit variance."""

    lower: Matrix
    variances: Vector

    @property
    def weights(self) -> Vector:
        uncertain = self.variances > 0
        return jnp.where(uncertain, jax.lax.rsqrt(jnp.where(uncertain, self.variances, 1)), 0)

    @property
    def inverse(self) -> Matrix:
        unit = jnp.eye(self.variances.size, dtype=self.variances.dtype)
        return solve_triangular(self.lower, unit, lower=True, unit_diagonal=True)

    def terms(self, mean_change: Vector, cov_change: Matrix) -> Vector:
        """The numbers whose squares sum to the information along one direction."""
        weights, inverse, size = self.weights, self.inverse, mean_change.size
        stretch = inverse @ cov_change @ inverse.T * jnp.outer(weights, weights)
        stretch = stretch * jnp.where(np.eye(size, dtype=bool), 0.5**0.5, 1.0)
        return jnp.concatenate([weights * (inverse @ mean_change), stretch[np.tril_indices(size)]])


def has_sensitivities(objective: Objective) -> bool:
    """Whether the model is an ODE that is sampled, with few enough parameters for forward mode."""
    flt, space = objective.flt, objective.space
    if not isinstance(flt, ODEFilter) or not flt.is_plain or space.has_network:
        return False
    if not all(isinstance(stack.data, Samples) for stack in objective.stacks):
        return False
    directions, rows = _shape(objective)
    width = max(flt.model.sizes(count_inputs(objective.stacks[0].data.inputs)))
    return directions <= _MOST_DIRECTIONS and directions * rows * width <= _MOST_NUMBERS


def has_cheap_sensitivities(objective: Objective) -> bool:
    """Whether scoring is worth its cost even if L-BFGS would need only some dozens of steps."""
    directions, rows = _shape(objective)
    return objective.space.has_corners or directions <= 3 or directions * rows <= _MOST_CHEAP


def cost_and_information(
    objective: Objective, z: Vector, mesh: Mesh | None = None
) -> tuple[Scalar, Int[Array, ""], Vector, Matrix]:
    """The cost, the status, the gradient, and `root` such that `root.T @ root` is the information.

    The curvature of the priors is a part of that information.
    """
    direction, owner = _directions(objective)
    prior_cost = lambda z: -objective.log_prior(z)
    (cost, gradient), roots, statuses = jax.value_and_grad(prior_cost)(z), [], []
    if objective.priors:
        values, vectors = jnp.linalg.eigh(jax.hessian(prior_cost)(z))
        roots.append(jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T)
    corners = []
    for stack in objective.stacks:
        scores, status, slopes, root, corner = _of_stack(objective, z, direction, stack, mesh)
        moves = (owner < 0) | (owner == stack.index[:, None])
        cost -= scores.sum()
        gradient -= jnp.where(moves, slopes[:, direction], 0).sum(axis=0)
        roots.append(_by_entry(root, direction, moves))
        if corner is not None:
            corners.append((corner[0].ravel(), _by_entry(corner[1], direction, moves)))
        statuses.append(status)
    root = jnp.concatenate(roots)
    root = _triangular(root) if len(root) > z.size else root
    if corners:
        gradient = envelope_gradient(
            gradient, root, *map(jnp.concatenate, zip(*corners, strict=True))
        )
    return cost, jnp.concatenate(statuses).max(), gradient, root


def _by_entry(rows: Array, direction: np.ndarray, moves: Array) -> Float[Array, "rows free"]:
    """Each experiment's rows along the directions, as rows over the entries of `z`."""
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return jnp.where(moves[:, None], rows[:, :, direction], 0).reshape(-1, direction.size)


def _shape(objective: Objective) -> tuple[int, int]:
    """The count of directions, and of rows."""
    rows = sum(stack.data.t.size for stack in objective.stacks)
    return int(_directions(objective)[0].max()) + 1, rows


def _directions(objective: Objective) -> tuple[Int[np.ndarray, " free"], Int[np.ndarray, " free"]]:
    """The direction that moves each entry of `z`, and the experiment that owns it, or else -1.

    Entries that belong to different experiments share a direction, since no run sees two of them.
    """
    experiments = sum(stack.index.size for stack in objective.stacks)
    direction, owner, used = [], [], 0
    for name, count in zip(objective.space.names, objective.space.counts, strict=True):
        if name not in objective.per_experiment:
            direction.append(used + np.arange(count))
            owner.append(np.full(count, -1))
            used += count
            continue
        for size in objective.space.leaf_sizes(name):
            each = size // experiments
            direction.append(used + np.tile(np.arange(each), experiments))
            owner.append(np.repeat(np.arange(experiments), each))
            used += each
    return np.concatenate(direction), np.concatenate(owner)


def _of_stack(
    objective: Objective, z: Vector, direction: np.ndarray, stack: Stack, mesh: Mesh | None
) -> tuple[Array, Array, Array, Array, tuple[Array, Array] | None]:
    """For each experiment: the log-likelihood, the status, the gradient and the root.

    The last result is the residuals at which the cost has corners, with their slopes.
    """

    def run(move: Vector) -> tuple[tuple, tuple]:
        scores, status, readings = objective.over(_predict, z + move[direction], stack, mesh)
        return (scores, readings._replace(roots=None)), (scores, status, readings)

    still = jnp.zeros(direction.max() + 1, z.dtype)
    (slopes, change), (scores, status, readings) = jax.jacfwd(run, has_aux=True)(still)
    if readings.roots is None:
        seen = ~jnp.isnan(observed(stack.data))
        terms = jax.vmap(jax.vmap(_terms))(seen, readings.cov, change.mean, change.cov)
    else:
        # The sensor need not be defined where it is not read.
        seen = ~jnp.isnan(observed(stack.data))[..., None, None]
        terms = readings.roots @ jnp.where(seen, change.mean, 0)
    corner = None if readings.corners is None else (readings.corners, change.corners)
    return scores, status, slopes, _triangular(terms.reshape(len(terms), -1, still.size)), corner


class _Predicted(NamedTuple):
    """The distribution of each reading. Unless it is normal, `mean` has all of its coordinates."""

    mean: Array
    cov: Array | None = None
    roots: Array | None = None
    corners: Array | None = None


class _MeanReporter(ODEFilter):
    """It reports no covariance, whose zeros would be stored for every row and direction."""

    def summarize(self, belief: PointMass) -> dict[str, Array]:
        return {"mean": jnp.zeros(()), "cov": jnp.zeros(()), "state": belief.mean}


def _predict(flt: AbstractFilter, data: Record) -> tuple[Array, Array, _Predicted]:
    """The log-likelihood, the status, and the distribution of each reading."""
    run = drive(replace_fields(object.__new__(_MeanReporter), **vars(flt)), data, throw=False)[0]
    model, data = cast_floats((flt.model, data))

    def at(t: Time, x: State, u: Input, reading: Reading) -> _Predicted:
        value, noise = model.sensor_at(t, x, u), square(model.noise_at(t, x, u))
        if is_normal(model, data):
            return _Predicted(value, with_deviations(noise, reading.observation()))
        found = readings_of(model, noise, reading.observation())
        corners = found.corners(value) if has_corners(model) else None
        return _Predicted(found.coordinates(value), None, found.information(value), corners)

    assert isinstance(data, Samples)
    rows = Reading(data.y, None, data.sd, data.censored)
    predicted = jax.vmap(at)(data.t, run.state, input_at(data.inputs, data.t), rows)
    return run.log_likelihood, run.status, predicted


def _terms(
    seen: Bool[Array, " m"], cov: Array, mean_change: Array, cov_change: Array
) -> Float[Array, "terms directions"]:
    """Those of one row of a record. `cov` is a diagonal or a matrix."""
    if cov.ndim == 1:
        variance = cov[:, None]
        terms = [mean_change * jax.lax.rsqrt(variance), cov_change / variance * 0.5**0.5]
        return jnp.concatenate([jnp.where(seen[:, None], part, 0) for part in terms])
    both = jnp.outer(seen, seen)
    whitening = Whitening(*ldl(jnp.where(both, cov, jnp.eye(seen.size, dtype=cov.dtype))))
    changes = jnp.where(seen[:, None], mean_change, 0), jnp.where(both[..., None], cov_change, 0)
    return jax.vmap(whitening.terms, in_axes=-1, out_axes=-1)(*changes)


def _triangular(rows: Array) -> Array:
    return jnp.linalg.qr(rows, mode="r")
