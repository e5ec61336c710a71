"""Takes each particle across the switches in the state and the events, within a common step.

A particle's step is solved with its switches held. If that takes it past a surface, it is put back
to where its chord crosses, changes its regime there, and covers the rest by Heun's method. That is
of the second order, and its error counts towards the step's.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...common.types import Input, Scalar, State, Time
from ...data.timeline import Interval
from ...driver.step import Step
from ...engine.tracing.dependence import depends_on
from ...errors import ModelError
from ...models.hybrid.regime import Regime
from ...models.hybrid.runs import Held
from ...models.hybrid.surfaces import Surfaces, find_surfaces
from ...models.model import Model
from ...solvers.crossings.flow import Flow
from ...solvers.crossings.search import Plan, Search
from ...solvers.crossings.transition import cross
from .resampling import Particles

_KICK_AT_EVENT, _KICK_AT_SWITCH = 0.07, 0.2
"""Near a surface, the noise of a step is at most that share of the ensemble's distance from it."""


@dataclasses.dataclass(frozen=True)
class Paths:
    flow: Flow

    @classmethod
    def of(cls, model: Model, t: Time, u: Input, slope: Input | None) -> "Paths | None":
        """None unless a surface depends on the state. The driver stops at the others."""
        surfaces = find_surfaces(model, u.size, inputs_vary=slope is not None)
        if not surfaces.in_state.any():
            return None
        x = jnp.zeros(surfaces.n)
        for event in _state_events(surfaces):
            when = model.as_written("when", event)
            if u.size and depends_on(lambda u, when=when: when(t, x, u), u):
                raise ModelError(
                    f"ParticleFilter cannot take events[{event}], whose `when` reads both the "
                    "state and the inputs. ExtendedFilter can."
                )
        motion = jax.tree_util.Partial(_rate)
        return cls(Flow(surfaces, model.with_holding(None), Interval(t, t, u, slope), motion))

    def held(self, step: Step, x: Particles) -> Float[Array, "particles surfaces"]:
        """The values for a step. One in time may be changing at its start, so its middle counts."""
        flow, middle = self.flow, step.start + step.length / 2

        def of(x: State) -> Held:
            held = jnp.zeros(len(flow.surfaces), x.dtype)
            for _ in range(flow.surfaces.depth):
                natural = lambda t, held=held: flow.sides(Regime(held, held), t, x).natural
                held = jnp.where(flow.surfaces.in_state, natural(step.start), natural(middle))
            return held

        return jax.lax.stop_gradient(jax.vmap(of)(x))

    def drift(self, held: Array, t: Time, x: Particles) -> Particles:
        return jax.vmap(lambda held, x: self.flow.rate(Regime(held, held), t, x))(held, x)

    def mended(
        self, held: Array, step: Step, start: Particles, end: Particles
    ) -> tuple[Particles, Particles]:
        """The ends of the steps with the crossings made, and the error of each."""
        return jax.vmap(lambda *each: self._mended(step, *each))(held, start, end)

    def fired(self, t: Time, before: Particles, after: Particles) -> Particles:
        """The particles after the events that a jump from `before` sets off."""
        return jax.vmap(lambda before, after: self._fired(t, before, t, after))(before, after)

    def kick_ratio(self, step: Step, t: Time, before: Particles, after: Particles) -> Scalar:
        """Above one if the noise is so large that a path could cross and come back unseen."""
        surfaces = self.flow.surfaces
        held = self.held(step, before)
        sides = jax.vmap(lambda held, x: self.flow.sides(Regime(held, held), t, x))
        z, _, lower, upper = sides(held, before)
        kick = jnp.mean((sides(held, after).z - z) ** 2, axis=0)
        gaps = jnp.minimum(z - lower, upper - z) ** 2
        is_near = (gaps < 9 * kick).any(axis=0)
        # A quartile, since the particles that an event has reset may be far away.
        spread = jnp.maximum(jnp.quantile(gaps, 0.25, axis=0), kick * step.span / step.length)
        allowed = np.where(surfaces.is_event, _KICK_AT_EVENT, _KICK_AT_SWITCH) ** 2 * spread
        return jnp.where(is_near & surfaces.in_state, kick / allowed, 0).max()

    def _mended(self, step: Step, held: Held, start: State, end: State) -> tuple[State, State]:
        flow, regime, t, length = self.flow, Regime(held, held), step.start, step.length
        first, last = flow.bounded(regime, t, start), flow.bounded(regime, t + length, end)
        passed: Bool[Array, " margins"] = (last < 0) & np.tile(flow.surfaces.in_state, 2)
        shares = jnp.where(passed, first / jnp.where(passed, first - last, 1), 1)
        target = jnp.argmin(jnp.where(passed, shares, 2)).astype(jnp.int32)
        now, there = t + shares[target] * length, start + shares[target] * (end - start)
        search = Search.first(flow, t, start, resumes=False)._replace(regime=regime)
        no = jnp.array(False)
        change = cross(flow, search, Plan(target, ~no, no, no), now, there)[0]
        event = jnp.where(passed.any(), change.event, -1)
        moved, rest = flow.reset(event, now, there), t + length - now

        early = flow.rate(change.after, now, moved)
        guess, (kept, other) = moved + rest * early, change.after
        leaves = (flow.margins(change.after, t + length, guess) < 0).reshape(2, -1)
        kept = jnp.where(leaves[1], other, kept)
        late = flow.rate(
            Regime(kept, jnp.where(leaves.any(axis=0), kept, other)), t + length, guess
        )
        bend = flow.rate(regime, t + length, end) - flow.rate(regime, t, start)
        error = (rest * abs(late - early) + (now - t) * (rest / length) * abs(bend)) / 2
        mended = self._fired(now, moved, t + length, moved + rest * (early + late) / 2, event)
        return jnp.where(passed.any(), mended, end), jnp.where(passed.any(), error, 0)

    def _fired(
        self, since: Time, before: State, t: Time, x: State, done: Array | int = -1
    ) -> State:
        model, inputs = self.flow.model, self.flow.interval.input
        for event in _state_events(self.flow.surfaces):
            when, then = (model.as_written(role, event) for role in ("when", "then"))  # type: ignore
            was = when(since, before, inputs(since))
            # An event that has just fired is at its zero, give or take the chord's error.
            was_clear = jnp.where(done == event, was < -0.01 * abs(when(t, x, inputs(t))), was <= 0)
            x = jnp.where(was_clear & (when(t, x, inputs(t)) > 0), then(t, x, inputs(t)), x)
        return x


def _state_events(surfaces: Surfaces) -> list[int]:
    in_state = surfaces.in_state[surfaces.is_event]
    return [event for event, counts in zip(surfaces.events, in_state, strict=True) if counts]


def _rate(flow: Flow, regime: Regime, t: Time, x: State) -> State:
    return flow.held(flow.model, regime).drift_at(t, x, flow.interval.input(t))  # type: ignore
