r"""The change of regime at a surface, and what it does to the state and to a deviation from it.

Let the rate change from $f^-$ to $f^+$ where $z(t, x) = 0$, and let an event take the state to
$R(t, x)$. A neighbouring path crosses a little earlier or later, so its deviation is multiplied by
the saltation matrix

$$S = \partial_x R + (f^+ - \partial_x R\, f^- - \partial_t R)\, \partial_x z / \dot z.$$

N. J. Kong, J. J. Payne, G. Council and A. M. Johnson, "The Salted Kalman Filter: Kalman filtering
on hybrid dynamical systems", Automatica 131 (2021), 109752.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.types import Flag, Matrix, Time, Vector
from ...models.hybrid.regime import Regime
from .flow import Flow, pick
from .search import Plan, Search, is_displaced

_SHRINKING_GAPS = 3


class Transition(NamedTuple):
    """One change of regime. It has no derivative."""

    before: Regime
    after: Regime
    target: Int[Array, ""]
    event: Int[Array, ""]
    """The event that fires, or -1."""
    delay: Time
    """What is left of the time to the surface. It is very short, and may be negative."""
    is_timed: Flag
    """Whether the motion brought it about, so that a neighbouring path has it at another time."""

    def moved(self, flow: Flow, t: Time, y: Vector) -> Vector:
        """`y` just after, at the time `t + delay`."""
        if not flow.surfaces.is_affine.all():
            y += self.delay * flow.rate(self.before, t, y)
        return flow.reset(self.event, t + self.delay, y)

    def saltation(self, flow: Flow, t: Time, y: Vector) -> Matrix:
        surfaces, reset = flow.surfaces, lambda t, y: flow.reset(self.event, t, y)
        slope = jax.jacfwd(reset, 1)(t, y)
        if not surfaces.in_state.any():
            return slope
        surface, rate = self.target % len(surfaces), flow.rate(self.before, t, y)
        z = lambda t, y: pick(surface, flow.sides(self.before, t, y).z)
        drift, normal = jax.jacfwd(z, (0, 1))(t, y)
        after, carried = jax.jvp(reset, (t, y), (jnp.ones_like(t), rate))
        speed = drift + normal @ rate
        is_smooth = pick(surface, self.before.slides | surfaces.is_corner)
        counts = self.is_timed & ~is_smooth & (speed != 0)
        jump = jnp.outer(flow.rate(self.after, t, after) - carried, normal)
        return slope + jnp.where(counts, jump / jnp.where(counts, speed, 1), 0)


def cross(
    flow: Flow, search: Search, plan: Plan, t: Time, y: Vector
) -> tuple[Transition, Search, Flag]:
    """The transition at the end of a segment, and whether an event now fires without end."""
    return jax.lax.stop_gradient(_cross(flow, search, plan, *jax.lax.stop_gradient((t, y))))


def _cross(
    flow: Flow, search: Search, plan: Plan, t: Time, y: Vector
) -> tuple[Transition, Search, Flag]:
    surfaces, before, count = flow.surfaces, search.regime, len(flow.surfaces)
    surface, rises, is_timed = plan.target % count, plan.target >= count, ~plan.is_forced
    here, direction = np.arange(count) == surface, jnp.where(rises, 1, -1)
    rate, resolution = flow.rate(before, t, y), search.resolution(surfaces, t)
    most = jnp.where(is_timed, 2 * pick(surface, jnp.where(surfaces.is_affine, 0, resolution)), 0)
    delay = jnp.clip(flow.delay(before, t, y, plan.target), -most, most)
    fires = (here & surfaces.is_event).any() & rises
    event = jnp.where(fires, surface - len(surfaces.first), -1)
    now, reached = t + delay, y + delay * rate

    beyond = jnp.where(surfaces.is_sign, direction, before.held + direction)
    released = jnp.where(rises, before.other, before.held)
    held = jnp.where(here, jnp.where(before.slides, released, beyond), before.held)
    after = Regime(held, jnp.where(here, held, before.other))
    slack = jnp.where(here & is_timed, _slack(flow, before, surface, now, reached), search.slack)
    # A surface that is about to be crossed too is left for a transition of its own.
    speeds = jnp.abs(flow.speeds(before, t, y, rate))
    near = jnp.where(here | ~jnp.isfinite(speeds), 0, 2 * resolution * speeds)
    reached = flow.reset(event, now, reached)
    for _ in range(surfaces.depth):
        sides = flow.sides(after, now, reached)
        is_low = sides.z < sides.lower - (slack + near)
        is_high = (sides.z > sides.upper + (slack + near)) & ~surfaces.is_event
        is_reset = (fires | (here & plan.is_forced)) & surfaces.is_sign & (sides.natural == 0)
        is_moved = is_displaced(search._replace(regime=after, slack=slack), sides)
        is_stale = jnp.where(after.slides, is_moved, is_low | is_high | is_reset)
        after = Regime(*(jnp.where(is_stale, sides.natural, values) for values in after))

    if len(surfaces.may_slide):
        returns = flow.speeds(after, now, reached, flow.rate(after, now, reached)) * direction < 0
        enters = here & np.isin(np.arange(count), surfaces.may_slide) & returns
        left = jnp.where(surfaces.is_sign, -after.held, before.held)
        after = after._replace(
            other=jnp.where(enters & is_timed & ~before.slides, left, after.other)
        )
    firings, is_endless = _fired(search.firings, jnp.where(is_timed, event, -1), now)
    search = search._replace(
        regime=after, slack=slack, is_close=jnp.array(False), target=jnp.int32(-1), firings=firings
    )
    return Transition(before, after, plan.target, event, delay, is_timed), search, is_endless


def _slack(flow: Flow, regime: Regime, surface: Array, t: Time, y: Vector) -> Array:
    """How far from the surface its `z` is, and could be by rounding."""
    z = lambda t, y: pick(surface, flow.sides(regime, t, y).z)
    drift, normal = jax.jacfwd(z, (0, 1))(t, y)
    value, _, lower, upper = (pick(surface, each) for each in flow.sides(regime, t, y))
    gap = jnp.minimum(jnp.abs(value - lower), jnp.abs(upper - value))
    size = jnp.abs(value) + jnp.abs(drift * t) + jnp.abs(normal * y).sum()
    slack = 2 * gap + 16 * jnp.finfo(t.dtype).eps * size
    return jnp.where(jnp.isfinite(slack), slack, 0)


def _fired(firings: Float[Array, "4 events"], event: Array, t: Time) -> tuple[Array, Flag]:
    """The record of firings, and whether the gaps are shrinking to nothing, as a ball's bounces do.

    That must be seen early. Once a bounce is lower than rounding, the ball falls through the floor.
    """
    latest, gap, first, count = firings
    new = t - latest
    shrinks, fires = new < gap, np.arange(len(latest)) == event
    first, count = jnp.where(shrinks, first, new), jnp.where(shrinks, count + 1, 0)
    least = float(jnp.finfo(t.dtype).eps) ** 0.32
    is_endless = (fires & (count >= _SHRINKING_GAPS) & (new < least * first)).any()
    return jnp.where(
        fires, jnp.stack([jnp.full_like(new, t), new, first, count]), firings
    ), is_endless


def has_no_end(transitions: Int[Array, ""], steps: Int[Array, ""]) -> Flag:
    """Whether steps that ran out were spent on crossings, each of which takes a few."""
    return transitions >= steps // 20 + 1
