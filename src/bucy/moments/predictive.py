"""The quantiles of a new reading, where the sensor's value is itself uncertain."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from ..common.arrays import safe_root
from ..common.types import Scalar
from ..models.distributions.base import Distribution
from ..models.distributions.channels import by_channel
from ..models.distributions.continuous import Additive, Logarithmic, Normal, Wrapped
from ..models.distributions.counts import count_at_score
from ..models.distributions.special import bisect, normal_below
from ..models.model import Model
from .conditioning import Channels
from .tilting import tilt


def reading_quantile(
    model: Model, level: ArrayLike, mean: Channels, variance: Channels, noise_variance: Channels
) -> Channels:
    """The value that each channel's reading stays below with the probability `level`.

    The sensor's value has that `mean` and `variance`. It is taken to be normal where the error is
    added to it, and log-normal where the readings are positive or are counts. `noise_variance` is
    the square of each channel's scale. An angle's quantile is not wrapped.
    """
    z = jnp.broadcast_to(ndtri(jnp.asarray(level, mean.dtype)), mean.shape)
    each = lambda law, *arrays: jax.vmap(lambda *one: _at_score(law, *one))(*arrays)
    return by_channel(model.distributions(mean.size), each, z, mean, variance, noise_variance)


def _at_score(law: Distribution, z: Scalar, mean: Scalar, v: Scalar, square: Scalar) -> Scalar:
    if isinstance(law, Normal | Wrapped):
        return law.at_score(z, mean, v + square)
    if isinstance(law, Additive):
        return mean + _error_at_score(law, z, v, square)
    spread = jnp.log1p(v / jnp.where(mean > 0, mean, 1) ** 2)
    median = jnp.maximum(mean, 0) * jnp.exp(-spread / 2)
    if isinstance(law, Logarithmic):
        return median * jnp.exp(_at_score(law.error, z, 0 * mean, spread, square))
    curve = lambda x: median * jnp.exp(x * safe_root(spread))
    tail = lambda limit, side: tilt(law, limit, square, side, curve, spread).log_mass
    far = jnp.abs(z) + 1
    return count_at_score(tail, z, law.at_score(far, curve(far), square)) + 0 * median


def _error_at_score(law: Additive, z: Scalar, v: Scalar, square: Scalar) -> Scalar:
    target, far = normal_below(-jnp.abs(z))[0], jnp.abs(z) + 1

    def is_short(error: Scalar) -> Array:
        return tilt(law, error, square, jnp.ones_like(z), jnp.zeros_like, v).log_mass > target

    most = law.at_score(far, far * safe_root(v), square)
    return jnp.sign(z) * bisect(is_short, 0 * most, most, 40)[1]
