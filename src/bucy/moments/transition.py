r"""The exact transition of $dx = (A x + B w)\,dt + G\,dW$, whose coefficients are constant.

Over a time $h$ in which $w$ moves steadily from $w_0$ to $w_1$, a Gaussian law becomes

$$m \gets F m + \Gamma w_0 + \Lambda (w_1 - w_0), \qquad P \gets F P F^\top + Q,$$

with $F = e^{A h}$ and the integrals over $0 < s < h$ of $e^{A s} B$, of $e^{A s} B\,(1 - s/h)$ and
of $e^{A s} G G^\top e^{A^\top s}$. Taylor's series gives all four for a short time, and

$$F \gets F^2, \quad \Gamma \gets \Gamma + F \Gamma, \quad
\Lambda \gets (\Gamma + \Lambda + F \Lambda) / 2, \quad Q \gets Q + F Q F^\top$$

double that time. Nothing is inverted and no exponential runs backwards, so $A$ may be singular,
unstable or stiff.

C. F. Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on
Automatic Control 23 (1978), 395-404. The length of the short time follows A. H. Al-Mohy and
N. J. Higham, "A new scaling and squaring algorithm for the matrix exponential", SIAM Journal on
Matrix Analysis and Applications 31 (2009), 970-989.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..common.types import Scalar
from ..engine.tracing.primitives import any_lane
from ..models.gaussian import Gaussian, gaussian_like

TERMS = 16
_REACH = 0.5
"""The series serves for that share of the fastest time constant."""
_GROUPS, _PER_GROUP = 16, 8
"""Doublings go in groups, so that those which are not needed cost little, also in a gradient."""


class LinearSystem(NamedTuple):
    matrix: Float[Array, "n n"]
    forcing: Float[Array, "n p"]
    """`B`. A constant term of the drift is a column whose `w` is one."""
    noise: Float[Array, "n n"] | None
    """`G Gᵀ`, or None for the mean alone."""


class Transition(NamedTuple):
    matrix: Float[Array, "*batch n n"]
    held: Float[Array, "*batch n p"]
    ramp: Float[Array, "*batch n p"]
    noise: Float[Array, "*batch n n"] | None
    excess: Float[Array, "*batch n"]
    """The matrix's diagonal less one. Beside a fast state, a slow one's decay is all in here."""


class Motion(NamedTuple):
    """A transition under known inputs."""

    matrix: Float[Array, "n n"]
    shift: Float[Array, " n"]
    noise: Float[Array, "n n"] | None

    def of(self, law: Gaussian) -> Gaussian:
        cov = self.matrix @ law.cov @ self.matrix.T
        cov = cov if self.noise is None else cov + self.noise
        return gaussian_like(self.matrix @ law.mean + self.shift, cov)


def transition(system: LinearSystem, span: Scalar) -> Transition:
    """Over a span. Its matrix is NaN if it overflows, or past 10³⁸ time constants."""
    count = halvings(span, series_reach(system.matrix))
    first = first_term(system, span * power_of_two(-count, span))
    following = lambda term, order: (next_term(first, term, order), term)
    terms = jax.lax.scan(following, first, np.arange(2, TERMS + 2, dtype=first.matrix.dtype))[1]
    return _doubled(summed(terms, 1.0), count)


def series_reach(matrix: Float[Array, "n n"]) -> Scalar:
    """The longest time for which Taylor's series is right to rounding. It may be infinite.

    Roots of the norms of powers stand for the fastest rate. The norm itself would grow in
    proportion to the ratio of the states' units.
    """
    sizes = abs(jax.lax.stop_gradient(matrix))
    vector, logs = jnp.ones(len(sizes), sizes.dtype), []
    for _ in range(5):
        vector = (sizes * vector).sum(axis=1)
        growth = vector.max()
        vector = vector / jnp.where(growth > 0, growth, 1)
        logs.append(jnp.log(growth))
    return _REACH * jnp.exp(-jnp.maximum(sum(logs[:4]) / 4, sum(logs) / 5))


def halvings(span: Scalar, reach: Scalar) -> Int[Array, ""]:
    """How often a span must be halved to come within the reach."""
    count = jnp.ceil(jnp.log2(jax.lax.stop_gradient(span)) - jnp.log2(reach))
    return jnp.where(count > 0, jnp.minimum(count, 1000), 0).astype(jnp.int32)


def power_of_two(exponent: Int[Array, "*batch"], like: Array) -> Float[Array, "*batch"]:
    """Exactly, which `exp2` is not, and within the range of the normal numbers."""
    info = jnp.finfo(like.dtype)
    biased = jnp.clip(exponent, info.minexp, info.maxexp - 1) + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, like.dtype)


def first_term(system: LinearSystem, length: Scalar) -> Transition:
    """The first order of Taylor's series over a length."""
    matrix, held, noise = jax.tree.map(lambda part: part * length, system)
    return Transition(matrix, held, held / 2, noise, jnp.diagonal(matrix))


def next_term(first: Transition, term: Transition, order: Scalar) -> Transition:
    """The term of that order, from the one before."""
    matrix = first.matrix * (1 / order)
    power, held = matrix @ term.matrix, matrix @ term.held
    flow = None if term.noise is None else matrix @ term.noise
    noise = None if flow is None else flow + flow.T
    return Transition(power, held, held * (1 / (order + 1)), noise, jnp.diagonal(power))


def summed(terms: Transition, share: Scalar | float) -> Transition:
    """The transition over a share of the length for which the terms were made."""
    powers = [jnp.asarray(share, terms.matrix.dtype)]
    for order in range(2, TERMS + 1):
        powers.append(powers[order // 2 - 1] * powers[(order - 1) // 2])
    weights = jnp.stack(powers)
    total = jax.tree.map(lambda part: jnp.tensordot(weights, part, 1), terms)
    return total._replace(matrix=total.matrix + np.eye(total.excess.size, dtype=weights.dtype))


def _doubled(start: Transition, count: Int[Array, ""]) -> Transition:
    """The transition over `2 ** count` times the length. Under `vmap` the counts may differ."""

    def single(found: Transition, done: Array) -> tuple[Transition, None]:
        def double(found: Transition) -> Transition:
            # An overflow must not be computed, for it would reach the gradient even if unused.
            largest = jnp.stack([abs(part).max(initial=1) for part in jax.tree.leaves(found)])
            fits = jnp.isfinite((largest[0] * found.excess.size) ** 2 * largest.max())
            live = fits & (done < count)
            after = twice(jax.tree.map(lambda part: jnp.where(live, part, 0), found))
            after = after._replace(matrix=jnp.where(fits, after.matrix, jnp.nan))
            return jax.tree.map(lambda a, b: jnp.where(done < count, a, b), after, found)

        return jax.lax.cond(any_lane(done < count), double, lambda same: same, found), None

    @jax.checkpoint  # type: ignore
    def group(found: Transition, done: Array) -> tuple[Transition, None]:
        each = lambda found: jax.lax.scan(single, found, done)[0]
        return jax.lax.cond(any_lane(done[0] < count), each, lambda same: same, found), None

    counts = np.arange(_GROUPS * _PER_GROUP, dtype=np.int32).reshape(_GROUPS, _PER_GROUP)
    found = jax.lax.scan(group, start, counts)[0]
    return found._replace(matrix=jnp.where(count > counts.size, jnp.nan, found.matrix))


def twice(half: Transition) -> Transition:
    """The transition over twice the length."""
    matrix, held, ramp, noise, excess = half
    is_diagonal = np.eye(excess.size, dtype=bool)
    returns = jnp.where(is_diagonal, 0, matrix * matrix.T).sum(axis=1)
    excess, square = excess * (2 + excess) + returns, matrix @ matrix
    # Near one the excess has the more digits, and near zero the entry itself.
    is_near = abs(excess) < 0.5
    square = jnp.where(is_diagonal & is_near, 1 + excess, square)
    excess = jnp.where(is_near, excess, jnp.diagonal(square) - 1)
    if noise is not None:
        carried = matrix @ noise @ matrix.T
        noise = noise + (carried + carried.T) / 2
    return Transition(
        square, held + matrix @ held, (held + ramp + matrix @ ramp) / 2, noise, excess
    )
