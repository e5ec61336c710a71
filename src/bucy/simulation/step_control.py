"""Where a simulation's error-controlled steps end, and where its noise is applied.

Times count from the start of the interval between two stops. A step is judged before any of its
noise is drawn.
"""

import dataclasses
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..common.arrays import select
from ..common.status import Status, first_failure, status_if
from ..common.types import Flag, Scalar, Time
from ..engine.tracing.dependence import depends_on
from ..solvers.controllers import Verdict, least_length, next_length
from ..solvers.diffrax_step import Solved, error_order
from ..solvers.rosenbrock import Rosenbrock
from .noise_step_control import (
    Cell,
    Diffusion,
    Drift,
    diffusion_excess,
    drift_excess,
    row_variances,
    stiff_excess,
)
from .sde import Joint

SLACK = 1e-3
"""A step may be this much too long, so that rounding never decides how many there are."""
_CELL_GROWTH, _STEPS_PER_CELL = 2.5, 200


class Settings(eqx.Module):
    dt: Time | None
    rtol: Scalar
    atol: Scalar
    max_dt: Time | None
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class Progress(NamedTuple):
    """How far a path has come in an interval, and the lengths to try next."""

    now: Time
    middle: Time
    covered: Time
    """With `middle`, those of the latest cell. Its noise is applied when `now` reaches `middle`."""
    target: Time
    """The end of a step that is being taken again in parts, for the sake of a derivative."""
    width: Time
    """The length of the latest cell."""
    step: Time
    cell: Time
    substep: Time
    peak: Joint
    cells: UInt32[Array, ""]
    """The cells of this interval whose noise has been applied."""

    @classmethod
    def first(cls, z: Joint, settings: Settings) -> "Progress":
        zero = jnp.zeros((), z.dtype)
        longest = zero + jnp.inf if settings.dt is None else settings.dt
        return cls(
            zero, zero, zero, zero, zero, longest, longest, longest, jnp.abs(z), jnp.uint32(0)
        )

    def restarted(self) -> "Progress":
        names = ("now", "middle", "covered", "target", "cells")
        return self._replace(**{name: jnp.zeros_like(getattr(self, name)) for name in names})


class Proposal(NamedTuple):
    """The next step, and the cell that is in force if the step is accepted."""

    end: Time
    middle: Time
    covered: Time
    width: Time
    opens: Flag
    """Whether the cell is new, and so is still to be judged."""
    applies_noise: Flag


@dataclasses.dataclass(frozen=True)
class Controller:
    """Chooses the steps of the drift, and the cells of the noise."""

    settings: Settings
    has_cells: bool
    is_noisy: bool
    """False where the noise is known to be zero, and so sets no limit on a cell."""

    @property
    def _has_long_cells(self) -> bool:
        """Whether a cell may span many steps, as a stiff drift needs."""
        return isinstance(self.settings.solver, Rosenbrock)

    def propose(self, progress: Progress, horizon: Time) -> Proposal:
        now, left, step, longest = progress.now, progress.covered, progress.step, progress.cell
        if self.settings.max_dt is not None:
            step, longest = (jnp.minimum(each, self.settings.max_dt) for each in (step, longest))
        cell, opens = (progress.middle, left, progress.width), jnp.array(False)
        if not self.has_cells:
            end = stride(now, horizon, step)
        else:
            longest = longest if self._has_long_cells else jnp.minimum(longest, step)
            right = stride(left, horizon, longest)
            middle = (left + right) / 2
            # The drift passes the start of a cell only in the step that opens it, so that a cell
            # which proves too long can still be shortened.
            opens = (right > left) & (now >= progress.target)
            opens &= now >= left if self._has_long_cells else middle - now <= step * (1 + SLACK)
            cell = select(opens, (middle, right, right - left), cell)
            end = stride(now, jnp.where(opens | (now < cell[0]), cell[0], left), step)
            if not self._has_long_cells:
                end = jnp.where(opens, middle, end)
        end = jnp.where(now < progress.target, stride(now, progress.target, progress.substep), end)
        applies_noise = (opens | (now < cell[0])) & (end >= cell[0])
        return Proposal(end, *cell, opens, applies_noise)

    def judge(
        self,
        progress: Progress,
        proposal: Proposal,
        before: Joint,
        solved: Solved,
        derivative_ratio: Scalar,
        equation: tuple[Drift, Diffusion],
        ends: tuple[Time, Time],
    ) -> Verdict:
        """Whether the step stands, and the lengths to try next.

        The error of a derivative never changes a cell, since that would draw another path. A step
        that suits the state but not its derivative is taken again in parts.

        Args:
            derivative_ratio: The error of a derivative, as a multiple of its tolerance.
            ends: The time at which the steps must next stop, and the end of the interval.
        """
        before, (after, error, converged) = jax.lax.stop_gradient((before, solved))
        assert error is not None
        (horizon, span), length = ends, proposal.end - progress.now
        allowed = self._allowed_error(progress, before, after, span / length)
        excess = jnp.zeros_like(span)
        if self.is_noisy:
            variances = row_variances(equation[1](proposal.end, after))
            excess = self._short_excess(proposal, after, variances, equation, span)
            if self._has_long_cells:
                cell = Cell(proposal.width, span)
                long = self._long_excess(progress, before, allowed, equation, cell, horizon)
                short = jnp.where(proposal.applies_noise, excess, proposal.width / (2 * length))
                excess = jnp.fmin(short, long)
            allowed += jnp.fmax(1e-4 * jnp.sqrt(variances * length), 0)
        finite = jnp.isfinite(after).all()
        ratio = jnp.max(abs(error) / allowed)
        ratio = jnp.where(finite & converged & ~jnp.isnan(ratio), ratio, jnp.inf)
        both, in_parts = jnp.maximum(ratio, derivative_ratio), progress.now < progress.target

        step = jnp.where(in_parts, progress.step, self._next_length(ratio, length, progress.step))
        substep = self._next_length(both, length, jnp.where(in_parts, progress.substep, 0))
        judged = (ratio <= 1) & proposal.opens
        # Towards a stop, each long cell must be a fifth shorter than the one before.
        safety = 0.8 if self._has_long_cells else 0.9
        cell = jnp.where(judged, proposal.width * jnp.maximum(safety / excess, 0.1), progress.cell)
        suits_state = (ratio <= 1) & ~(judged & (excess > 1 + SLACK))
        accept = suits_state & (both <= 1)

        least = least_length(progress.now, span)
        stalled = (step < least) | (in_parts & (substep < least)) | (~suits_state & (cell < least))
        status = first_failure(
            status_if(stalled & ~finite, Status.NOT_FINITE),
            status_if(stalled, Status.STEP_TOO_SMALL),
        )
        progress = progress._replace(step=step, cell=cell, substep=substep)
        planned = progress._replace(
            middle=proposal.middle,
            covered=proposal.covered,
            width=proposal.width,
            target=jnp.maximum(progress.target, proposal.end),
        )
        moved = planned._replace(now=proposal.end, cells=progress.cells + proposal.applies_noise)
        return Verdict(
            select(accept, moved, select(suits_state, planned, progress)), accept, status
        )

    def _allowed_error(
        self, progress: Progress, before: Joint, after: Joint, steps: Scalar
    ) -> Joint:
        """`steps` is the number of steps of this length in the interval."""
        rtol, info = self.settings.rtol, jnp.finfo(before.dtype)
        # What grows from nothing has no size yet, so judge it by what it will reach at this rate.
        size = jnp.where(before == 0, abs(after) * steps, abs(before))
        size = jnp.fmax(size, jnp.maximum(abs(after), rtol * progress.peak))
        return rtol * size + (self.settings.atol + info.tiny / info.eps)

    def _next_length(self, ratio: Scalar, length: Time, planned: Time) -> Time:
        return next_length(length, _root(ratio, error_order(self.settings.solver)), planned)

    def _short_excess(
        self,
        proposal: Proposal,
        z: Joint,
        variances: Joint,
        equation: tuple[Drift, Diffusion],
        span: Time,
    ) -> Scalar:
        (drift, factor), t, cell = equation, proposal.end, Cell(proposal.width, span)
        excess = drift_excess(lambda z: drift(t, z), z, variances, cell)
        if depends_on(factor, t, z):
            return jnp.maximum(excess, diffusion_excess(factor, t, z, drift(t, z), cell))
        return excess

    def _long_excess(
        self,
        progress: Progress,
        z: Joint,
        negligible: Joint,
        equation: tuple[Drift, Diffusion],
        cell: Cell,
        horizon: Time,
    ) -> Scalar:
        now = progress.now
        # Signs that change from cell to cell, so that no direction is missed for long.
        count = jax.eval_shape(equation[1], now, z).shape[-1]
        frequencies = np.random.default_rng(0).uniform(size=count).astype(z.dtype)
        phases = (progress.cells + 1).astype(z.dtype) * frequencies
        signs = jnp.where(phases - jnp.floor(phases) < 0.5, 1, -1).astype(z.dtype)
        excess = stiff_excess(*equation, now, z, signs, negligible, cell, horizon - now)
        longest = jnp.minimum(_CELL_GROWTH * progress.width, _STEPS_PER_CELL * progress.step)
        return jnp.maximum(excess, cell.length / longest)


def stride(start: Time, end: Time, longest: Time) -> Time:
    """The end of the first of the fewest equal steps from `start` to `end`."""
    count = jnp.ceil((end - start) / longest - SLACK)
    return jnp.where(count > 1, start + (end - start) / count, end)


def _root(ratio: Scalar, order: float) -> Scalar:
    """A root of at least this order. Square roots cost far less than a power."""
    return ratio if order <= 1 else _root(jnp.sqrt(ratio), order / 2)
