"""The stable equilibrium that a drift reaches from a state, and its derivatives.

A stiff solver follows `dx/dt = f(x)` from `x0` over ever longer spans, until Newton's step is
small. Newton's method then finishes. If `f` conserves the totals `L x`, its Jacobian `J` is
singular. With columns `U` that complete the range of `J`, the equilibrium is then the root of

    F(x) = f(x) + U L (x - x0),

whose Jacobian `J + U L` is regular. Derivatives come from that equation and not from the path. They
include those of `L`, as when a total weighs concentrations by volumes that are fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..common.status import Status
from ..common.types import Flag, Input, Matrix, Scalar, State, Time
from ..engine.tracing.primitives import is_differentiated
from ..models.model import Model
from ..solvers.rosenbrock import Rosenbrock
from .ode import ODE, integrate

_MOST_ROUNDS, _GROWTH, _STEPS_PER_ROUND, _MOST_NEWTON_STEPS = 40, 10, 10_000, 8
_FLOOR = 1e-4
"""A state that decays is measured against this share of its peak."""
_EXACT_ORDERS = 4
"""Each step with a fixed Jacobian from the root itself makes one more order of derivative exact."""

Rate = Callable[[State], State]
Mask = Bool[Array, " n"]


class _Frame(NamedTuple):
    """Units in which the Jacobian's rows and columns are of order one, and its null spaces there.

    The bases are square, with zero columns, so that no shape depends on the rank.
    """

    unit: State
    rate_unit: State
    left: Matrix
    right: Matrix
    is_null: Mask
    held: Mask
    """States that are tied to their starting values."""

    def scaled(self, jacobian: Matrix) -> Matrix:
        scaled = jacobian * self.unit / self.rate_unit[:, None]
        return jnp.where(self.held[:, None], -jnp.eye(len(scaled), dtype=scaled.dtype), scaled)

    def totals(self, scaled: Matrix) -> Matrix:
        """`L`, as a differentiable function of a Jacobian of constant rank, with `L right = I`."""
        rows = jnp.linalg.solve((scaled + self.left @ self.right.T).T, self.right).T
        rows *= self.unit / self.rate_unit
        return jnp.linalg.solve(rows @ self.right + jnp.diag(~self.is_null), rows)

    def residual(self, rate: State, totals: Matrix, moved: State) -> State:
        """`F`, given `f(x)` and `x - x0`."""
        moved = moved / self.unit
        return jnp.where(self.held, -moved, rate / self.rate_unit) + self.left @ (totals @ moved)


class Equilibrium(NamedTuple):
    state: State
    """NaN if there is none."""
    rate: Rate
    frame: _Frame

    @property
    def unit(self) -> State:
        return self.frame.unit

    @property
    def held(self) -> Mask:
        return self.frame.held

    def linearized(self) -> tuple[Matrix, Matrix]:
        """The Jacobian for `x / unit`, with its totals made to decay, and the projector on them."""
        frame = self.frame
        scaled = frame.scaled(jax.jacfwd(self.rate)(self.state))
        totals, speeds = frame.totals(scaled), frame.rate_unit / frame.unit
        projector = jnp.linalg.solve(scaled + frame.left @ totals, frame.left @ totals)
        return speeds[:, None] * scaled - _geometric_mean(speeds) * projector, projector


def find_equilibrium(model: Model, guess: State, t: Time, u: Input, on_xla: bool) -> Equilibrium:
    """The equilibrium of the drift with `t` and `u` held. It must be stable, given the totals."""
    constant = jax.lax.stop_gradient((model, t, u, guess, abs(guess)))
    flow = _Flow(*constant)
    search = _search(flow, "xla" if on_xla else "auto")
    root, frame, rate = search.x, search.frame, lambda x: model.drift_at(t, x, u)

    rates = jnp.linalg.eigvals(jnp.nan_to_num(Equilibrium(root, flow.at, frame).linearized()[0]))
    # The sign of a rate that is lost in the fastest one's rounding is left to the path to show.
    is_lost = abs(rates) < 100 * _eps(root) * abs(rates).max()
    is_stable = ((rates.real < -1000 * _eps(root) * abs(rates)) | is_lost).all()

    scaled = frame.scaled(jax.jacfwd(rate)(root))
    totals = frame.totals(scaled)
    inverse = jnp.linalg.inv(jax.lax.stop_gradient(scaled + frame.left @ totals))

    def improved(x: State, _: None) -> tuple[State, None]:
        x -= frame.unit * (inverse @ frame.residual(rate(x), totals, x - guess))
        return root + (x - jax.lax.stop_gradient(x)), None

    x = jax.lax.scan(improved, root, length=_EXACT_ORDERS)[0]
    # Where the path chose among equilibria with the same totals, the equation misses its effect.
    is_sound = search.is_close & is_stable & (search.is_conserved | ~is_differentiated(x))
    return Equilibrium(x * jnp.where(is_sound, 1, jnp.nan).astype(x.dtype), rate, frame)


class _Flow(ODE):
    model: Model
    t: Time
    u: Input
    start: State
    peak: State

    def at(self, x: State) -> State:
        return self.model.drift_at(self.t, x, self.u)

    def initial(self) -> State:
        return self.start

    def rate(self, t: Time, value: State, u: Input) -> State:
        return self.at(value)

    def magnitude(self, value: State) -> State:
        return abs(value) + _FLOOR * self.peak


class _Search(NamedTuple):
    x: State
    peak: State
    span: Time
    rounds: Int[Array, ""]
    newton_steps: Int[Array, ""]
    status: Int[Array, ""]
    """That of the latest integration."""
    frame: _Frame
    is_close: Flag
    is_conserved: Flag
    is_growing: Flag
    is_over: Flag


def _search(flow: _Flow, backend: str) -> _Search:
    guess, eps = flow.start, _eps(flow.start)
    tolerance = eps**0.4

    def advance(search: _Search) -> _Search:
        x, peak = search.x, jnp.maximum(search.peak, abs(search.x))
        rate, jacobian = flow.at(x), jax.jacfwd(flow.at)(x)
        size, grain = abs(x) + _FLOOR * peak, 10 * eps * peak.max()
        is_still = (rate == 0) & (x == guess) & ((x == 0) | ~jacobian.any(axis=1))
        frame, totals = _regular_frame(jacobian, _or_largest(size), is_still)
        inverse = frame.unit[:, None] * jnp.linalg.inv(frame.scaled(jacobian) + frame.left @ totals)
        newton = lambda rate, moved: -inverse @ frame.residual(rate, totals, moved)
        zero = jnp.zeros_like(x)
        step, drifted = newton(rate, zero), newton(zero, x - guess)
        is_conserved = (abs(drifted) <= eps ** (1 / 3) * peak + grain).all()

        # A total may not be on the move, however slowly.
        is_level = (abs(frame.left.T @ (rate / frame.rate_unit)) <= 1000 * eps).all()
        is_level &= (jacobian.any(axis=1) | (rate == 0)).all()
        is_close = is_level & (abs(step) <= tolerance * size + grain).all()
        # A steady source is lost in rounding once its total is large, but the peak still grows.
        is_growing = is_close & ~is_conserved & (peak > 2 * search.peak).any()
        is_close &= ~is_growing
        # An oscillation may outlast the steps. If it is linear by then, its end is known.
        length = lambda step: abs(step / frame.unit).max()
        is_linear = length(newton(flow.at(x + step), zero)) <= 1e-3 * length(step)
        is_newton = is_close | (is_level & is_linear & (search.status == Status.MAX_STEPS))
        is_newton |= search.newton_steps > 0

        step += jnp.where(is_conserved, drifted, 0)
        # Rounding must not take a concentration below zero, nor create an absent species.
        is_zero = (((x + step) * x < 0) | ((x == 0) & (rate == 0))) & (abs(x + step) <= grain)
        is_exact = (abs(step) <= eps**0.7 * abs(x)).all()

        fastest = jnp.maximum(frame.rate_unit / frame.unit, abs(rate) / frame.unit).max()
        span = jnp.where(search.rounds == 0, 1 / fastest, _GROWTH * search.span)
        is_stuck = ((search.status != 0) & ~is_newton) | (is_growing & search.is_growing)
        end = jnp.where(is_newton | is_stuck, 0, span)[None]
        onward = _Flow(flow.model, flow.t, flow.u, x, peak)
        run = integrate(
            onward, 0 * end[0], end, None, Rosenbrock(), _STEPS_PER_ROUND, tolerance / 10, backend
        )
        newton_steps = search.newton_steps + is_newton
        is_over = is_stuck | (is_close & is_exact) | (newton_steps >= _MOST_NEWTON_STEPS)
        is_over |= search.rounds >= _MOST_ROUNDS
        x = jnp.where(is_newton, jnp.where(is_zero, 0, x + step), run.values[0])
        counts = (search.rounds + 1, newton_steps, run.status)
        return _Search(x, peak, span, *counts, frame, is_close, is_conserved, is_growing, is_over)

    no, none, square = jnp.array(False), jnp.int32(0), jnp.diag(guess)
    frame = _Frame(guess, guess, square, square, *2 * [jnp.zeros(guess.shape, bool)])
    span = jnp.zeros_like(flow.t)
    first = _Search(guess, flow.peak, span, none, none, none, frame, no, no, no, no)
    return jax.lax.while_loop(lambda search: ~search.is_over, advance, first)


def _regular_frame(jacobian: Matrix, size: State, is_still: Mask) -> tuple[_Frame, Matrix]:
    """The frame and its totals.

    An absent catalyst is a total that would drive a product without end, so that the totals do not
    fix the equilibrium. Only then are the states that have not moved held where they are.
    """

    def holding(held: Mask) -> tuple[_Frame, Matrix]:
        frame = _frame(jacobian, size, held)
        return frame, frame.totals(frame.scaled(jacobian))

    frame, totals = holding(jnp.zeros_like(is_still))
    relative = frame.unit / size
    projector = relative[:, None] * (frame.right @ totals) / relative
    is_regular = abs(projector).max() < _eps(size) ** (-2 / 3)
    return jax.lax.cond(is_regular, lambda: (frame, totals), lambda: holding(is_still))


def _frame(jacobian: Matrix, size: State, held: Mask) -> _Frame:
    jacobian = jnp.where(held[:, None] | ~jnp.isfinite(jacobian), 0, jacobian)
    rows = abs(jacobian * size).max(axis=1)
    rate_unit = jnp.where(rows > 0, rows, size * _geometric_mean(rows / size))
    columns = abs(jacobian * size / rate_unit[:, None]).max(axis=0)
    unit = size / jnp.where((columns > 0) & ~held, columns, 1)
    frame = _Frame(unit, rate_unit, jacobian, jacobian, held, held)
    left, values, right = jnp.linalg.svd(frame.scaled(jacobian))
    is_null = values < 20 * len(size) ** 0.5 * _eps(size)
    return frame._replace(left=left * is_null, right=right.T * is_null, is_null=is_null)


def _or_largest(size: State) -> State:
    return jnp.where(size > 0, size, jnp.where(size.any(), size.max(), 1))


def _geometric_mean(values: State) -> Scalar:
    """That of the positive values, or one."""
    count = jnp.maximum((values > 0).sum(dtype=values.dtype), 1)
    return jnp.exp(jnp.log(jnp.where(values > 0, values, 1)).sum() / count)


def _eps(x: State) -> float:
    return float(jnp.finfo(x.dtype).eps)
