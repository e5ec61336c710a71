"""A Gaussian filter for each mode, and the mixture of their beliefs."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...common.arrays import stack_trees
from ...common.types import Input, Time
from ...data.records import Record
from ...driver.beliefs import natural_magnitude
from ...driver.observation import Observation, has_plain_readings
from ...driver.reading_checks import require_any_reading
from ...errors import ModelError, OptionError
from ...models.gaussian import Gaussian, gaussian_like
from ...models.model import Model
from ...models.switching.base import AbstractSwitchingModel
from ...models.switching.chain import MarkovChain
from ...models.switching.ctmc import safe_log
from ...models.switching.model import SwitchingModel
from ..base import AbstractFilter
from ..gaussian.kalman import ExtendedFilter, GaussianFilter
from . import mode_probabilities


class Mixture(NamedTuple):
    logs: mode_probabilities.Logs
    """The logarithm of each mode's probability."""
    laws: Gaussian
    """The state's law given each mode, stacked."""
    working: PyTree = None
    """Whatever else a filter needs in order to take a step."""


class FilterBank(AbstractFilter):
    """What the filters share that keep a Gaussian for each mode."""

    model: AbstractSwitchingModel
    base: Callable[[Model], GaussianFilter] = eqx.field(static=True, default=ExtendedFilter)
    takes_any_reading = True

    def __check_init__(self) -> None:
        filters_by_mode(self, self.base)

    def validate(self, data: Record) -> None:
        if not has_plain_readings(self.model, data):
            require_any_reading(filters_by_mode(self, self.base)[0], data)

    def initial(self, t: Time, u: Input) -> Mixture:
        laws = stack_trees([flt.initial(t, u) for flt in filters_by_mode(self, self.base)])
        return Mixture(safe_log(self.model.initial_probabilities()), laws)

    def update(
        self, t: Time, belief: Mixture, u: Input, observation: Observation
    ) -> tuple[Mixture, Float[Array, ""]]:
        laws, densities = self._each(belief.laws, lambda f, law: f.update(t, law, u, observation))
        # Only an integrated equation lets the sum of the probabilities stray from one.
        logs = (
            mode_probabilities.normalize(belief.logs).logs if self.scheme == "sde" else belief.logs
        )
        logs, density = mode_probabilities.weigh(logs, densities)
        # Plus infinity says that a mode's update has lost its precision.
        density = jnp.where((densities == jnp.inf).any(), jnp.inf, density)
        return belief._replace(logs=logs, laws=laws), density

    def dosed(self, t: Time, belief: Mixture, u: Input, amounts: Array) -> Mixture:
        laws = self._each(belief.laws, lambda flt, law: flt.dosed(t, law, u, amounts))
        return belief._replace(laws=laws)

    def summarize(self, belief: Mixture) -> dict[str, Array]:
        summary = mode_probabilities.summary(belief.logs)
        merged = merge(summary["probabilities"], belief.laws)
        return {"mean": merged.mean, "cov": merged.cov, **summary}

    def magnitude(self, belief: Mixture) -> Mixture:
        return natural_magnitude(belief)._replace(logs=jnp.ones_like(belief.logs))

    def _each(self, laws: Gaussian, call: Callable[[GaussianFilter, Gaussian], PyTree]) -> PyTree:
        """The stacked results of a call on each mode's filter and law."""
        filters = filters_by_mode(self, self.base)
        return stack_trees([call(flt, law_of(laws, j)) for j, flt in enumerate(filters)])

    def _own_rates(self, t: Time, laws: Gaussian, u: Input) -> Gaussian:
        """How each law changes while the mode does not."""
        return self._each(laws, lambda flt, law: flt.vector_field(t, law, u))


def filters_by_mode(
    owner: AbstractFilter, base: Callable[[Model], GaussianFilter]
) -> list[GaussianFilter]:
    """`base` on each mode of the owner's model, having checked that both suit."""
    model, name = owner.model, type(owner).__name__
    if not isinstance(model, SwitchingModel):
        hint = " WonhamFilter is exact for that." if isinstance(model, MarkovChain) else ""
        raise ModelError(f"{name} takes a SwitchingModel, not a {type(model).__name__}.{hint}")
    complaint = (
        "base must be the class of a Gaussian filter, such as bucy.CubatureFilter, or a function "
        "that makes one from a model."
    )
    if not callable(base) or isinstance(base, AbstractFilter):
        raise OptionError(complaint)
    if isinstance(base, type) and not issubclass(base, GaussianFilter):
        raise OptionError(complaint)
    filters = []
    for mode in model.modes:
        try:
            filters.append(base(model.mode(mode)))
        except ModelError as cause:
            raise ModelError(f"{name}, in mode {mode!r}: {cause}") from cause
    if not all(isinstance(flt, GaussianFilter) for flt in filters):
        raise OptionError(complaint)
    return filters


def law_of(laws: Gaussian, mode: int) -> Gaussian:
    return gaussian_like(laws.mean[mode], laws.cov[mode])


def merge(weights: Float[Array, " k"], laws: Gaussian) -> Gaussian:
    """The Gaussian with the mean and covariance of a mixture."""
    return law_of(mix(weights[:, None], laws), 0)


def mix(weights: Float[Array, "k j"], laws: Gaussian) -> Gaussian:
    """One merged Gaussian for each column of weights."""
    means = weights.T @ laws.mean
    return gaussian_like(means, moments_about(means, weights, laws)[1])


def moments_about(
    points: Float[Array, "j n"], weights: Float[Array, "k j"], laws: Gaussian
) -> tuple[Float[Array, "j n"], Float[Array, "j n n"]]:
    """For each point, the weighted sums of the laws' first and second moments about it."""
    gaps = laws.mean[:, None] - points
    weighted = weights[..., None] * gaps
    second = weights[..., None, None] * laws.cov[:, None] + outer(weighted, gaps)
    return weighted.sum(axis=0), second.sum(axis=0)


def outer(left: Float[Array, "*batch n"], right: Float[Array, "*batch n"]) -> Array:
    return left[..., :, None] * right[..., None, :]
