"""Finds where the next crossing of a surface is, so that a segment of the integration ends there.

A surface that is affine in time is known in advance. Any other is found when a step has passed it,
from the cubic that matches the margin and its rate at both ends of the step. That step is
rejected, and the next ends just short of the cubic's root. Two or more steps follow whose lengths
are Newton's, `-margin / rate`. They are differentiated, so the time of the crossing has its first
and second derivatives.

L. F. Shampine and S. Thompson, "Event location for ordinary differential equations", Computers and
Mathematics with Applications 39 (2000), 43-54.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...common.types import Flag, Scalar, Time, Vector
from ...models.hybrid.regime import Regime
from ...models.hybrid.runs import Held, Sides
from ...models.hybrid.surfaces import Surfaces
from .flow import Flow, Margins, pick

_BISECTIONS = 14
_NEWTON_REACH = 1e-2
"""Newton's estimate is trusted within that share of the step that passed the surface."""
_TEST_POINTS = np.array([0.171573, 0.481966, 0.785398])
"""Where in a step a margin is compared with its cubic. No period divides them."""
_DISPLACED = 1e3
"""A sliding state has been moved off its surface when it is that many times the slack away."""


class Search(NamedTuple):
    """What is carried from step to step. It has no derivative."""

    regime: Regime
    slack: Held
    """How far each `z` may be out of bounds by rounding."""
    aim: Scalar
    """The longest that the next segment may be."""
    scale: Scalar
    """The length of the step that passed the latest surface."""
    is_close: Flag
    """Whether that surface is still to be reached."""
    target: Int[Array, ""]
    """The margin at which the latest segment ended, or -1."""
    firings: Float[Array, "4 events"]
    """Each event's latest time and gap, and the first gap and the count of those that shrank."""

    @classmethod
    def first(cls, flow: Flow, t: Time, y: Vector, resumes: bool) -> "Search":
        """An event whose `when` is zero at the start may still fire, unless a run `resumes`."""
        surfaces, (t, y) = flow.surfaces, jax.lax.stop_gradient((t, y))
        held = zeros = jnp.zeros(len(surfaces), t.dtype)
        for _ in range(surfaces.depth):
            held = jax.lax.stop_gradient(flow.sides(Regime(held, held), t, y).natural)
        if resumes and surfaces.events:
            z = flow.sides(Regime(held, held), t + 2 * rounding(t), y).z
            held = jnp.where(surfaces.is_event & (z >= 0), 1, held)
        zero, firings = jnp.zeros_like(t), jnp.zeros((4, len(surfaces.events)), t.dtype)
        rest = (zero + jnp.inf, zero, jnp.array(False), jnp.int32(-1), firings.at[0].set(t))
        return cls(Regime(held, held), zeros, *rest)

    def resolution(self, surfaces: Surfaces, t: Time) -> Held:
        """The time within which a crossing of each surface counts as located."""
        share = float(jnp.finfo(t.dtype).eps) ** 0.375
        return rounding(t) + jnp.where(surfaces.is_affine, 0, share * self.scale)


class Plan(NamedTuple):
    """How a segment ends."""

    target: Int[Array, ""]
    """The margin that it is aimed at, or -1."""
    crosses: Flag
    """Whether the regime changes at its end."""
    is_forced: Flag
    """Whether that is because of a jump in the state or the inputs, and not of the motion."""
    arrives: Flag
    """Whether it ends at the stop, with nothing left to do."""

    @classmethod
    def none(cls) -> "Plan":
        return cls(jnp.int32(-1), *[jnp.array(False)] * 3)


class Sighting(NamedTuple):
    """What a step shows."""

    is_void: Flag
    """Whether it must be taken again, shorter."""
    has_passed: Flag
    """Whether it stands, and ends just past a surface."""
    search: Search


def plan(flow: Flow, search: Search, t: Time, y: Vector, stop: Time) -> tuple[Time, Plan]:
    """The end of the segment that starts at `t`, with its derivative."""
    surfaces, regime = flow.surfaces, search.regime
    now, end, (margins, rates), sides = jax.lax.stop_gradient(
        (t, stop, flow.approach(regime, t, y), flow.sides(regime, t, y))
    )
    resolution, slack = jnp.tile(search.resolution(surfaces, now), 2), _slacks(search)
    delays = jnp.where(rates < 0, margins / -rates, jnp.inf)
    is_out = (margins < -slack) & ~(jnp.abs(delays) <= 2 * resolution)
    # A `z` that stays at zero, as when an input is, gives a comparison its value at equality.
    is_idle = ~surfaces.in_state & ~surfaces.is_event & surfaces.is_sign & (sides.z == 0)
    is_idle &= (regime.held != 0) & (rates.reshape(2, -1) == 0).all(axis=0)
    is_out |= jnp.tile(is_idle | is_displaced(search, sides), 2)

    is_affine = np.tile(surfaces.is_affine, 2)
    reach = resolution + jnp.where(search.is_close, _NEWTON_REACH * search.scale, 0)
    delays = jnp.where(is_affine | (delays <= reach), jnp.maximum(delays, 0), jnp.inf)
    is_forced, room = is_out.any(), jnp.maximum(end - now, 0)
    soonest, blur = jnp.where(is_forced, 0, delays.min()), rounding(jnp.maximum(abs(now), abs(end)))
    has_target = soonest <= jnp.minimum(room, search.aim) + blur
    target = _first(jnp.where(is_forced, is_out, delays <= soonest + blur))
    target = jnp.where(has_target, target, -1)
    is_located = (target == search.target) & (soonest <= pick(target, resolution))
    crosses = has_target & (is_forced | is_located | pick(target, jnp.asarray(is_affine)))
    arrives = ~has_target & (search.aim >= room)

    newton = lambda: flow.delay(regime, t, y, target)
    moving = t + jax.lax.cond(has_target & ~is_forced, newton, lambda: jnp.zeros_like(t))
    length = jnp.where(has_target, soonest, search.aim)
    value = jnp.where(length + blur >= room, jnp.maximum(end, now), now + length)
    return (
        jnp.where(arrives, stop, value + (moving - jax.lax.stop_gradient(moving))),
        Plan(target, crosses, is_forced, arrives),
    )


def watch(flow: Flow, search: Search, t: Time, length: Scalar, y: Vector, end: Vector) -> Sighting:
    """Whether a step from `y` to `end` passed a surface, even if it came back."""
    surfaces, regime, never = flow.surfaces, search.regime, jnp.array(False)
    if surfaces.is_affine.all():
        return Sighting(never, never, search)
    which = np.flatnonzero(~np.tile(surfaces.is_affine, 2))
    t, length, y, end = jax.lax.stop_gradient((t, length, y, end))

    def at(t: Time, y: Vector) -> tuple[Array, ...]:
        margins, rates = flow.approach(regime, t, y)
        return margins[which], length * rates[which], length * flow.rate(regime, t, y)

    (first, slope, start_rate), (last, end_slope, end_rate) = jax.lax.stop_gradient(
        (at(t, y), at(t + length, end))
    )
    shift = jnp.maximum(_slacks(search)[which], -first)
    cubic = _Cubic.through(first + shift, slope, last + shift, end_slope)
    dip = cubic.lowest()
    dips = cubic(dip) < 0
    passed = dips | (last + shift < 0)
    share = _first_root(cubic, jnp.where(dips, dip, 1), passed)
    # A margin that has been at rest has a double root, which the end of the step shows better.
    is_flat = passed & (last < 0) & (first + 4 * share * slope >= 0) & (first <= shift)
    double = jnp.clip(1 - 2 * last / jnp.where(end_slope < 0, end_slope, -1), 0.1, 0.9)
    share = jnp.where((is_flat == passed).all(), jnp.where(passed, double, 1).min(), share)

    # A margin may move much faster than the state does, as the sine of the time can.
    path = _Cubic.through(y, start_rate, end, end_rate)
    error = lambda s: flow.bounded(regime, t + s * length, path(s))[which] + shift - cubic(s)
    misfit = jax.lax.stop_gradient(abs(jax.vmap(error)(_TEST_POINTS.astype(t.dtype))).max(axis=0))
    least = jnp.minimum(jnp.minimum(first, last) + shift, cubic(dip))
    size = jnp.abs(first) + jnp.abs(last) + jnp.abs(slope) + jnp.abs(end_slope)
    least_allowed = float(jnp.finfo(t.dtype).eps) ** 0.35 * size + shift
    allowed = jnp.maximum(jnp.minimum(least / 4, (abs(first) + abs(last)) / 50), least_allowed)
    is_unresolved = ((misfit > allowed) & (size > 0) & ~jnp.tile(regime.slides, 2)[which]).any()

    seen = search._replace(
        scale=jnp.where(search.is_close, jnp.maximum(search.scale, length), length),
        is_close=jnp.array(True),
    )
    resolution = jnp.tile(seen.resolution(surfaces, t), 2)[which]
    is_late = passed & ~((last < 0) & (last * length >= resolution * end_slope))
    is_void = (is_late.any() | is_unresolved) & (length > 2 * resolution.max())
    share = jnp.where(is_unresolved, jnp.minimum(share, 0.5), share)
    is_seen = passed.any() & ~is_unresolved
    search = jax.tree.map(lambda new, old: jnp.where(is_seen, new, old), seen, search)
    search = search._replace(aim=jnp.where(is_void, share * length, search.aim))
    return Sighting(is_void, passed.any() & ~is_void, search)


def is_displaced(search: Search, sides: Sides) -> Array:
    """For each surface, whether the state slides on it and is no longer there."""
    gap = jnp.minimum(jnp.abs(sides.z - sides.lower), jnp.abs(sides.upper - sides.z))
    return search.regime.slides & (gap > _DISPLACED * search.slack)


def rounding(t: Time) -> Scalar:
    return 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)


class _Cubic(NamedTuple):
    """A polynomial in the share of a step, by its coefficients from the constant up."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def through(cls, first: Array, slope: Array, last: Array, end_slope: Array) -> "_Cubic":
        rise = last - first
        return cls(first, slope, 3 * rise - 2 * slope - end_slope, slope + end_slope - 2 * rise)

    def __call__(self, s: Array | float) -> Array:
        return self.a + s * (self.b + s * (self.c + s * self.d))

    def lowest(self) -> Array:
        """Where its local minimum is, or 1 if that is not inside the step."""
        b, c, d = (each / (abs(self.b) + abs(self.c) + abs(self.d) + 1e-30) for each in self[1:])
        root = jnp.sqrt(jnp.maximum(c * c - 3 * b * d, 0))
        top, bottom = jnp.where(c > 0, -b, root - c), jnp.where(c > 0, c + root, 3 * d)
        s = top / jnp.where(bottom > 0, bottom, jnp.inf)
        return jnp.where((s > 0) & (s < 1) & (root > 0), s, 1)


def _first_root(cubic: _Cubic, negative_at: Array, has_root: Array) -> Scalar:
    """A share of the step that is just short of the first root of any of the cubics."""

    def halve(k: Array, share: Scalar) -> Scalar:
        trial = share + jnp.exp2(-1 - k)
        is_past = (has_root & (cubic(jnp.minimum(trial, negative_at)) < 0)).any()
        return jnp.where(is_past, share, trial)

    dtype, cell = cubic.a.dtype, 0.5**_BISECTIONS
    counts = jnp.arange(_BISECTIONS, dtype=dtype)
    share, _ = jax.lax.scan(lambda s, k: (halve(k, s), None), jnp.zeros((), dtype), counts)
    return jnp.maximum(share - cell, cell)


def _slacks(search: Search) -> Margins:
    return jnp.tile(jnp.where(search.regime.slides, 0, search.slack), 2)


def _first(flags: Array) -> Int[Array, ""]:
    return jnp.where(flags, np.arange(len(flags), dtype=np.int32), len(flags)).min()
