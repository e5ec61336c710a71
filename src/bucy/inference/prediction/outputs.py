"""`predict`: the fitted curves of the outputs, with their bands."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ...common.arrays import cast_floats, is_traced, listing, replace_fields, safe_root, to_device
from ...common.compilation import model_jit
from ...common.display import Displayed, View, view_of
from ...common.types import Input, Time, Values
from ...data.records import Experiment, Inputs, Record, Samples
from ...data.timeline import input_at
from ...driver.estimate import Estimate
from ...errors import OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.augmented import is_plain_gaussian
from ...filters.gaussian.kalman import GaussianFilter
from ...models.base import AbstractModel, names_or_default
from ...models.gaussian import gaussian_like
from ...models.model import Model
from ...models.switching.base import AbstractSwitchingModel
from ...models.switching.chain import MarkovChain
from ...moments.predictive import reading_quantile
from ...moments.rule import TangentRule
from ..problem.experiments import Data, blaming
from .band import Band, share_of
from .delta import spread_of
from .grid import checked_grid
from .states import run_at
from .subject import Source, Subject, subjects_of

if TYPE_CHECKING:
    import pandas

Outputs = Float[Array, "times m"]
Moments = tuple[Array, Array, Array]
"""The mean and the standard deviation of each noise-free output, and the square of its noise."""


class Prediction(Displayed, eqx.Module):
    """The outputs at some times, with their uncertainty. Every array has a row for each time.

    Attributes:
        t: The times.
        mean: The noise-free outputs, with the shape (times, outputs).
        std: Their standard deviations. One is infinite where the data set no limit on the output.
        outputs: The names of the outputs.
    """

    t: Float[Array, " times"]
    mean: Outputs
    std: Outputs
    outputs: tuple[str, ...] = eqx.field(static=True)
    band: Band = eqx.field(static=True)
    _noise: Outputs
    """The square of a new reading's noise."""
    _model: AbstractModel
    _shares: Float[Array, "2 times m"] | None
    """How much of the variance of an output, and of a reading, follows fitted noise levels."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the bands are not to be trusted, and why."""
        return self.band.notes

    def confidence(self, level: float = 0.95) -> tuple[Outputs, Outputs]:
        """The lower and upper ends of a band that holds the noise-free output at each time."""
        reach = self._reach(level, 0) * self.std
        return self.mean - reach, self.mean + reach

    def prediction(self, level: float = 0.95) -> tuple[Outputs, Outputs]:
        """The lower and upper ends of a band that holds a new reading at each time."""
        reach = self._reach(level, 1)
        if isinstance(self._model, Model) and not self._model.has_normal_readings:
            return _quantiles(self._model, to_device(reach), self.mean, self.std, self._noise)
        reach = reach * jnp.sqrt(self.std**2 + self._noise)
        return self.mean - reach, self.mean + reach

    def _reach(self, level: float, kind: int) -> np.ndarray | float:
        return self.band.reach(
            level, 1.0 if self._shares is None else np.asarray(self._shares)[kind]
        )

    def to_pandas(self, level: float = 0.95) -> "pandas.DataFrame":
        """A row for each time: `t`, and for each output its mean, its `_std` and its two bands.

        The confidence band is `_lower` to `_upper`, and that of a new reading is `_new_lower` to
        `_new_upper`.
        """
        import pandas

        if self.mean.ndim != 2:
            raise OptionError(
                f"This prediction is a batch, with a mean of shape {self.mean.shape}. Pick one run "
                "first: jax.tree.map(lambda array: array[0], prediction)."
            )
        parts = np.stack([self.mean, self.std, *self.confidence(level), *self.prediction(level)], 2)
        suffixes = ("", "_std", "_lower", "_upper", "_new_lower", "_new_upper")
        labels = ["t", *(name + suffix for name in self.outputs for suffix in suffixes)]
        table = np.column_stack([self.t, parts.reshape(len(parts), -1)])
        return pandas.DataFrame(table, columns=pandas.Index(labels))


@view_of.register
def _view(prediction: Prediction) -> View:
    times = f"{prediction.mean.shape[-2]:,} times"
    if not is_traced(prediction.t):
        times += f" from {np.min(prediction.t):g} to {np.max(prediction.t):g}"
    summary = f"Prediction of {listing(prediction.outputs)} at {times}, {prediction.band.meaning}."
    return View([summary], notes=prediction.notes)


@overload
def predict(source: Source, data: Record | Experiment, t: Values | None = None) -> Prediction: ...
@overload
def predict(
    source: Source, data: Sequence[Record | Experiment], t: Values | None = None
) -> list[Prediction]: ...
def predict(source: Source, data: Data, t: Values | None = None) -> Prediction | list[Prediction]:
    """The outputs, given all of the record, at its times or at `t`.

    From a fit, the bands include the uncertainty of the parameters, by the delta method. Where an
    output changes with something that the data do not determine, its band is infinite. That, and
    any other reason to doubt a band, gives a warning and stands in `notes`.

    Args:
        source: A filter or a fit. A filter that has no smoother predicts only from the record's
            last time on.
        data: A record or an `Experiment`. A list of them gives a list of predictions.
        t: The times, in any order, within the record or after it. The default is the record's.
    """
    subjects, found = subjects_of(source, data), []
    for index, subject in enumerate(subjects):
        with blaming([each.name for each in subjects], index):
            found.append(predicted(subject, t, smoothed=_needs_smoother(subject, t)))
    return found if isinstance(data, list | tuple) else found[0]


def has_smoother(flt: AbstractFilter) -> bool:
    return is_plain_gaussian(flt) or hasattr(flt, "smoothed")


def predicted(subject: Subject, t: Values | None, smoothed: bool) -> Prediction:
    """The outputs, given all of the record or given its past."""
    flt, record, run = subject.filter, subject.record, run_at(subject, t, smoothed)
    estimate = run(flt, None)
    mean, std, own_noise = _sensed(flt, estimate, record.inputs)
    noise = _of_new_reading(own_noise, record, estimate.t)
    names = names_or_default(flt.model.outputs, "y", mean.shape[1])
    if subject.fit is None:
        return Prediction(estimate.t, mean, std, names, Band(), noise, flt.model, None)

    def moved(flt: AbstractFilter) -> Moments:
        return _sensed(flt, run(flt, False), record.inputs)

    def variances(moments: Moments) -> np.ndarray:
        reading = _of_new_reading(moments[2], record, estimate.t)
        return np.stack([np.asarray(moments[1]) ** 2, np.asarray(reading)])

    spread = spread_of(subject, lambda flt: moved(flt)[:2], (mean, std), names, estimate.mean)
    known = variances((mean, std, own_noise))
    fitted = spread.levels.part_of(known, lambda flt: variances(moved(flt)))
    # The first row is then for an output, and the second for a reading.
    fitted, total = (spread.variance + each.cumsum(axis=0) for each in (fitted, known))
    std = to_device(np.where(spread.is_unbounded, np.inf, np.sqrt(total[0])))
    shares = to_device(share_of(fitted, total))
    return Prediction(estimate.t, mean, std, names, spread.band, noise, flt.model, shares)


def _needs_smoother(subject: Subject, t: Values | None) -> bool:
    flt, record = subject.filter, subject.record
    if has_smoother(flt):
        return True
    times = record.t if t is None else checked_grid(t, flt.model, record)
    if is_traced((times, record.t)) or times.min() < record.t[-1]:
        raise OptionError(
            f"There is no smoother for a {type(flt).__name__}, so it predicts only from the "
            "record's last time on. Pass such times as t, or use a Gaussian filter, such as "
            "ExtendedFilter."
        )
    return False


def _sensed(flt: AbstractFilter, estimate: Estimate, inputs: Inputs | None) -> Moments:
    # The name of the solver is static, and would cause a second compile.
    return _through_sensor(flt, replace_fields(estimate, steps=None), inputs)


@model_jit
def _through_sensor(flt: AbstractFilter, estimate: Estimate, inputs: Inputs | None) -> Moments:
    flt, inputs = cast_floats((flt, inputs))

    def at(t: Time, u: Input, mean: Array, cov: Array, shares: Array | None) -> tuple[Array, ...]:
        model = flt.model
        if isinstance(flt, GaussianFilter):
            law = gaussian_like(mean, cov)
            (value, slope), residual = flt.linear_sensor(t, law, u)
            variance = _along(slope, cov) + (0 if residual is None else jnp.diagonal(residual))
            return value, variance, _diagonal(flt.sensor_noise(t, law, u))
        if isinstance(model, Model):
            return _by_tangent(model, t, u, mean, cov)
        if not isinstance(model, AbstractSwitchingModel) or shares is None:
            raise OptionError(f"A {type(flt).__name__} does not report what predict needs.")
        modes = [model.mode(name) for name in model.modes]
        is_chain = isinstance(model, MarkovChain)
        laws = [(each.initial_law().mean, 0 * cov) if is_chain else (mean, cov) for each in modes]
        parts = [_by_tangent(each, t, u, *law) for each, law in zip(modes, laws, strict=True)]
        values, variances, noises = map(jnp.stack, zip(*parts, strict=True))
        value = shares @ values
        return value, shares @ (variances + (values - value) ** 2), shares @ noises

    t, shares = estimate.t, estimate.extras.get("probabilities")
    mean, variance, noise = jax.vmap(at)(
        t, input_at(inputs, t), estimate.mean, estimate.cov, shares
    )
    return mean, safe_root(variance), noise


def _by_tangent(model: Model, t: Time, u: Input, mean: Array, cov: Array) -> tuple[Array, ...]:
    """The mean and the variance of each output, and the square of its noise."""
    rule = TangentRule()
    value, slope = rule.linearize(lambda x: model.sensor_at(t, x, u), mean, cov)
    noise = rule.expect_square(lambda x: model.noise_at(t, x, u), mean, cov)
    return value, _along(slope, cov), _diagonal(noise)


def _along(slope: Float[Array, "m n"], cov: Float[Array, "n n"]) -> Float[Array, " m"]:
    return jnp.sum((slope @ cov) * slope, axis=1)


def _diagonal(cov: Array) -> Array:
    return cov if cov.ndim == 1 else jnp.diagonal(cov)


@jax.jit
def _of_new_reading(noise: Outputs, record: Record, t: Float[Array, " times"]) -> Outputs:
    """A new reading is like the record's own about that time, in its `sd` or in its length."""
    if not isinstance(record, Samples):
        ending = jnp.searchsorted(record.t, t).clip(1, record.t.size - 1)
        return noise / jnp.diff(record.t)[ending - 1, None]
    if record.sd is None:
        return noise

    def between(sd: Array, y: Array) -> Array:
        # A missing value has no deviation, so it is moved out of the way, behind the last.
        order = jnp.argsort(jnp.isnan(y), stable=True)
        kept = order[jnp.minimum(jnp.arange(y.size), jnp.sum(~jnp.isnan(y)) - 1)]
        return jnp.interp(t, record.t[kept], sd[kept])

    sd = jax.vmap(between, 1, 1)(record.sd, record.y)
    # Readings of one time may differ in their deviations.
    if t.shape == record.t.shape:
        sd = jnp.where((t == record.t)[:, None] & ~jnp.isnan(record.y), record.sd, sd)
    return noise + sd**2


@model_jit
def _quantiles(
    model: Model, reach: Array, mean: Outputs, std: Outputs, noise: Outputs
) -> tuple[Outputs, Outputs]:
    """The quantiles that lie as far out as `reach` deviations of a normal law do."""
    is_unbounded = jnp.isinf(std)
    variance = jnp.where(is_unbounded, 0, std) ** 2
    at = jnp.vectorize(functools.partial(reading_quantile, model), signature="(m),(m),(m),(m)->(m)")
    tail = jnp.broadcast_to(jnp.maximum(ndtr(-reach), 1e-6), mean.shape)
    lower, upper = at(jnp.stack([tail, 1 - tail]), mean, variance, noise)
    return jnp.where(is_unbounded, -jnp.inf, lower), jnp.where(is_unbounded, jnp.inf, upper)
