"""The posterior Cramér-Rao bound, for any number of states."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from .. import limits
from ..common.checks import integer_option
from ..common.compilation import model_jit
from ..common.display import Displayed
from ..common.random import checked_key
from ..common.status import refuse_if
from ..common.types import Input, Time, Vector
from ..data.records import Inputs, count_inputs
from ..driver.observation import Observation, readings_of
from ..errors import LimitError, OptionError
from ..models.model import Model, as_matrix, square
from ..models.structure import is_additive, require_additive
from .ode import ODE, Times, solve
from .paths import sample_paths
from .times import Mesh, checked_schedule, make_mesh, started

Matrix = Float[Array, "n n"]

_GROUPS = 16
_MOST_CHANGE = 0.25
"""A bound is refused if halving the mesh changes it by more than that share. Its own error is
typically a third of the change."""


class CramerRaoBound(Displayed, eqx.Module):
    """A matrix that the error covariance of every filter exceeds.

    Attributes:
        t: The times.
        cov: The bound, of shape (times, states, states).
        lower: Its diagonal, a lower bound on each state's mean square error: (times, states).
        stderr: The Monte Carlo standard error of `lower`.
        kind: The kind of observation for which it holds.
    """

    t: Float[Array, " times"]
    cov: Float[Array, "times n n"]
    lower: Float[Array, "times n"]
    stderr: Float[Array, "times n"]
    kind: str = eqx.field(static=True)


def cramer_rao_bound(
    model: Model,
    t: ArrayLike,
    *,
    key: PRNGKeyArray,
    runs: int = 1024,
    kind: Literal["increments", "samples"] = "increments",
    inputs: Inputs | None = None,
    steps: int = 256,
) -> CramerRaoBound:
    """The posterior Cramér-Rao bound on the error of any filter, from simulated paths.

    With F and H the Jacobians of the drift and the sensor, Q and R the squares of the diffusion
    and the noise, and E the mean over the paths, the bound P solves

        P' = A P + P Aᵀ + Q - P S P
        A = E[F],    S = E[(F - A)ᵀ Q⁻¹ (F - A) + Hᵀ R⁻¹ H]

    For samples, the last term acts at the times `t` alone. For a linear model P is the Kalman
    filter's covariance. Use it where `mse_bounds` does not apply: for several states, or samples.

    This is the limit, for short steps, of the recursion in P. Tichavský, C. H. Muravchik and
    A. Nehorai, "Posterior Cramér-Rao bounds for discrete-time nonlinear filtering", IEEE
    Transactions on Signal Processing 46(5), 1386-1396, 1998.

    Args:
        model: A model whose diffusion is free of the state, and reaches every direction in which
            the drift is nonlinear. Only for samples may the sensor's noise depend on the state,
            or its readings have a distribution that is not normal.
        t: Times, in order.
        key: The random key of the paths.
        runs: The number of paths.
        kind: `"increments"` for continuous observation, as in `mse_bounds`, or `"samples"`.
        inputs: The known inputs, if the model takes any.
        steps: A and S are tabulated at this many times beside `t`, and joined by straight lines.
            If they are plainly too few for the model, the call raises `ModelError`.
    """
    if kind not in ("increments", "samples"):
        raise OptionError(f'kind must be "increments" or "samples", not {kind!r}.')
    runs, steps = integer_option("runs", runs, least=_GROUPS), integer_option("steps", steps)
    t, inputs = checked_schedule(model, t, inputs, "cramer_rao_bound")
    model = started(model, t, inputs)
    roles = ("diffusion",) if kind == "samples" else ("diffusion", "noise")
    require_additive(model, count_inputs(inputs), "cramer_rao_bound", roles)
    nodes = t.size + steps if inputs is None else 2 * (t.size + steps + inputs.t.size)
    if runs * nodes > limits.MAX_TIMES:
        raise LimitError(
            f"{runs:,} paths of {nodes:,} times are more than the limit of {limits.MAX_TIMES:,} "
            "times in all. Use fewer runs, steps or times."
        )
    mesh = make_mesh(model, t, inputs, steps)
    paths = sample_paths(model, mesh.t, inputs, checked_key(key), runs)
    table, unreached, noiseless = _tabulate(model, mesh, paths)
    one = refuse_if(noiseless.any(), _no_noise, mesh.t[jnp.argmax(noiseless)])
    one *= refuse_if(unreached.any(), _no_diffusion, mesh.t[jnp.argmax(unreached)])
    one *= refuse_if(~jnp.isfinite(table).all(), _no_slope)
    equation = _Information(model, table.shape[-1], kind == "samples")
    cov, stderr, unresolved = _solve_groups(equation, t, mesh, table)
    cov = cov * one * refuse_if(unresolved.any(), _too_coarse, t[jnp.argmax(unresolved)])
    return CramerRaoBound(t, cov, jnp.diagonal(cov, axis1=1, axis2=2), stderr, kind)


def _no_noise(t: float) -> str:
    return f"cramer_rao_bound needs noise on every channel, but at t = {t:.6g} one has none."


def _no_diffusion(t: float) -> str:
    return (
        "cramer_rao_bound needs diffusion in every direction in which the drift is nonlinear, but "
        f"at t = {t:.6g} one has none. The information is then infinite."
    )


def _no_slope() -> str:
    return "cramer_rao_bound needs finite slopes of the drift and the sensor along every path."


def _too_coarse(t: float) -> str:
    return (
        f"cramer_rao_bound cannot be trusted at t = {t:.6g}: before then, the slopes change "
        "too fast for the times at which they are tabulated. Raise steps."
    )


class _Terms(NamedTuple):
    slope: Matrix
    from_drift: Matrix
    from_sensor: Matrix


@model_jit
def _tabulate(
    model: Model, mesh: Mesh, paths: Float[Array, "runs nodes n"]
) -> tuple[Float[Array, "groups+1 nodes 3 n n"], Array, Array]:
    """The terms averaged over all the paths, and then over each group of them."""
    members = jax.nn.one_hot(jnp.arange(len(paths)) % _GROUPS, _GROUPS, dtype=paths.dtype, axis=0)
    members = jnp.concatenate([jnp.ones_like(members[:1]), members])
    weights = members / members.sum(axis=1, keepdims=True)

    def at(node: tuple[Time, Array, Input]) -> tuple[Array, Array, Array]:
        t, x, u = node
        slopes = jax.vmap(jax.jacfwd(lambda x: model.drift_at(t, x, u)))(x)
        from_drift, unreached = _drift_information(
            as_matrix(model.diffusion_at(t, x[0], u)), slopes
        )
        from_sensor, noiseless = jax.vmap(lambda x: _sensor_information(model, t, x, u))(x)
        terms = jnp.stack(_Terms(slopes, from_drift, from_sensor), axis=1)
        return jnp.tensordot(weights, terms, 1), unreached, noiseless.any()

    table, unreached, noiseless = jax.lax.map(at, (mesh.t, jnp.swapaxes(paths, 0, 1), mesh.u))
    return jnp.swapaxes(table, 0, 1), unreached, noiseless


def _drift_information(
    factor: Array, slopes: Float[Array, "runs n n"]
) -> tuple[Float[Array, "runs n n"], Bool[Array, ""]]:
    """`(F - A)ᵀ Q⁻¹ (F - A)` for each path, and whether F varies where Q is zero."""
    # Measuring from one path keeps a slope that does not vary at exactly zero.
    gaps = slopes - slopes[:1]
    gaps = gaps - gaps.mean(axis=0, keepdims=True)
    # Rows of unit length make the rank independent of the states' units.
    lengths = jax.lax.stop_gradient(jnp.linalg.norm(factor, axis=1, keepdims=True))
    scale = 1 / jnp.where(lengths > 0, lengths, 1)
    factor, gaps = scale * factor, scale[None] * gaps
    forcing = jnp.linalg.pinv(factor) @ gaps
    missed = abs(factor @ forcing - gaps).max(axis=0)
    rounding = jnp.finfo(gaps.dtype).eps ** 0.5 * (scale * abs(slopes).max(axis=0))
    allowed = jnp.where(
        lengths > 0, (rounding * (lengths > 0)).max(axis=0, keepdims=True), rounding
    )
    return jnp.swapaxes(forcing, 1, 2) @ forcing, (missed > allowed).any()


def _information_of_any(model: Model, t: Time, x: Array, u: Input) -> tuple[Matrix, Array]:
    def coordinates(x: Array) -> tuple[Array, Array]:
        value = model.sensor_at(t, x, u)
        every = Observation(value, jnp.ones(value.size, bool), jnp.ones_like(t))
        readings = readings_of(model, square(model.noise_at(t, x, u)), every)
        return readings.coordinates(value), readings.information(value)

    slopes, roots = jax.jacfwd(coordinates, has_aux=True)(x)
    terms = (roots @ slopes).reshape(-1, x.size)
    # A count or a log-normal reading has no scatter where the sensor's value is not positive.
    return terms.T @ terms, jnp.isinf(roots).any() | (roots == 0).all(axis=(1, 2)).any()


def _sensor_information(model: Model, t: Time, x: Array, u: Input) -> tuple[Matrix, Array]:
    """The Fisher information of one reading, and whether its noise is singular."""
    noise = lambda x: square(model.noise_at(t, x, u))
    slope, cov = jax.jacfwd(lambda x: model.sensor_at(t, x, u))(x), noise(x)
    if not model.has_normal_readings:
        return _information_of_any(model, t, x, u)
    if cov.ndim == 1:
        divide, singular = (lambda rows: rows / cov[:, None]), (cov == 0).any()
    else:
        root = jnp.linalg.cholesky(cov)
        divide = lambda rows: jax.scipy.linalg.cho_solve((root, True), rows)
        floor = 8 * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)
        singular = ~(jnp.diagonal(root) ** 2 > floor).all()
    information = slope.T @ divide(slope)
    if not is_additive("noise", model, u.size):
        changes = jax.vmap(divide, in_axes=2)(jax.jacfwd(lambda x: as_matrix(noise(x)))(x))
        information += jnp.einsum("iab,jba->ij", changes, changes) / 2
    return information, singular


class _Information(ODE):
    """P's upper triangle. `u` is the model's inputs, then the flattened `_Terms`."""

    model: Model
    n: int = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)

    def initial(self) -> Vector:
        return self.triangle(self.model.initial_law().cov)

    def rate(self, t: Time, value: Vector, u: Input) -> Vector:
        cov, (u, terms) = self.matrix(value), self._split(u)
        information = terms.from_drift if self.sampled else terms.from_drift + terms.from_sensor
        noise = as_matrix(square(self.model.diffusion_at(t, self.model.initial_law().mean, u)))
        half = (terms.slope - cov @ information / 2) @ cov
        return self.triangle(half + half.T + noise)

    def jump(self, value: Vector, u: Input) -> Vector:
        if not self.sampled:
            return value
        cov, information = self.matrix(value), self._split(u)[1].from_sensor
        cov = jnp.linalg.solve(jnp.eye(self.n, dtype=cov.dtype) + cov @ information, cov)
        return self.triangle((cov + cov.T) / 2)

    def magnitude(self, value: Vector) -> Vector:
        std = jnp.sqrt(jnp.abs(jnp.diagonal(self.matrix(value))))
        return self.triangle(jnp.outer(std, std))

    def triangle(self, cov: Matrix) -> Vector:
        return cov[np.triu_indices(self.n)]

    def matrix(self, triangle: Float[Array, "*batch size"]) -> Float[Array, "*batch n n"]:
        index = np.zeros((self.n, self.n), np.int32)
        index[np.triu_indices(self.n)] = np.arange(triangle.shape[-1])
        return triangle[..., np.maximum(index, index.T)]

    def _split(self, u: Input) -> tuple[Input, _Terms]:
        count = u.size - 3 * self.n**2
        return u[:count], _Terms(*u[count:].reshape(3, self.n, self.n))


def _solve_groups(
    equation: _Information, t: Times, mesh: Mesh, table: Array
) -> tuple[Float[Array, "times n n"], Float[Array, "times n"], Bool[Array, " times"]]:
    """The bound from all the paths, its standard error, and where the mesh is too coarse."""
    one = lambda columns: solve(equation, equation.model.t0, t, mesh.table(columns))
    return _summary(equation, jax.vmap(one)(_variants(mesh, table, equation.sampled)))


@model_jit
def _variants(mesh: Mesh, table: Array, sampled: bool) -> Float[Array, "groups+3 nodes k"]:
    """The equation's inputs for all the paths, for each group, and for two halved meshes."""
    columns = table.reshape(len(table), mesh.t.size, -1)
    # A sample's information is read at its own time, and is never interpolated.
    joined = columns.shape[-1] - sampled * table[0, 0, -1].size
    halved = [columns[0].at[:, :joined].set(mesh.halved(columns[0, :, :joined], k)) for k in (0, 1)]
    return jax.vmap(lambda terms: jnp.hstack([mesh.u, terms]))(jnp.stack([*columns, *halved]))


@model_jit
def _summary(equation: _Information, solutions: Array) -> tuple[Array, Array, Array]:
    covs = equation.matrix(solutions)
    # A variance that decays to nothing may end a little below zero.
    covs = jnp.where(np.eye(equation.n, dtype=bool) & (covs < 0), 0, covs)
    variances = jax.lax.stop_gradient(jnp.diagonal(covs, axis1=2, axis2=3))
    whole, groups, halved = variances[0], variances[1:-2], variances[-2:]
    stderr = groups.std(axis=0, ddof=1) / _GROUPS**0.5
    allowed = _MOST_CHANGE * whole + 4 * stderr + 1e-6 * whole.max(axis=0)
    return covs[0], stderr, (abs(halved - whole) > allowed).any(axis=(0, 2))
