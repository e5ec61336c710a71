r"""What a stretch of a linear model's record says, given the state $x$ at its start.

The state at its end is $N(A x + b, C)$, and the likelihood of its readings is, but for a factor,
that of $n$ readings $z = Z x + N(0, I)$. Two stretches join into one: condition the first one's end
on the second one's $z$, and move it by the second one's $(A, b, C)$. That product is associative.

S. Särkkä and Á. F. García-Fernández, "Temporal parallelization of Bayesian smoothers", IEEE
Transactions on Automatic Control 66 (2021), 299-306. They keep $Z^\top Z$ and $Z^\top z$. With the
square root the product is an ordinary update, which holds for vague priors and singular noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ....models.gaussian import Gaussian, gaussian_like
from ....moments.conditioning import NoiseCov, condition
from ....moments.gram_schmidt import orthogonalised
from ....moments.rule import Linearization
from ....moments.transition import Motion

Likelihood = Float[Array, "n n+1"]
"""`Z`, and then `z`."""


class Sensed(NamedTuple):
    """Readings `values = slope @ x + noise`."""

    slope: Float[Array, "m n"]
    values: Float[Array, " m"]
    noise: NoiseCov
    seen: Float[Array, " m"]
    """One or zero."""

    @staticmethod
    def of(likelihood: Likelihood) -> "Sensed":
        ones = jnp.ones_like(likelihood[:, -1])
        return Sensed(likelihood[:, :-1], likelihood[:, -1], ones, ones)

    def update(self, law: Gaussian) -> tuple[Gaussian, Float[Array, ""], Float[Array, " m"]]:
        sensor = Linearization(self.slope @ law.mean, self.slope)
        return condition(law, sensor, self.noise, self.values, self.seen > 0)

    def blurred(self, variances: Float[Array, " n"]) -> "Sensed":
        """With the noise that rounding gives an exact reading of states with these variances.

        A likelihood with no noise at all has no `Z`.
        """
        eps = float(jnp.finfo(self.values.dtype).eps)
        own = self.noise if self.noise.ndim == 1 else jnp.diagonal(self.noise)
        added = jnp.where(own == 0, eps * ((self.slope * self.slope) @ variances), 0)
        if self.noise.ndim == 2:
            added = jnp.diag(added + 8 * own.size * eps * own)
        return self._replace(noise=self.noise + jax.lax.stop_gradient(added))

    def followed_by(self, other: "Sensed") -> "Sensed":
        """`other` has independent noises."""
        join = lambda name: jnp.concatenate([getattr(self, name), getattr(other, name)])
        is_diagonal = self.noise.ndim == 1
        noise = join("noise") if is_diagonal else block_diag(self.noise, jnp.diag(other.noise))
        return Sensed(join("slope"), join("values"), noise, join("seen"))


class Element(NamedTuple):
    motion: Motion
    likelihood: Likelihood

    @staticmethod
    def of(motion: Motion) -> "Element":
        """A stretch with no readings."""
        n = motion.shift.size
        return Element(motion, jnp.zeros((n, n + 1), motion.shift.dtype))

    def moved(self, motion: Motion) -> "Element":
        law = predicted(motion, _end_of(self.motion))
        return Element(
            Motion(motion.matrix @ self.motion.matrix, law.mean, law.cov), self.likelihood
        )

    def read(self, sensed: Sensed) -> "Element":
        """With more readings at its end."""
        motion, n = self.motion, self.motion.shift.size

        # An update is linear in the mean and the values, so each column of A is one more mean.
        def column(mean: Array, values: Array) -> tuple[Array, Array, Array]:
            law = gaussian_like(mean, _end_of(motion).cov)
            law, _, innovations = sensed._replace(values=values).update(law)
            return law.mean, law.cov, innovations

        values = jnp.pad(sensed.values[:, None], ((0, 0), (n, 0)))
        given = jnp.column_stack([motion.matrix, motion.shift])
        means, covs, whitened = jax.vmap(column, 1, (1, 0, 1))(given, values)
        rows = jnp.column_stack([-whitened[:, :n], whitened[:, n]])
        likelihood = orthogonalised(jnp.concatenate([self.likelihood, rows]), n)[1]
        return Element(Motion(means[:, :n], means[:, n], covs[0]), likelihood)

    def followed_by(self, other: "Element") -> "Element":
        return self.read(Sensed.of(other.likelihood)).moved(other.motion)


def standing_still(like: Float[Array, " n"]) -> Motion:
    identity = jnp.eye(like.size, dtype=like.dtype)
    return Motion(identity, jnp.zeros_like(like), jnp.zeros_like(identity))


def predicted(motion: Motion, law: Gaussian) -> Gaussian:
    law = motion.of(law)
    return gaussian_like(law.mean, (law.cov + law.cov.T) / 2)


def _end_of(motion: Motion) -> Gaussian:
    assert motion.noise is not None
    return gaussian_like(motion.shift, motion.noise)
