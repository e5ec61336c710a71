"""The steady states of a batch of runs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...common.arrays import float_dtype, is_known_zero, replace_fields
from ...common.types import Flag, Params, State, Time
from ...data.records import Samples
from ...driver.beliefs import PointMass
from ...driver.choice import known_ode_filter
from ...driver.run import estimate_unchecked
from ...filters.gaussian.kalman import ExtendedFilter
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...simulation.steady_state import SteadyState
from ...solvers.rosenbrock import Rosenbrock
from .columns import PARAMETER

_FIRST_SPANS = math.pi / 2
"""No round number, so that no event falls on the end of one stretch and the start of the next."""
_GROWTH, _TIMED_SPANS, _LAST_SPANS = 10, 1e3, 1e12
_FLOOR = 1e-4
"""A state that decays is measured against this share of its peak."""

_Values = Float[Array, " parameters"]


class _Stretch(NamedTuple):
    start: Time
    end: Time
    state: State
    peak: State
    is_steady: Flag


class SteadyStates:
    """Where a model comes to rest from its prior, for each row of `table`. NaN if it does not.

    PEtab's steady state is the end of a run, with its events and its time, which `SteadyState`
    leaves out. So the model is solved over stretches that grow tenfold, until one changes no state.
    The derivatives are forward sensitivities, which the kernel takes, in every parameter at once.

    Args:
        model: Its parameter `PARAMETER` takes a row.
        prior: The model's start, as a function of the parameters.
        names: The parameters that the drift, the events and the prior read.
        table: Each run's own numbers.
        starts: Each run's first time.
        span: The scale of the problem's times.
        is_timed: Whether an event or a rate may change things after a time of rest.
    """

    def __init__(
        self,
        model: Model,
        prior: Callable[[Params], Gaussian],
        names: Sequence[str],
        table: Float[np.ndarray, "runs columns"],
        starts: Float[np.ndarray, " runs"],
        span: float,
        is_timed: bool,
    ):
        self.model, self.prior, self.names = model, prior, names
        self.table, self.starts, self.span, self.is_timed = table, starts, span, is_timed
        self.is_noisy = callable(model.diffusion) or not is_known_zero(model.diffusion)
        noise_free = model.replace(diffusion=0.0) if self.is_noisy else model
        self.filter = known_ode_filter(ExtendedFilter(noise_free, solver=Rosenbrock()), 0)

    @staticmethod
    def final_time(span: float) -> float:
        return _LAST_SPANS * span

    def __call__(self, p: Params) -> tuple[Float[Array, "runs n"], Float[Array, "runs n n"] | None]:
        """The states, and their stationary covariances if there is state noise."""
        states = jax.custom_jvp(lambda values: self._states(values))

        @states.defjvp
        def _(primals: tuple[_Values], tangents: tuple[_Values]) -> tuple[Array, Array]:
            slopes, value = jax.jacfwd(lambda v: 2 * (self._states(v),), has_aux=True)(*primals)
            return value, slopes @ tangents[0]

        values = jnp.array([p[name] for name in self.names], float_dtype())
        means = jax.jit(states)(values) if self.names else self._states(values)
        if not self.is_noisy:
            return means, None
        t, u = jnp.asarray(self.final_time(self.span)), jnp.zeros(0)
        law = lambda x, row: SteadyState(x).law(self.model.with_params(_with_row(p, row)), t, u)
        return means, jax.vmap(law)(means, self.table).cov

    def _states(self, values: _Values) -> Float[Array, "runs n"]:
        p = dict(zip(self.names, values, strict=True))
        one = lambda row, start: self._state(_with_row(p, row), jnp.asarray(start, float_dtype()))
        if len(self.starts) > 1:
            return jax.vmap(one)(self.table, self.starts)
        return one(jnp.asarray(self.table[0]), self.starts[0])[None]

    def _state(self, p: Params, start: Time) -> State:
        first = self.prior({**self.model.params, **p}).mean
        flt = replace_fields(self.filter, model=self.filter.model.with_params(p))
        tolerance = 1e-6 if float_dtype() == np.float64 else 1e-3
        earliest = self.span * (_TIMED_SPANS if self.is_timed else _GROWTH)

        def further(last: _Stretch) -> _Stretch:
            blank = Samples(jnp.stack([last.start, last.end]), np.full((2, first.size), np.nan))
            state = estimate_unchecked(flt, blank, PointMass(last.state), extras=False)[0].mean[-1]
            peak = jnp.maximum(last.peak, jax.lax.stop_gradient(abs(state)))
            is_still = abs(state - last.state) <= tolerance * (abs(state) + _FLOOR * peak)
            is_steady = is_still.all() & (last.end > earliest)
            return _Stretch(last.end, _GROWTH * last.end, state, peak, is_steady)

        def goes_on(last: _Stretch) -> Flag:
            is_alive = jnp.isfinite(last.state).all() & (last.start < self.final_time(self.span))
            return is_alive & ~last.is_steady

        end, peak = (
            jnp.full_like(start, _FIRST_SPANS * self.span),
            jax.lax.stop_gradient(abs(first)),
        )
        last = _Stretch(start, end, first, peak, jnp.array(False))
        last = jax.lax.while_loop(goes_on, further, last)
        return jnp.where(last.is_steady, last.state, jnp.nan)


def _with_row(p: Params, row: Array) -> Params:
    return {**p, PARAMETER: row} if row.size else p
