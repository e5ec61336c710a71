"""`smooth` and `forecast`, from a filter or from a fit."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import replace_fields, to_device
from ...common.types import Values
from ...data.records import Doses, Experiment, Inputs, Record
from ...driver.estimate import Estimate
from ...errors import DataError, OptionError
from ...estimation import forecasting, smoothing
from ...filters.base import AbstractFilter
from ...models.base import names_or_default
from ..result import FitResult
from .band import Band, share_of
from .delta import spread_of
from .grid import Rows, checked_grid, with_times
from .subject import Source, Subject, subjects_of

Run = Callable[[AbstractFilter, bool | None], Estimate]
"""A function of a filter and of `throw`."""


class FittedEstimate(Estimate):
    """An estimate whose `cov` includes the uncertainty of the fitted parameters."""

    band: Band = eqx.field(static=True, default=Band())
    share: Float[Array, "times n"] | None = None
    """How much of each variance is in proportion to fitted noise levels."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the band is not to be trusted, and why."""
        return self.band.notes

    def confidence(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "times n"], Float[Array, "times n"]]:
        """The lower and upper ends of a band that holds the state at each time."""
        reach = self.band.reach(level, np.asarray(self.share)) * self.std
        return self.mean - reach, self.mean + reach


def smooth(
    source: Source | None = None,
    data: Record | Experiment | None = None,
    t: Values | None = None,
    *,
    throw: bool | None = None,
    iterations: int = 0,
    flt: Source | None = None,
) -> Estimate:
    """The state's law at each time, given all of the record's observations.

    It is exact for a linear model. For another, it uses the filter's own linearisations. From a
    fit, `cov` includes the uncertainty of the parameters, and the estimate also has
    `confidence(level)` and `notes`, as a `Prediction` does.

    Args:
        source: A Gaussian filter, `WonhamFilter`, any filter with a method
            `smoothed(data, throw=...)`, or a fit of one of those.
        data: A record or an `Experiment`.
        t: The times, in any order, within the record or after it. The default is the record's.
        throw: Whether a failed run raises, or only sets `status`. The default is the filter's.
        iterations: The most further passes, each linearised about the last smoothed law. The
            estimate's `converged` then says at which times they have settled.
        flt: Another name for `source`.
    """
    source = _either(source, flt)
    if t is None and not isinstance(source, FitResult | None):
        return smoothing.smooth(source, data, throw=throw, iterations=iterations)  # type: ignore
    subject = _subject(source, data)
    return with_uncertainty(subject, run_at(subject, t, True, iterations), throw)


def forecast(
    source: Source | None = None,
    data: Record | Experiment | None = None,
    t: Values | None = None,
    inputs: Inputs | None = None,
    *,
    throw: bool | None = None,
    doses: Doses | None = None,
    flt: Source | None = None,
) -> Estimate:
    """Filter the record, and carry the belief on to the times `t`, with no more observations.

    From a fit, `cov` includes the uncertainty of the parameters, as for `smooth`.

    Args:
        source: Any filter, or a fit.
        data: A record or an `Experiment`.
        t: One time or several, none before the record's last.
        inputs: The future inputs. The input at the record's end leads up to their first row.
            By default the record's own inputs go on.
        throw: Whether a failed run raises, or only sets `status`. The default is the filter's.
        doses: Future doses, besides any that the record has after its end.
        flt: Another name for `source`.
    """
    if t is None:
        raise OptionError("forecast needs the times t.")
    subject = _subject(_either(source, flt), data)

    def run(flt: AbstractFilter, throw: bool | None) -> Estimate:
        return forecasting.forecast(flt, subject.record, t, inputs, throw=throw, doses=doses)

    return with_uncertainty(subject, run, throw)


def run_at(subject: Subject, t: Values | None, smoothed: bool, iterations: int = 0) -> Run:
    """What estimates the state at the times `t`, from all of the record or from its past."""
    record, rows = subject.record, None
    if t is not None:
        record, rows = with_times(record, checked_grid(t, subject.filter.model, record))

    def run(flt: AbstractFilter, throw: bool | None) -> Estimate:
        if smoothed:
            found = smoothing.smooth(flt, record, throw=throw, iterations=iterations)
        else:
            found = flt(record, throw=throw)
        return found if rows is None else _picked(found, rows)

    return run


@jax.jit
def _picked(estimate: Estimate, rows: Rows) -> Estimate:
    timed = {name: getattr(estimate, name) for name in ("t", "mean", "cov", "extras")}
    pick = lambda array: array[rows] if array.shape[:1] == estimate.t.shape else array
    return replace_fields(estimate, **jax.tree.map(pick, timed))


def _either(source: Source | None, flt: Source | None) -> Source | None:
    if source is not None and flt is not None:
        raise OptionError("flt is another name for source. Give one of them.")
    return flt if source is None else source


def _subject(source: Source | None, data: Record | Experiment | None) -> Subject:
    if isinstance(data, list | tuple):
        raise DataError("Pass one record or Experiment at a time, and not a list.")
    return subjects_of(source, data)[0]


def with_uncertainty(subject: Subject, run: Run, throw: bool | None) -> Estimate:
    """The estimate of a run, with what the uncertainty of the fit adds, if there is a fit."""
    estimate = run(subject.filter, throw)
    if subject.fit is None:
        return estimate

    def moments(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        variances = np.diagonal(np.asarray(estimate.cov), axis1=1, axis2=2)
        return np.asarray(estimate.mean), np.sqrt(variances.clip(0))

    names = names_or_default(estimate.states, "x", estimate.mean.shape[1])
    moved = lambda flt: moments(run(flt, False))
    mean, std = moments(estimate)
    spread = spread_of(subject, moved, (mean, std), names, estimate.mean)
    root, is_unbounded, band, levels = spread
    fitted = spread.variance + levels.part_of(std**2, lambda flt: moved(flt)[1] ** 2)
    share = to_device(share_of(fitted, spread.variance + std**2))
    cov = np.asarray(estimate.cov) + root @ root.swapaxes(1, 2)
    cov[is_unbounded[:, :, None] | is_unbounded[:, None, :]] = np.nan
    times, states = np.nonzero(is_unbounded)
    cov[times, states, states] = np.inf
    fields = {field.name: vars(estimate)[field.name] for field in dataclasses.fields(Estimate)}
    fields["cov"] = to_device(cov)
    return FittedEstimate(**fields, band=band, share=share)
