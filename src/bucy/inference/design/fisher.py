"""What an experiment will tell about the parameters, before it is done."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ...common.arrays import cast_floats, float_dtype, is_traced, replace_fields, to_device
from ...common.checks import integer_option
from ...common.compilation import model_jit
from ...common.random import generator
from ...common.status import Status
from ...data.records import (
    Doses,
    Experiment,
    Increments,
    Inputs,
    Record,
    Samples,
    checked_doses,
    checked_inputs,
    checked_times,
    count_inputs,
    observed,
)
from ...driver.choice import candidates, known_ode_filter
from ...driver.estimate import Estimate
from ...driver.run import drive, unless_failed
from ...errors import LimitError, ModelError, OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import GaussianFilter
from ...filters.gaussian.ode import ODEFilter
from ...limits import MAX_SENSITIVITIES
from ..problem.experiments import with_observed
from ..problem.methods import checked_gaussian
from ..problem.parameter_vector import Matrix, Space, Vector, choose_free
from .sensitivity import SensitivityFilter

if TYPE_CHECKING:
    import pandas

Schedule = ArrayLike | Sequence[float] | Record | Experiment
"""Sampling times, or a record whose times, gaps, inputs and doses are the plan."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Information:
    """The expected Fisher information of an experiment. That of several is their sum, with `+`.

    Attributes:
        labels: The name of each number.
        values: The values assumed for them.
        matrix: The information, on their natural scale.
    """

    labels: tuple[str, ...]
    values: Vector
    matrix: Matrix
    _eps: float

    @functools.cached_property
    def cov(self) -> Matrix:
        """The covariance that a fit will have. A number that is not determined has infinity."""
        scale = np.sqrt(np.diag(self.matrix))
        scale = np.where(scale > 0, scale, 1.0)
        sizes, axes = np.linalg.eigh(self.matrix / np.outer(scale, scale))
        firm = sizes > 10 * sizes.size * self._eps
        cov = (axes[:, firm] / sizes[firm]) @ axes[:, firm].T / np.outer(scale, scale)
        loose = np.flatnonzero(np.linalg.norm(axes[:, ~firm], axis=1) > self._eps ** (1 / 3))
        cov[loose, :] = cov[:, loose] = np.nan
        cov[loose, loose] = np.inf
        return cov

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.labels, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    @property
    def relative_stderr(self) -> dict[str, float]:
        """Each standard error over the size of its value."""
        with np.errstate(divide="ignore"):
            relative = np.sqrt(np.diag(self.cov)) / np.abs(self.values)
        return dict(zip(self.labels, relative.tolist(), strict=True))

    def __add__(self, other: "Information") -> "Information":
        if not isinstance(other, Information):
            return NotImplemented
        if self.labels != other.labels or not np.allclose(self.values, other.values, 1e-6, 0):
            raise OptionError("Only information about the same parameters and values can be added.")
        eps = max(self._eps, other._eps)
        return dataclasses.replace(self, matrix=self.matrix + other.matrix, _eps=eps)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each number: `value`, `stderr` and `relative_stderr`."""
        import pandas

        errors = {"stderr": self.stderr, "relative_stderr": self.relative_stderr}
        columns = {"value": self.values} | {k: list(v.values()) for k, v in errors.items()}
        return pandas.DataFrame(columns, index=pandas.Index(self.labels, name="parameter"))

    def __repr__(self) -> str:
        return self.to_pandas().to_string(formatters=_FORMATS, index_names=False)

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(formatters=_FORMATS, index_names=False)
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


_FORMATS: dict[str | int, Callable[[float], str]] = {
    "value": "{:.5g}".format,
    "stderr": "{:.3g}".format,
    "relative_stderr": lambda share: f"{share:.2%}" if np.isfinite(share) else "-",
}


def fisher_information(
    flt: AbstractFilter,
    t: Schedule,
    inputs: Inputs | None = None,
    *,
    free: Sequence[str] | None = None,
    runs: int = 4,
    key: PRNGKeyArray | None = None,
    doses: Doses | None = None,
) -> Information:
    """The expected Fisher information of a planned experiment, at the filter's parameters.

    Each observation, with the predicted mean `y` and covariance `S`, adds
    `∂ᵢyᵀ S⁻¹ ∂ⱼy + ½ tr(S⁻¹ ∂ᵢS S⁻¹ ∂ⱼS)` to entry `(i, j)`. The sum is averaged over records that
    the filter simulates from its own predictions. For an ODE, readings of any distribution add
    their own information.

    Args:
        flt: A Gaussian filter.
        t: The times at which every channel will be sampled. Or a record of either kind, or an
            `Experiment`, whose times, gaps and inputs are the plan. Its values are not used.
        inputs: The planned inputs. They replace a record's.
        free: The parameters that will be fitted. The default is all that are not `fixed`.
        runs: How many random records the expectation is taken over. With no noise in the state or
            the start, one is exact.
        key: Decides those records. The default is always the same.
        doses: The planned doses. They replace a record's.
    """
    return make_plan(flt, t, inputs, free, runs, key, "fisher_information", doses).information()


class Plan(NamedTuple):
    """An experiment to simulate. `draws` are its records of standard normal numbers."""

    flt: AbstractFilter
    space: Space
    record: Record
    draws: Float[Array, "runs rows m"]

    def with_inputs(self, inputs: Inputs) -> "Plan":
        return self._replace(record=replace_fields(self.record, inputs=inputs))

    def sensitivity_filter(self, direction: Array, keep_terms: bool, z: Array) -> SensitivityFilter:
        # The parameters are traced here, so a noise level that happens to be zero makes no ODE.
        host = cast(GaussianFilter, known_ode_filter(self.flt, count_inputs(self.record.inputs)))
        return SensitivityFilter.on(
            host, space=self.space, z=z, direction=direction, keep_terms=keep_terms
        )

    def attempt(self) -> tuple[Matrix, Estimate | None]:
        """The information about `z`, and the first run that failed, if one did."""
        matrix, runs = _simulate(self, to_device(self.space.start))
        failed = np.argwhere(np.asarray(runs.status) != 0)
        first = jax.tree.map(lambda x: x[tuple(failed[0])], runs) if failed.size else None
        return np.asarray(matrix, float), first

    def with_method(self) -> tuple[list["Plan"], Matrix, Estimate | None]:
        """As `attempt`, by the first of the filter's candidate methods that serves.

        The plans are the one with that method, and then those with the methods not yet tried.
        """
        plans: list[Plan] = [self._replace(flt=flt) for flt in candidates(self.flt)]
        while True:
            matrix, failure = plans[0].attempt()
            if len(plans) == 1 or failure is None or failure.status != Status.MAX_STEPS:
                return plans, matrix, failure
            del plans[0]

    def information(self) -> Information:
        plans, matrix, failure = self.with_method()
        if failure is not None and failure.status == Status.IMPOSSIBLE:
            raise ModelError(
                f"At t = {failure.failed_between[1]:.9g} a reading depends on the parameters and "
                "has no noise, so its information is infinite. Give the sensor some noise."
            )
        if failure is not None:
            unless_failed(plans[0].flt, failure, None)
        z, eps = self.space.start, float(np.finfo(float_dtype()).eps)
        slope = self.space.slope(z)
        matrix = matrix / np.outer(slope, slope)
        return Information(tuple(self.space.labels), self.space.natural(z), matrix, eps)


def make_plan(
    flt: AbstractFilter,
    t: Schedule,
    inputs: Inputs | None,
    free: Sequence[str] | None,
    runs: int,
    key: PRNGKeyArray | None,
    caller: str,
    doses: Doses | None = None,
) -> Plan:
    runs = integer_option("runs", runs)
    if is_traced((flt, t, inputs, doses)):
        raise OptionError(f"{caller} needs values, so call it outside jax.jit, vmap and grad.")
    if isinstance(t, Experiment):
        flt, t = flt.with_params(t.params) if isinstance(flt, AbstractFilter) else flt, t.data
    if isinstance(t, Record):
        record, is_record = t, True
    else:
        times = checked_times(t, caller)
        record, is_record = Samples(times, np.zeros(times.size)), False
    if checked_inputs(inputs) is not None:
        record = replace_fields(record, inputs=inputs)
    if checked_doses(doses) is not None:
        record = replace_fields(record, doses=doses)
    if isinstance(record, Samples):
        if record.censored is not None and np.asarray(record.censored).any():
            raise OptionError(
                f"{caller} cannot honour censored=, since a plan does not know which of its "
                "readings will be censored. Leave out the times at which that is likely."
            )
        # Only which values are there matters, and a value of one suits every distribution.
        rows = np.where(np.isnan(np.asarray(record.y)), np.nan, 1)
        record = replace_fields(record, y=to_device(rows), censored=None)
    flt, record = checked_gaussian(flt, record, caller)
    is_ode = isinstance(known_ode_filter(flt, count_inputs(record.inputs)), ODEFilter)
    if not (flt.model.has_normal_readings or is_ode):
        raise OptionError(
            f"{caller} takes a distribution that is not normal only for a model with no diffusion "
            'and a known start. For another, plan with model.replace(distribution="normal") and a '
            "noise of the same size, or fit simulated records with fit_each."
        )
    names = choose_free(flt.model, free)
    if not names:
        raise ModelError("The model has no free parameters to learn about.")
    space = Space.of(flt.model.parameters, names)
    rows = np.asarray(observed(record))
    m = flt.model.sizes(count_inputs(record.inputs))[1]
    shape = rows.shape if is_record else (len(rows), m)
    size = len(rows) * m * max(runs, space.size * (m + 3) // 2)
    if size > MAX_SENSITIVITIES:
        raise LimitError(
            f"This plan needs {size:,} numbers in memory, and the limit is {MAX_SENSITIVITIES:,}. "
            "Use fewer times, runs or free parameters."
        )
    source = np.random.default_rng(0) if key is None else generator(key)
    draws = np.where(np.isnan(rows), np.nan, source.standard_normal((runs, *shape)))
    if isinstance(record, Increments):
        # The driver divides an increment by its length.
        draws = draws * np.diff(np.asarray(record.t))[:, None]
    return Plan(flt, space, record, to_device(draws))


@model_jit
def _simulate(plan: Plan, z: Array) -> tuple[Array, Estimate]:
    plan = cast_floats(plan)

    def one_run(draws: Array) -> tuple[Array, Estimate]:
        record = with_observed(plan.record, draws)
        along = lambda axis: drive(plan.sensitivity_filter(axis, True, z), record, throw=False)[0]
        runs = jax.vmap(along)(jnp.eye(z.size, dtype=z.dtype))
        # A row with nothing to see still reports the terms of the row before.
        fresh = ~jnp.isnan(draws).all(axis=1, keepdims=True)
        terms = jnp.where(fresh, runs.terms[:, -len(draws) :], 0).reshape(z.size, -1)
        return terms @ terms.T, replace_fields(runs, t=None, mean=None, cov=None, extras={})

    matrices, runs = jax.lax.map(one_run, plan.draws)
    return matrices.mean(axis=0), runs
