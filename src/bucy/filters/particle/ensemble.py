"""The ensemble Kalman filter."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ... import limits
from ...common.arrays import is_traced, real_array, safe_root, to_device
from ...common.checks import integer_option, setting
from ...common.status import Status
from ...common.types import Input, Scalar, Setting, Time, Values
from ...driver.observation import Observation, is_normal, readings_of, with_deviations
from ...driver.step import Step
from ...errors import OptionError
from ...models.distributions.base import Distribution
from ...models.distributions.continuous import Wrapped
from ...models.model import square
from ...moments.conditioning import decorrelate
from ...moments.tilting import tilt, unless
from .brownian import bridged
from .sample import SampleFilter, drawn

Points = Float[Array, "members n"]

_RESPONSE = 10.0
"""The default inflation is whole where the share of a variance removed is well above 1 / this."""


class Members(NamedTuple):
    x: Points
    count: UInt32[Array, ""]
    """Of the intervals that are done, or with a fixed `dt` of the steps. It decides the noise."""


def _weights(given: Values | None) -> Float[Array, "n m"] | None:
    if given is None:
        return None
    weights = real_array(given, "localization", OptionError)
    if weights.ndim != 2 or not (is_traced(weights) or ((weights >= 0) & (weights <= 1)).all()):
        raise OptionError(
            "localization must be a matrix of weights from 0 to 1, with a row for each state and a "
            "column for each output, such as np.exp(-(distances / radius) ** 2 / 2)."
        )
    return to_device(weights)


class EnsembleFilter(SampleFilter):
    r"""The ensemble Kalman filter, in its serial square-root form, for many states.

    Each of N members follows the model's own equation. The channels of a reading are taken in turn.
    With the members' values $z_i$ of the channel, their mean $\bar z$ and variance $v$, their
    covariance $c$ with the state, and the noise's variance $r$,

    $$
    x_i \gets x_i + \frac{\rho \circ c}{v + r}
    \left(y - \bar z - \frac{z_i - \bar z}{1 + \sqrt{r / (v + r)}}\right),
    $$

    where $\rho$ is the channel's column of `localization`. The log-likelihood gains
    $\log N(y; \bar z, v + r)$. For a reading that is censored or is not normal, the $z_i$ get the
    mean and the variance of $N(\bar z, v)$ times its likelihood.

    A step costs N times the states, and no covariance is integrated. For a linear model the
    filter tends to `KalmanFilter` as N grows. The key fixes each member's Brownian path, whatever
    the steps, so the likelihood is differentiable in the parameters and can be fitted.

    J. S. Whitaker and T. M. Hamill, "Ensemble data assimilation without perturbed observations",
    Monthly Weather Review 130 (2002), 1913-1924.

    Args:
        model: A `Model`.
        members: How many.
        key: A JAX random key. The same key gives the same result.
        inflation: What multiplies each member's distance from the mean after an update, to make up
            for the spread that a small ensemble loses. 1 is none. The default is at most
            `1 + 1 / members`, and is less for a state about which the update said little.
        localization: Weights from 0 to 1, with a row for each state and a column for each output.
            They multiply the covariances, to remove those that chance puts between distant places.
    """

    members: int = eqx.field(default=100, static=True)
    inflation: Setting | None = eqx.field(
        default=None, converter=setting("inflation"), kw_only=True
    )
    localization: Float[Array, "n m"] | None = eqx.field(
        default=None, converter=_weights, kw_only=True
    )

    halves_steps: ClassVar[bool] = True
    takes_any_reading = True

    def __check_init__(self) -> None:
        integer_option("members", self.members, 2, limits.MAX_PARTICLES)
        if self.inflation is not None and not is_traced(self.inflation) and self.inflation < 1:
            raise OptionError(
                f"inflation is a factor of at least 1, such as 1.02, but it is {self.inflation}."
            )

    def initial(self, t: Time, u: Input) -> Members:
        sizes = self.model.sizes(u.size)
        if self.localization is not None and self.localization.shape != sizes:
            raise OptionError(
                f"localization must have the shape {sizes}, of the states and the outputs, but it "
                f"has the shape {self.localization.shape}."
            )
        normals = _centred(self._first_normals(self.members))
        if self.members > sizes[0]:
            # There are enough members to have the prior's covariance exactly.
            normals = jnp.linalg.qr(normals)[0] * (self.members - 1) ** 0.5
        return Members(self._from_prior(normals), jnp.uint32(1))

    def propagate(self, belief: Members, step: Step) -> tuple[Members, Scalar]:
        assert step.place is not None
        done, share, is_last = step.place
        source = functools.partial(drawn, self._draws(belief.count))
        if step.adaptive:
            source = functools.partial(
                bridged, jax.random.fold_in(self.key, belief.count), done, share
            )

        def noise(count: int) -> tuple[Array, Array]:
            normals, signs = jax.lax.cond(
                self._may_diffuse(), lambda: source(count), lambda: (jnp.zeros(count),) * 2
            )
            return _centred(normals.reshape(self.members, -1)), signs

        moved, error = self._moved(belief._replace(count=jnp.zeros_like(done)), step, noise)
        return Members(moved.x, belief.count + jnp.uint32(is_last | (not step.adaptive))), error

    def update(
        self, t: Time, belief: Members, u: Input, observation: Observation
    ) -> tuple[Members, Scalar]:
        model, x, seen = self.model, belief.x, observation.seen
        noise = jax.vmap(lambda x: square(model.noise_at(t, x, u)))(x).mean(axis=0)
        noise, rows = noise / observation.exposure, None
        if noise.ndim == 2 and is_normal(model, observation):
            unit = jnp.eye(seen.size, dtype=x.dtype)
            noise, (rows,) = decorrelate(with_deviations(noise, observation), seen, unit)
            observation = Observation(rows @ observation.y, seen, observation.exposure)
        groups, y, _, squares, sides = readings_of(model, noise, observation).filled()

        def absorb(law: Distribution, x: Points, channel: tuple) -> tuple[Points, Scalar]:
            index, row, weights, y, is_seen, square, side = channel
            # A sensor need not be defined where it is not read.
            z = jnp.where(seen, jax.vmap(lambda x: model.sensor_at(t, x, u))(x), 1)
            z = z[:, index] if row is None else z @ row
            if isinstance(law, Wrapped):
                z = z[0] + law.wrap(z - z[0])
            gaps = _centred(z)
            v, mean = gaps @ gaps / (len(x) - 1), z[0] - gaps[0]
            curve = lambda distance: mean + distance * safe_root(v)
            found = unless(~is_seen, tilt(law, y, square, side, curve, v), 0.0)
            cross = gaps @ _centred(x) / (len(x) - 1) * (1 if weights is None else weights)
            moves = found.slope - found.curvature / (1 + safe_root(found.kept)) * gaps
            return x + jnp.outer(moves, cross), found.log_mass

        total, weights = (
            jnp.zeros_like(t),
            None if self.localization is None else self.localization.T,
        )
        for law, part in groups:
            channels = (np.arange(seen.size), rows, weights, y, seen, squares, sides)
            channels = jax.tree.map(lambda array, part=part: array[part], channels)
            x, logs = jax.lax.scan(functools.partial(absorb, law), x, channels)
            total += logs.sum()
        return belief._replace(x=x + (self._factors(belief.x, x) - 1) * _centred(x)), total

    def summarize(self, belief: Members) -> dict[str, Array]:
        gaps = _centred(belief.x)
        return {"mean": belief.x.mean(axis=0), "cov": gaps.T @ gaps / (self.members - 1)}

    def advice(self, status: Status) -> str:
        return {
            Status.NOT_FINITE: "The model must be finite wherever a member may go: write a root as "
            "jnp.sqrt(jnp.maximum(x, 0)). Too much inflation can also carry the members away.",
            Status.MAX_STEPS: "Raise max_steps, or fix the step with dt.",
        }.get(status) or super().advice(status)

    def _may_diffuse(self) -> Array | bool:
        diffusion = self.model.diffusion
        return callable(diffusion) or (diffusion != 0).any()

    def _factors(self, before: Points, after: Points) -> Setting | Float[Array, " n"]:
        if self.inflation is not None:
            return self.inflation
        # A fixed factor would let the variance of a state that is never seen grow without end.
        old, new = (jnp.sum(_centred(x) ** 2, axis=0) for x in (before, after))
        removed = jnp.where(new < old, (old - new) / jnp.where(old > 0, old, 1), 0)
        return 1 + jnp.tanh(_RESPONSE * removed) / self.members


def _centred(rows: Array) -> Array:
    """The rows less their mean. Rows that are all the same give exactly zero."""
    rows = rows - rows[0]
    return rows - rows.mean(axis=0)
