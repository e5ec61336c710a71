"""The inputs that make an experiment most informative."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ...common.arrays import cast_floats, listing, real_array, replace_fields, to_device
from ...common.checks import integer_option
from ...common.compilation import model_jit
from ...common.progress import progress_bar
from ...common.status import Status
from ...data.records import Doses, Inputs
from ...driver.run import score
from ...errors import ModelError, OptionError
from ...filters.base import AbstractFilter
from ..problem.experiments import with_observed
from ..problem.parameter_vector import Matrix
from .fisher import Information, Plan, Schedule, make_plan

if TYPE_CHECKING:
    from tqdm import tqdm

Bounds = tuple[ArrayLike | Sequence[float], ArrayLike | Sequence[float]]
Levels = Float[np.ndarray, "knots q"]

_TOLERANCE = 1e-4
"""The search ends when an iteration improves the criterion by less than this share."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The result of `design_inputs`.

    Attributes:
        inputs: The best inputs found.
        information: What they will tell.
        initial: What the starting inputs would have told.
        converged: Whether the search reached a local optimum, and was not cut short.
        steps: How many iterations it took.
    """

    inputs: Inputs
    information: Information
    initial: Information
    converged: bool
    steps: int

    def __repr__(self) -> str:
        table = self.information.to_pandas().drop(columns=["stderr", "relative_stderr"])
        for name, found in (("start", self.initial), ("designed", self.information)):
            table[name] = [f"{share:.2%}" for share in found.relative_stderr.values()]
        ending = "converged" if self.converged else "stopped before converging,"
        return (
            f"The design {ending} after {self.steps} iterations. Relative standard errors:\n\n"
            + table.to_string(index_names=False, float_format=lambda value: f"{value:.5g}")
        )


def design_inputs(
    flt: AbstractFilter,
    t: Schedule,
    inputs: Inputs,
    bounds: Bounds,
    *,
    criterion: Literal["A", "D"] = "A",
    free: Sequence[str] | None = None,
    runs: int = 1,
    key: PRNGKeyArray | None = None,
    max_steps: int = 100,
    progress: bool | None = None,
    doses: Doses | None = None,
) -> Design:
    """Choose the levels of the inputs, within bounds, to determine the parameters best.

    For the information `F` about the parameters `θ`, criterion A minimises `Σ (F⁻¹)ᵢᵢ / θᵢ²`, and
    criterion D maximises `det F`.

    The search is local, from the given inputs, and for the filter's present parameters. Ctrl-C
    returns the best inputs so far.

    Args:
        flt: A Gaussian filter.
        t: The sampling times, or a record, as for `fisher_information`.
        inputs: Where to start. Their times are kept.
        bounds: `(lo, hi)`: numbers, a value for each input, or one for each entry of `inputs.u`.
            Equal bounds hold an entry.
        criterion: `"A"` minimises the sum of the squared relative standard errors. `"D"` minimises
            the volume of the confidence ellipsoid.
        free: As for `fisher_information`.
        runs: Likewise. The same random records serve throughout the search.
        key: Likewise.
        max_steps: The most iterations.
        progress: Whether to show a progress bar. By default a terminal gets one.
        doses: As for `fisher_information`. They are kept as they are.
    """
    from scipy.optimize import minimize

    if criterion not in ("A", "D"):
        raise OptionError(f'criterion must be "A" or "D", not {criterion!r}.')
    max_steps = integer_option("max_steps", max_steps)
    if not isinstance(inputs, Inputs):
        raise OptionError(f"inputs must be the bucy.Inputs(t, u) to start from, not {inputs!r}.")
    plan = make_plan(flt, t, inputs, free, runs, key, "design_inputs", doses)
    lo, hi = _checked_bounds(bounds, np.asarray(inputs.u))
    _refuse_undetermined(plan.information())

    search = _Search(plan, criterion, lo, hi)
    start = (np.asarray(inputs.u, float) - lo) / np.where(hi > lo, hi - lo, 1)
    converged = False
    with progress_bar("design", progress, " evaluations") as search.bar:
        try:
            found = minimize(
                search.evaluate,
                np.clip(start, 0, 1).ravel(),
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, 1)] * start.size,
                callback=search.count_step,
                options={"maxiter": max_steps, "ftol": 0, "gtol": 1e-7},
            )
            converged = (found.success or search.settled) and not search.failed
        except KeyboardInterrupt:
            pass
    # New records judge the design, so that it gets no credit for suiting those of the search.
    fresh = jax.random.fold_in(jax.random.key(0) if key is None else key, 1)
    judge = make_plan(flt, t, inputs, free, runs, fresh, "design_inputs", doses)
    designed = judge.with_inputs(search.best).information()
    return Design(search.best, designed, judge.information(), converged, search.steps)


class _Search:
    """The logarithm of the criterion, over levels scaled to [0, 1], and the best point seen."""

    bar: "tqdm"

    def __init__(self, plan: Plan, criterion: str, lo: Levels, hi: Levels):
        self._criterion, self._lo, self._hi = criterion, lo, hi
        self._plans, self._overruns = plan.with_method()[0], 0
        self.best = cast(Inputs, plan.record.inputs)
        self.steps, self.settled, self.failed = 0, False, False
        self._least, self._history = np.inf, []
        z = plan.space.start
        values = np.abs(plan.space.natural(z))
        self._z, self._to_relative = to_device(z), plan.space.slope(z) / np.where(values, values, 1)

    def evaluate(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        self.bar.update()
        span = self._hi - self._lo
        u = np.clip(self._lo + span * shares.reshape(span.shape), self._lo, self._hi)
        plan = self._plans[0].with_inputs(replace_fields(self.best, u=to_device(u)))
        matrix, failure = plan.attempt()
        if failure is not None and failure.status == Status.MAX_STEPS and len(self._plans) > 1:
            # One wild trial is stepped back from. A second means that stiffness blocks the way.
            self._overruns += 1
            if self._overruns > 1:
                del self._plans[0]
                return self.evaluate(shares)
        judged = None if failure is not None else self._judge(matrix)
        if judged is None:
            if not np.isfinite(self._least):
                raise ModelError("The starting inputs leave the parameters too ill-determined.")
            # L-BFGS-B backs away from a high cost, but gives up at an infinite one.
            return self._least + 10, np.zeros_like(shares)
        cost, directions = judged
        lengths = np.linalg.norm(directions, axis=1)
        axes, weights = to_device(directions / lengths[:, None]), to_device(lengths**2)
        gradient = -np.asarray(_gain(plan, self._z, axes, weights), float) * span
        if cost < self._least:
            self._least, self.best = cost, cast(Inputs, plan.record.inputs)
        self.failed = not np.isfinite(gradient).all()
        return cost, np.zeros_like(shares) if self.failed else gradient.ravel()

    def count_step(self, _: np.ndarray) -> None:
        self.steps += 1
        self._history.append(self._least)
        self.settled = self.steps > 3 and self._history[-4] - self._least < 3 * _TOLERANCE
        if self.settled:
            raise StopIteration

    def _judge(self, matrix: Matrix) -> tuple[float, Matrix] | None:
        """The cost, and rows `w` such that it falls as the sum of `w @ matrix @ w` rises."""
        try:
            root = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return None
        if self._criterion == "D":
            return 2 * np.log(np.diag(root)).mean(), root / np.sqrt(len(root))
        total = np.sum((root * self._to_relative) ** 2)
        return np.log(total), self._to_relative[:, None] * (root.T @ root) / np.sqrt(total)


@model_jit
def _gain(plan: Plan, z: Array, axes: Array, weights: Array) -> Float[Array, "knots q"]:
    """The gradient, in the levels, of a weighted sum of the information along some axes."""
    plan = cast_floats(plan)

    def total(u: Array, draws: Array) -> Array:
        record = plan.with_inputs(replace_fields(plan.record.inputs, u=u)).record
        along = lambda axis: score(
            plan.sensitivity_filter(axis, False, z), with_observed(record, draws)
        )[0]
        return weights @ jax.vmap(along)(axes)

    levels = plan.record.inputs.u  # type: ignore
    return jax.lax.map(lambda draws: jax.grad(total)(levels, draws), plan.draws).mean(axis=0)


def _checked_bounds(bounds: Bounds, u: np.ndarray) -> tuple[Levels, Levels]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise OptionError(f"bounds must be a pair (lo, hi), but it is {bounds!r}.")
    ends = [real_array(end, "A bound", OptionError) for end in bounds]
    if any(end.shape not in ((), u.shape[1:], u.shape) for end in ends):
        raise OptionError(
            f"Each bound must be a number or have shape {u.shape[1:]} or {u.shape}, but their "
            f"shapes are {ends[0].shape} and {ends[1].shape}."
        )
    lo, hi = (np.broadcast_to(end, u.shape) for end in ends)
    if not (np.isfinite(hi - lo) & (lo <= hi)).all():
        raise OptionError(f"bounds must be finite, with lo <= hi, but they are {bounds!r}.")
    outside = (u < lo.astype(u.dtype)) | (u > hi.astype(u.dtype))
    if outside.any():
        at = tuple(np.argwhere(outside)[0])
        raise OptionError(
            f"The starting inputs must be within the bounds, but row {at[0]}, column {at[1]} is "
            f"{u[at]:g}, outside [{lo[at]:g}, {hi[at]:g}]."
        )
    return lo, hi


def _refuse_undetermined(information: Information) -> None:
    loose = [label for label, error in information.stderr.items() if not np.isfinite(error)]
    if loose:
        raise ModelError(
            f"The starting inputs do not determine {listing(loose)}. Start from inputs that vary. "
            "If no inputs can help, leave a parameter out of free."
        )
