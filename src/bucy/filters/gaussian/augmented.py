"""Filters that augment the belief of a Gaussian filter, to carry more through the one driver."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import replace_fields
from ...common.status import Status
from ...common.types import Input, Scalar, Time
from ...driver.beliefs import Belief, pack, unpack
from ...driver.observation import Observation, is_normal, with_deviations
from ...driver.step import Step
from ...models.gaussian import Gaussian
from ...models.model import as_matrix
from ...moments.rule import Linearization
from ..base import AbstractFilter, with_settings_of
from .integral import IntegralFilter
from .kalman import GaussianFilter
from .ode import ODEFilter
from .readings import matched

Entries = tuple[Array, ...]


class AugmentedFilter(AbstractFilter):
    """A filter with the settings of its `host`. Its belief is a tuple, led by the host's."""

    host: GaussianFilter
    _takes_empty_steps = True

    @classmethod
    def on(cls, host: GaussianFilter, **fields: object) -> Self:
        scheme = "split" if host.scheme == "sde" else host.scheme
        return with_settings_of(cls, host, **({"host": host, "scheme": scheme} | fields))

    def with_integral(self, n_inputs: int) -> Self | None:
        host = self.host.with_integral(n_inputs)
        return None if host is None else replace_fields(self, host=host)

    def propagate(self, belief: Belief, step: Step) -> tuple[Belief, Scalar]:
        moved, ratio = step.solve(self.vector_field, belief)
        if step.adaptive and isinstance(self.host, IntegralFilter):
            ratio *= self.host.error_growth(moved[0])
        return moved, ratio

    @property
    def uses_slope_at_mean(self) -> bool:
        return self.host.uses_slope_at_mean

    def mean_of(self, belief: Belief) -> Array | None:
        return self.host.mean_of(belief[0])

    def jumped(self, belief: Belief, value: Array, slope: Array | None) -> Belief:
        return eqx.tree_at(
            lambda parts: parts[0], belief, self.host.jumped(belief[0], value, slope)
        )

    def dosed(self, t: Time, belief: Belief, u: Input, amounts: Array) -> Belief:
        return eqx.tree_at(
            lambda parts: parts[0], belief, self.host.dosed(t, belief[0], u, amounts)
        )

    def check(self, belief: Belief) -> Array:
        return self.host.check(belief[0])

    def fastest_decay(self, t: Time, belief: Belief, u: Input) -> Scalar | None:
        return self.host.fastest_decay(t, belief[0], u)

    def advice(self, status: Status) -> str:
        return self.host.advice(status)


def is_plain_gaussian(flt: object) -> bool:
    """Whether the filter is wholly described by its linearisations."""
    own = ("vector_field", "propagate", "update", "absorb", "dosed")
    return isinstance(flt, ODEFilter) or (isinstance(flt, GaussianFilter) and flt.inherits(*own))


def linear_reading(
    flt: GaussianFilter, t: Time, law: Gaussian, u: Input, observation: Observation
) -> tuple[Linearization, Float[Array, "m m"]]:
    """The linear sensor and the noise that an update assumes. Unseen channels are unit noise.

    For readings that are censored or are not normal, these are those of the equivalent normal
    ones. The sensor's value is then `observation.y` less their innovation.
    """
    if is_normal(flt.model, observation) or isinstance(flt, ODEFilter):
        sensor, noise = flt.linear_reading(t, law, u, observation.exposure)
        noise = with_deviations(noise, observation)
    else:
        sensor, found = matched(flt, t, law, u, observation)
        sensor, noise = sensor._replace(value=observation.y - found.errors), found.noise
    noise, seen = as_matrix(noise), observation.seen
    return (
        Linearization(jnp.where(seen, sensor.value, 0), jnp.where(seen[:, None], sensor.slope, 0)),
        jnp.where(jnp.outer(seen, seen), noise, jnp.eye(seen.size, dtype=noise.dtype)),
    )


def entries(law: Gaussian) -> Entries:
    """A law's distinct numbers as plain arrays, whose signs the driver leaves alone."""
    return tuple(jax.tree.leaves(pack(law)))


def from_entries(numbers: Entries, like: Gaussian) -> Gaussian:
    return unpack(jax.tree.unflatten(jax.tree.structure(pack(like)), numbers))
