"""Filters that ride on a Gaussian filter, to carry something more through the one driver."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...common.arrays import replace_fields
from ...common.status import Status
from ...common.types import Input, Time
from ...data.records import Record
from ...driver.beliefs import pack, unpack
from ...driver.estimate import Estimate
from ...driver.observation import Observation
from ...driver.run import checked_call, raise_on_failure
from ...errors import OptionError
from ...models.gaussian import Gaussian
from ...models.model import as_matrix
from ...moments.rule import Linearization
from ..base import AbstractFilter
from .kalman import GaussianFilter

Entries = tuple[Array, ...]


class AugmentedFilter(AbstractFilter):
    """A filter with the settings of its `host`. Its belief is a tuple, led by the host's."""

    host: GaussianFilter

    @classmethod
    def on(cls, host: GaussianFilter, **fields: Any) -> Self:
        settings = {f.name: getattr(host, f.name) for f in dataclasses.fields(AbstractFilter)}  # type: ignore
        return replace_fields(
            object.__new__(cls), **(settings | {"host": host, "scheme": "split"} | fields)
        )

    def check(self, belief: Any) -> Array:
        return self.host.check(belief[0])

    def advice(self, status: Status) -> str:
        return self.host.advice(status)


def checked_host(flt: Any, data: Any, caller: str) -> tuple[GaussianFilter, Record]:
    """The filter, with an experiment's own values, and the record."""
    if not is_plain_gaussian(flt):
        raise OptionError(
            f"{caller} needs a Gaussian filter, such as KalmanFilter, PolynomialFilter or "
            f"ExtendedFilter, but got a {type(flt).__name__}."
        )
    return checked_call(flt, data)  # type: ignore


def is_plain_gaussian(flt: Any) -> bool:
    """Whether the filter is wholly described by its linearisations."""
    own = ("vector_field", "propagate", "update", "absorb")
    return isinstance(flt, GaussianFilter) and all(
        getattr(type(flt), name) is getattr(GaussianFilter, name) for name in own
    )


def unless_failed(flt: AbstractFilter, run: Estimate, results: Any) -> Any:
    """`results`, or the error that the filter itself would raise for this run."""
    return raise_on_failure(flt, run.status, run.failed_between, results)


def linear_reading(
    flt: GaussianFilter, t: Time, law: Gaussian, u: Input, observation: Observation
) -> tuple[Linearization, Float[Array, "m m"]]:
    """The linear sensor and the noise that an update assumes. Unseen channels are unit noise."""
    sensor, noise = flt._linear_reading(t, law, u, observation.exposure)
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
