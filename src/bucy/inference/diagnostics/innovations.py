"""Whether a model fits: its standardised innovations, and tests of them."""

import dataclasses
import html
import textwrap
from numbers import Real
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import cast_floats, is_traced, listing
from ...common.checks import integer_option
from ...common.compilation import model_jit
from ...common.types import Input, Time
from ...data.records import Experiment, Record, count_inputs, observed
from ...driver.choice import by_kind_of_model, first_that_serves
from ...driver.estimate import Estimate
from ...driver.observation import Observation, is_normal, readings_of
from ...driver.run import check_channels, estimate_unchecked, unless_failed
from ...errors import DataError, OptionError
from ...filters.base import AbstractFilter
from ...filters.gaussian.augmented import (
    AugmentedFilter,
    linear_reading,
)
from ...filters.gaussian.kalman import GaussianFilter
from ...filters.gaussian.ode import ODEFilter
from ...filters.gaussian.readings import matched
from ...models.base import names_or_default
from ...models.gaussian import Gaussian
from ...moments.ldl import ldl
from ...moments.linear_form import LinearDynamics
from ..problem.methods import checked_gaussian
from .statistics import Verdict, judge, least_of

if TYPE_CHECKING:
    import pandas

TESTS = ("mean", "scale", "whiteness")
_MEANINGS = {
    "mean": "The predictions of {} are biased.",
    "scale": "The errors in {} are not of the size that the noise levels imply.",
    "whiteness": "The errors in {} are correlated in time, so the model misses some dynamics.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Under the true model, the standardised innovations are independent draws from N(0, 1).

    Attributes:
        t: The time of each sample, or the end of each increment.
        innovations: Shape (times, outputs). Each is the error in predicting one value from the
            earlier times and channels, over its standard deviation. NaN where there is no value.
        outputs: The names of the channels.
        lags: The most lags in the test of whiteness.
        level: How often the true model should fail, over all tests and channels.
    """

    t: Float[np.ndarray, " times"]
    innovations: Float[np.ndarray, "times m"]
    outputs: tuple[str, ...]
    lags: int
    level: float
    _verdicts: tuple[Verdict, ...]

    @property
    def p_values(self) -> dict[str, float]:
        """Of `"mean"`, `"scale"` and `"whiteness"`: the worst channel's, allowing for the rest."""
        return {test: least_of(self.channel_p_values[test]) for test in TESTS}

    @property
    def channel_p_values(self) -> dict[str, Float[np.ndarray, " m"]]:
        """Each test on each channel alone. NaN where there are too few values."""
        return {test: np.array([getattr(v, f"p_{test}") for v in self._verdicts]) for test in TESTS}

    @property
    def p_value(self) -> float:
        """Of the worst test on the worst channel, allowing for the number of tests."""
        return least_of(self._every_p_value)

    @property
    def passed(self) -> bool:
        return self.p_value >= self.level

    @property
    def threshold(self) -> float:
        """The p-value below which a single test on a single channel fails the model."""
        return 1 - (1 - self.level) ** (1 / np.isfinite(self._every_p_value).sum())

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each channel, with its statistics and p-values."""
        import pandas

        return pandas.DataFrame(list(self._verdicts), pandas.Index(self.outputs, name="output"))

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format=_rounded, na_rep="-", index_names=False)
        return "\n".join([table, "", *(textwrap.fill(each, 100) for each in self._sentences())])

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(float_format=_rounded, na_rep="-", index_names=False)
        notes = "".join(f"<p>{html.escape(each)}</p>" for each in self._sentences())
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    @property
    def _every_p_value(self) -> np.ndarray:
        return np.concatenate(list(self.channel_p_values.values()))

    def _sentences(self) -> list[str]:
        verdict = "passes" if self.passed else "fails"
        found = [f"The model {verdict} at the {100 * self.level:g}% level: p = {self.p_value:.2g}."]
        names = np.array(self.outputs)
        for test, p_values in self.channel_p_values.items():
            if (p_values < self.threshold).any():
                found.append(_MEANINGS[test].format(listing(names[p_values < self.threshold])))
        untested = np.isnan(self.channel_p_values["whiteness"])
        if untested.any():
            found.append(f"Too few distinct values to test whiteness: {listing(names[untested])}.")
        return found


def diagnose(
    flt: AbstractFilter, data: Record | Experiment, *, lags: int = 10, level: float = 0.05
) -> Diagnostics:
    """Test the mean, the scale and the whiteness of each channel's standardised innovations.

    Those are `C⁻¹ (y - ŷ)` at each time, where the filter predicts the reading `y` with the mean
    `ŷ` and the covariance `C Cᵀ`, and `C` is lower triangular.

    For readings that are censored or are not normal they are quantile residuals: the normal score
    of each reading in its predicted distribution. A count or a censored reading covers a range of
    scores, from which one is drawn, with a seed that is always the same.

    P. K. Dunn and G. K. Smyth, "Randomized quantile residuals", Journal of Computational and
    Graphical Statistics 5 (1996), 236-244.

    Args:
        flt: A Gaussian filter, such as a fit's `.filter`.
        data: One record.
        lags: The most lags in the Ljung-Box test. Each needs five values.
        level: How often the true model should fail.
    """
    lags = integer_option("lags", lags)
    if not isinstance(level, Real) or not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, as 0.05 does, but it is {level!r}.")
    flt, data = checked_gaussian(flt, data, "diagnose")
    if is_traced((flt, data)):
        raise OptionError("diagnose needs values, so call it outside jax.jit, vmap and grad.")
    rows = np.asarray(observed(data))
    run, flt = first_that_serves(flt, lambda flt: (found := _run(flt, data), found.status))
    unless_failed(flt, run, None)
    innovations = np.asarray(run.innovations, float)[-len(rows) :]
    tested = ~np.isnan(rows) & (np.asarray(run.uncertain)[-len(rows) :] > 0)
    if not is_normal(flt.model, data):
        innovations = _quantile_residuals(innovations)
    if not tested.any():
        raise DataError("There is nothing to test: every value is missing, or was known exactly.")
    return Diagnostics(
        t=np.asarray(data.t, float)[-len(rows) :],
        innovations=np.where(tested, innovations, np.nan),
        outputs=names_or_default(flt.model.outputs, "y", rows.shape[1]),
        lags=lags,
        level=float(level),
        _verdicts=tuple(
            judge(values[kept], lags) for values, kept in zip(innovations.T, tested.T, strict=True)
        ),
    )


def _quantile_residuals(
    log_tails: Float[np.ndarray, "times m 2 2"],
) -> Float[np.ndarray, "times m"]:
    from scipy.special import ndtri_exp

    share = np.random.default_rng(0).uniform(1e-12, 1, (*log_tails.shape[:2], 1))
    logs = log_tails + np.log(np.stack([1 - share, share], axis=2))
    below, above = np.moveaxis(np.logaddexp.reduce(logs, axis=2), -1, 0)
    # The smaller tail has the more digits.
    scores = ndtri_exp(np.clip(np.minimum(below, above), -1e12, 0))
    return np.where(below < above, scores, -scores)


@model_jit
def _run(flt: AbstractFilter, data: Record) -> Estimate:
    flt, data = cast_floats((flt, data))
    check_channels(flt, data)

    def run(host: GaussianFilter, _: None) -> Estimate:
        shape = observed(data).shape[1:]
        if is_normal(flt.model, data):
            augmented = _InnovationFilter.on(host, shape=shape)
        else:
            # The tails are many operations, which the kernel would be slow to compile for one run.
            augmented = _InnovationFilter.on(host, shape=(*shape, 2, 2), backend="xla")
        return estimate_unchecked(augmented, data)[0]

    return by_kind_of_model(flt, count_inputs(data.inputs), None, run)  # type: ignore


Belief = tuple[Gaussian, Float[Array, "m ..."], Float[Array, " m"]]


class _InnovationFilter(AugmentedFilter):
    """Carries the latest update's standardised innovations, and their variances.

    For quantile residuals it carries the predicted tails in place of the innovations.
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def initial(self, t: Time, u: Input) -> Belief:
        return self.host.initial(t, u), jnp.zeros(self.shape), jnp.zeros(self.shape[0])

    def vector_field(self, t: Time, belief: Belief, u: Input) -> Belief:
        still = jnp.zeros_like(belief[1]), jnp.zeros_like(belief[2])
        return self.host.vector_field(t, belief[0], u), *still

    def linear_dynamics(self, n_inputs: int) -> LinearDynamics | None:
        if (own := self.host.linear_dynamics(n_inputs)) is None:
            return None
        move = lambda belief, *way: (own.move(belief[0], *way), *belief[1:])
        return LinearDynamics(own.equations, move)

    def update(
        self, t: Time, belief: Belief, u: Input, observation: Observation
    ) -> tuple[Belief, Float[Array, ""]]:
        if not is_normal(self.model, observation):
            law, density, tails = self._with_tails(t, belief[0], u, observation)
            # The driver takes an infinite number for a failure.
            tails = jnp.where(observation.seen[:, None, None], jnp.maximum(tails, -1e30), 0)
            return (law, tails, -tails[:, 0].sum(axis=1)), density
        law, density, innovations = self.host.absorb(t, belief[0], u, observation)
        sensor, noise = linear_reading(self.host, t, belief[0], u, observation)
        variances = ldl(sensor.slope @ belief[0].cov @ sensor.slope.T + noise)[1]
        return (law, innovations, variances), density

    def _with_tails(
        self, t: Time, law: Gaussian, u: Input, observation: Observation
    ) -> tuple[Gaussian, Float[Array, ""], Float[Array, "m 2 2"]]:
        if not isinstance(self.host, ODEFilter):
            found = matched(self.host, t, law, u, observation, tails=True)[1]
            return found.belief, found.log_density, found.log_tails  # type: ignore
        (value, _), noise = self.host.linear_reading(t, law, u, observation.exposure)
        readings = readings_of(self.host.model, noise, observation)
        return law, readings.log_probability(value), readings.log_tails(value)

    def summarize(self, belief: Belief) -> dict[str, Array]:
        nothing = jnp.zeros(())
        return {"mean": nothing, "cov": nothing, "innovations": belief[1], "uncertain": belief[2]}


def _rounded(value: float) -> str:
    return f"{value:.3g}"
