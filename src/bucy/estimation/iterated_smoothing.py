r"""The iterated smoother, which linearises the model again about the smoothed laws.

With the laws $N(a_k, S_k)$ of one pass, the next runs a Kalman filter and smoother on

$$x_{k+1} = \phi_k(a_k) + F_k (x_k - a_k) + w_k, \qquad y_k = h(a_k) + H_k (x_k - a_k) + v_k,$$

where $\phi_k$, $F_k$ and the covariance of $w_k$ are integrated from $N(a_k, S_k)$ by the filter's
own rule. For the extended filter that is the Gauss-Newton method for the most probable states. For
the other rules it is posterior linearisation. Aitken's factor shortens a step that overshoots.

B. M. Bell, "The iterated Kalman smoother as a Gauss-Newton method", SIAM Journal on Optimization 4
(1994), 626-636. Á. F. García-Fernández, L. Svensson and S. Särkkä, "Iterated posterior
linearization smoother", IEEE Transactions on Automatic Control 62 (2017), 2056-2063.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..common.types import Scalar, Vector
from ..data.records import Record
from ..driver.beliefs import resized
from ..engine.tracing.primitives import any_lane
from ..filters.gaussian.augmented import Entries, entries
from ..filters.gaussian.integral import IntegralFilter
from ..filters.gaussian.kalman import GaussianFilter
from ..models.gaussian import Gaussian, gaussian_like
from ..moments.conditioning import condition
from ..moments.rule import Linearization
from ..moments.transition import Motion
from .backward_information import look_back
from .linking import LinearReading, Link, Visit, law_from, linearised_reading, links_along
from .recursion import recur

_CLOSE = 1e-4
"""A pass that moves no mean by more than that share of its deviation is the last."""
_LEAST_SHARE = 0.05


class Iterate(NamedTuple):
    laws: Entries
    """The smoothed laws of the latest pass."""
    converged: Bool[Array, " times"]
    status: Int[Array, ""]
    failed_between: Float[Array, " 2"]
    anchors: Entries
    """The laws about which the next pass linearises."""
    step: Float[Array, "times n"]
    """The latest pass's means less its anchors'."""
    share: Scalar


def iterated(
    flt: GaussianFilter, data: Record, visits: Visit, laws: Entries, run: tuple, passes: int
) -> Iterate:
    """Refine the `laws` of a `run`, given as its status and where it failed.

    The first of the visits is at the time of the prior.
    """
    dtype = visits.t.dtype
    rtol = (1e-7 if dtype == "float64" else 1e-5) if flt.rtol is None else flt.rtol

    def again(last: Iterate) -> Iterate:
        laws, status, between = _pass(flt, data, visits, last.anchors)
        means, variances = laws[0], jax.vmap(lambda law: jnp.diagonal(law_from(law).cov))(laws)
        step, variances = jax.lax.stop_gradient((means - last.anchors[0], variances))
        allowed = _CLOSE * jnp.sqrt(abs(variances)) + 10 * rtol * abs(jax.lax.stop_gradient(means))
        scale = jnp.where(allowed > 0, 1 / allowed, 0)
        before, change = last.step * scale, (last.step - step) * scale
        share = last.share * (before * change).sum() / (change * change).sum()
        share = jnp.where(share > 0, jnp.clip(share, _LEAST_SHARE, 1), last.share)
        share = jax.lax.stop_gradient(share)
        anchors = jax.tree.map(lambda old, new: old + share * (new - old), last.anchors, laws)
        converged = (abs(step) <= allowed).all(axis=1)
        return Iterate(laws, converged, status, between, anchors, step, share)

    def unless_done(last: Iterate, _: None) -> tuple[Iterate, None]:
        goes_on = (last.status == 0) & ~last.converged.all() & jnp.isfinite(last.anchors[0]).all()
        keep = lambda new, old: jnp.where(goes_on, new, old)
        further = lambda last: jax.tree.map(keep, again(last), last)
        return jax.lax.cond(any_lane(goes_on), further, lambda last: last, last), None

    nowhere, one = jnp.zeros(visits.t.shape, bool), jnp.ones((), dtype)
    start = Iterate(laws, nowhere, run[0], run[1], laws, jnp.zeros_like(laws[0]), one)
    return jax.lax.scan(jax.checkpoint(unless_done), start, length=passes)[0]  # type: ignore


def _pass(
    flt: GaussianFilter, data: Record, visits: Visit, anchors: Entries
) -> tuple[Entries, Int[Array, ""], Float[Array, " 2"]]:
    links, run = links_along(flt, data, visits.t, anchors)

    def read(predicted: Entries, context: tuple[Visit, Entries]) -> LinearReading:
        visit, anchor = context
        slope, noise, innovation = linearised_reading(flt, visit, law_from(anchor))
        return LinearReading(slope, noise, innovation - slope @ (predicted[0] - anchor[0]))

    def step(state: tuple, row: tuple[Link, Visit]) -> tuple[Vector, Entries, Vector]:
        (_, numbers, anchor), (link, visit) = state, row
        law, motion = law_from(numbers), Motion(link.transition, link.predicted[0], None)
        law = motion._replace(noise=law_from(link.noise).cov).of(_about(law, anchor))
        slope, noise, innovation = read((law.mean,), (visit, link.law))
        sensor = Linearization(jnp.zeros_like(innovation), slope)
        after = condition(law, sensor, noise, innovation, visit.reading.seen)[0]
        if isinstance(flt, IntegralFilter):
            after = resized(resized(after, flt.n), after.mean.size)
        return law.mean, entries(after), link.law[0]

    prior = flt.initial(visits.t[0], visits.u[0])
    start = prior.mean, entries(prior), prior.mean
    predicted, filtered = recur(step, start, (links, visits), flt.backend, lambda s, _: s[:2])
    links = links._replace(predicted=(predicted,), law=filtered)
    laws = look_back(links, read, (visits, anchors), entries, flt.backend)
    return laws, run.status, vars(run)["failed_between"]


def _about(law: Gaussian, point: Vector) -> Gaussian:
    return gaussian_like(law.mean - point, law.cov)
