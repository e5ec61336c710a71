"""The Kushner-Zakai equation, solved on a grid."""

import math
import numbers
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ... import limits
from ...common.arrays import float_dtype, is_traced, real_array, to_device
from ...common.status import Status
from ...common.types import Input, Time, Values
from ...driver.observation import Observation
from ...driver.step import Step
from ...errors import LimitError, ModelError, OptionError
from ...models.model import Model, UnknownStart, square
from ...models.switching.regimes import regimes_of
from ...solvers.rosenbrock import Rosenbrock
from ..base import AbstractFilter
from ..point_likelihood import log_weight, require_explicit, require_noise, solver_slack
from .fokker_planck import RESOLVED, Lattice, overlap

_DEFAULT_POINTS = {1: 201, 2: 81}
_FEWEST_POINTS = 9
_PRIOR_WIDTHS = 8
_MOST_STRAIN = 0.5


class Density(NamedTuple):
    mass: Float[Array, "modes *points"]
    """The probability of each node. It sums to one."""
    escaped: Float[Array, ""]
    """The probability that has left the grid so far."""
    strain: Float[Array, ""]
    """How much the mass has been clipped or sharpened since the grid last resolved it."""
    overstep: Float[Array, ""]
    """The last step, over the longest that is stable."""


def _bounds(bounds: Values | None) -> Float[Array, "n 2"] | None:
    if bounds is None:
        return None
    bounds = real_array(bounds, "bounds", OptionError)
    if bounds.ndim not in (1, 2) or bounds.shape[-1] != 2:
        raise OptionError(
            f"bounds must be (low, high), or one such pair per state, but has shape {bounds.shape}."
        )
    if not is_traced(bounds) and not (np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()):
        raise OptionError(
            f"bounds must be finite, with low < high, but they are {bounds.tolist()}."
        )
    return to_device(bounds.reshape(-1, 2))


def _points(points: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if points is None:
        return None
    counts: PyTree = tuple(points) if np.ndim(points) == 1 else (points,)  # type: ignore
    if not all(isinstance(n, int | np.integer) and n >= _FEWEST_POINTS for n in counts):
        raise OptionError(
            f"points must be a whole number of at least {_FEWEST_POINTS}, or one per state, "
            f"but it is {points!r}."
        )
    return tuple(map(int, counts))


class GridFilter(AbstractFilter):
    r"""The whole posterior density of one or two states, on a grid.

    Between readings the density $\rho$ follows the Fokker-Planck equation, and a reading multiplies
    it by the likelihood:

    $$\partial_t \rho = -\sum_i \partial_i (f_i \rho)
    + \tfrac12 \sum_{ij} \partial_i \partial_j (Q_{ij} \rho), \qquad
    \rho(x) \propto \rho^-(x)\,N(y;\,h(x), R).$$

    On `Increments` that is a splitting of Zakai's equation. Use it as a reference for other
    filters, or where the posterior has several peaks. It converges with the fourth power of the
    spacing. A run fails if the probability reaches the grid's edge, or if the data make it narrower
    than the spacing. The estimate has `edge_mass`, and `probabilities` for a switching model.

    Reference: M. Zakai, "On the optimal filtering of diffusion processes", *Zeitschrift für
    Wahrscheinlichkeitstheorie und verwandte Gebiete* 11(3), 230-243, 1969.

    Args:
        model: A `Model` or a `SwitchingModel`, with noise on every channel.
        bounds: `(low, high)`, or one pair per state. They must hold the state throughout the run.
            The default is eight standard deviations to each side of the prior's mean.
        points: Nodes per state: one number, or one each. The default is 201, or 81 by 81.
        edge_tolerance: The run fails if `edge_mass` exceeds this. That is the probability in the
            outer fiftieth of the grid, plus all that has left it.
        keep_density: Give the estimate a `density` too, of shape (times, *points), over `axes`.
    """

    bounds: Float[Array, "n 2"] | None = eqx.field(default=None, converter=_bounds)
    points: tuple[int, ...] | None = eqx.field(default=None, converter=_points, static=True)
    edge_tolerance: float = eqx.field(default=1e-3, static=True)
    keep_density: bool = eqx.field(default=False, static=True)
    solver: diffrax.AbstractSolver = eqx.field(
        default_factory=diffrax.Bosh3, static=True, kw_only=True
    )
    # XLA does well on long arrays, and the kernel is slow to compile them.
    backend: Literal["auto", "native", "xla"] = eqx.field(default="xla", static=True, kw_only=True)
    _takes_empty_steps = True

    takes_implicit_steps: ClassVar[bool] = False
    takes_any_reading = True

    def __check_init__(self) -> None:
        if not (isinstance(self.edge_tolerance, numbers.Real) and self.edge_tolerance > 0):
            raise OptionError(f"edge_tolerance must be above 0, not {self.edge_tolerance!r}.")
        if not isinstance(self.solver, Rosenbrock):
            require_explicit(self)
        models = regimes_of(self.model).models
        for model in models:
            require_noise(model, self)
        size = len(models) * math.prod(self._lattice().shape)
        if size > limits.MAX_GRID_POINTS:
            raise LimitError(
                f"The grid has {size:,} points, and the limit is {limits.MAX_GRID_POINTS:,}."
            )

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates of the nodes, one vector per state."""
        return self._lattice().axes()

    def initial(self, t: Time, u: Input) -> Density:
        lattice, regimes = self._lattice(), regimes_of(self.model)
        priors = [model.initial_law() for model in regimes.models]
        shares = list(zip(regimes.probabilities, priors, strict=True))
        mass = jnp.stack([share * lattice.spread(prior) for share, prior in shares])
        outside = jnp.stack([share * lattice.outside(prior) for share, prior in shares]).sum()
        # A prior that misses the grid must be reported as that, and not as a division by zero.
        mass = jnp.where(mass.sum() > 0, mass, 1)
        zero = jnp.zeros_like(outside)
        return Density(mass / mass.sum(), outside, zero, zero)

    def vector_field(self, t: Time, belief: Density, u: Input) -> Density:
        zero = jnp.zeros_like(belief.escaped)
        return Density(self._flow(t, belief.mass, u), zero, zero, zero)

    def magnitude(self, belief: Density) -> Density:
        peak = jnp.broadcast_to(solver_slack(100) * belief.mass.max(), belief.mass.shape)
        one = jnp.ones_like(belief.escaped)
        return Density(peak, one, one, one)

    def propagate(self, belief: Density, step: Step) -> tuple[Density, Array]:
        moved, error = step.solve(self.vector_field, belief)
        kept = moved.mass.sum()
        mass = _without_tiny_masses(moved.mass)
        total = mass.sum()
        # Error control alone would let unstable ripples grow up to the tolerance, which is far
        # above the tails on which a surprising observation draws.
        overstep = step.length * self._stiffness(step.start, step.input(step.start))
        if isinstance(self.solver, Rosenbrock):
            overstep = jnp.zeros_like(overstep)
        escaped = belief.escaped + (belief.mass.sum() - kept)
        strain = belief.strain + (total - kept)
        watched = jax.lax.stop_gradient((escaped, strain, overstep))
        return Density(mass / total, *watched), jnp.maximum(error, watched[-1] ** 3)

    def update(
        self, t: Time, belief: Density, u: Input, observation: Observation
    ) -> tuple[Density, Array]:
        lattice = self._lattice()
        logs = jnp.stack(
            [
                lattice.evaluate(lambda x, model=model: log_weight(model, t, x, u, observation))
                for model in regimes_of(self.model).models
            ]
        )
        peak = jax.lax.stop_gradient(jnp.where(belief.mass > 0, logs, -jnp.inf).max())
        mass = belief.mass * jnp.exp(jnp.where(logs > peak, 0, logs - peak))
        total = mass.sum()
        mass = _without_tiny_masses(mass / total)
        before, after = jax.lax.stop_gradient((belief.mass.sum(axis=0), mass.sum(axis=0)))
        sharpening = jnp.log(jnp.sum(after * after) / jnp.sum(before * before))
        strain = jnp.where(overlap(after) > RESOLVED, 0, belief.strain + sharpening)
        return belief._replace(mass=mass, strain=strain), peak + jnp.log(total)

    def dosed(self, t: Time, belief: Density, u: Input, amounts: Array) -> Density:
        moved = jax.vmap(lambda mass: self._lattice().shifted(mass, amounts))(belief.mass)
        mass = _without_tiny_masses(moved)
        kept, total = jax.lax.stop_gradient((moved.sum(), mass.sum()))
        # A dose that misses the grid must be reported as that, and not as a division by zero.
        mass = jnp.where(total > 0, mass, 1)
        escaped, strain = belief.escaped + (1 - kept), belief.strain + (total - kept)
        return Density(mass / mass.sum(), escaped, strain, belief.overstep)

    def summarize(self, belief: Density) -> dict[str, Array]:
        lattice, mass = self._lattice(), belief.mass.sum(axis=0)
        mean, cov = lattice.moments(mass)
        summary = {"mean": mean, "cov": cov, "edge_mass": self._edge_mass(belief)}
        if self.keep_density:
            summary["density"] = mass / lattice.spacing.prod()
        if not isinstance(self.model, Model):
            summary["probabilities"] = belief.mass.reshape(len(belief.mass), -1).sum(axis=1)
        return summary

    def check(self, belief: Density) -> Int[Array, ""]:
        status = jnp.where(belief.strain > _MOST_STRAIN, Status.DEGENERATE, Status.OK)
        status = jnp.where(self._edge_mass(belief) > self.edge_tolerance, Status.LEFT_GRID, status)
        return jnp.where(belief.overstep > 1.001, Status.NOT_POSITIVE, status).astype(jnp.int32)

    def advice(self, status: Status) -> str:
        return {
            Status.LEFT_GRID: "Widen bounds=(low, high), and add points to keep the spacing.",
            Status.DEGENERATE: "The density is narrower than the grid's spacing. Add points, or "
            "narrow the bounds.",
            Status.NOT_POSITIVE: "dt is too long to be stable on this grid. Leave it out.",
            Status.NOT_FINITE: "The model must be finite, and its sensor noisy, at every node. "
            "Check the bounds.",
            Status.MAX_STEPS: "A finer grid needs shorter steps. Use fewer points, or raise "
            "max_steps.",
        }.get(status) or super().advice(status)

    def _edge_mass(self, belief: Density) -> Float[Array, ""]:
        rim = self._lattice().rim(belief.mass.sum(axis=0))
        return jnp.clip(rim + belief.escaped, 0, 1)

    def _coefficients(self, t: Time, u: Input) -> list[tuple[Array, Array]]:
        """The drift and the noise covariance at every node, for each mode."""
        lattice = self._lattice()

        def on_grid(model: Model) -> tuple[Array, Array]:
            drift = lattice.evaluate(lambda x: model.drift_at(t, x, u))
            return drift, lattice.evaluate(lambda x: square(model.diffusion_at(t, x, u)))

        return [on_grid(model) for model in regimes_of(self.model).models]

    def _flow(self, t: Time, mass: Array, u: Input) -> Array:
        lattice, rates = self._lattice(), regimes_of(self.model).rates
        flow = jnp.stack(
            [lattice.flow(mass[j], *c) for j, c in enumerate(self._coefficients(t, u))]
        )
        return flow if rates is None else flow + jnp.tensordot(rates.T, mass, 1)

    def _stiffness(self, t: Time, u: Input) -> Float[Array, ""]:
        lattice, rates = self._lattice(), regimes_of(self.model).rates
        each = jax.lax.stop_gradient(self._coefficients(t, u))
        stiffness = jnp.stack([lattice.stiffness(*pair) for pair in each]).max()
        return stiffness if rates is None else stiffness - jnp.diagonal(rates).min()

    def _lattice(self) -> Lattice:
        models = regimes_of(self.model).models
        n = models[0].state_size
        if n not in _DEFAULT_POINTS:
            raise ModelError(
                f"GridFilter takes one or two states, but the model has {n}. "
                "ParticleFilter takes any number."
            )
        bounds = _around(models) if self.bounds is None else self.bounds
        points = self.points or (_DEFAULT_POINTS[n],)
        for name, given in (("bounds", bounds), ("points", points)):
            if len(given) not in (1, n):
                raise OptionError(
                    f"{name} is given for {len(given)} states, but the model has {n}."
                )
        shape = points * (n // len(points))
        low, high = jnp.broadcast_to(bounds, (n, 2)).astype(float_dtype()).T
        return Lattice(low, (high - low) / (np.array(shape, low.dtype) - 1), shape)


def _around(models: Sequence[Model]) -> Float[Array, "n 2"]:
    try:
        priors = [model.initial_law() for model in models]
    except UnknownStart:
        raise OptionError(
            "The steady state depends on the time or the inputs, so the grid cannot be laid around "
            "it. Pass bounds=(low, high)."
        ) from None
    means, variances = jax.lax.stop_gradient(
        (jnp.stack([p.mean for p in priors]), jnp.stack([jnp.diagonal(p.cov) for p in priors]))
    )
    reach = _PRIOR_WIDTHS * jnp.sqrt(variances)
    if not is_traced(reach) and not (reach.max(axis=0) > 0).all():
        raise OptionError(
            "The prior has a variance of zero, which gives the grid no width. "
            "Pass bounds=(low, high)."
        )
    return jnp.stack([(means - reach).min(axis=0), (means + reach).max(axis=0)], axis=1)


def _without_tiny_masses(mass: Array) -> Array:
    """Drop negative masses, and those so small that products would be slow subnormal numbers."""
    return jnp.where(mass < math.sqrt(jnp.finfo(mass.dtype).tiny), 0, mass)
