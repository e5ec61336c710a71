"""Bounds on the least mean square error of any filter, for one state observed continuously."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.compilation import model_jit
from ..common.display import Displayed
from ..common.status import refuse_if
from ..common.types import Input, Scalar, Time
from ..data.records import Inputs, count_inputs
from ..filters.scalar.gains import correction_rate
from ..filters.scalar.sector_bounds import Coefficients, SectorBounds, Slopes, make_sectors
from ..filters.scalar.sector_checks import check_sectors
from ..models.model import Model
from ..models.structure import is_steady, require_scalar
from .ode import ODE, Times, solve
from .riccati import riccati, riccati_rate
from .times import checked_schedule, start_of, started


class MSEBounds(Displayed, eqx.Module):
    """A bracket on the optimal filter's mean square error, with one value per time.

    Attributes:
        t: The times.
        lower: l(t). No filter does better.
        upper: u(t). `BoundOptimalFilter` does at least as well.
        nominal: r(t), the Kalman-Bucy variance for the middle of each range of slopes.
    """

    t: Float[Array, " times"]
    lower: Float[Array, " times"]
    upper: Float[Array, " times"]
    nominal: Float[Array, " times"]
    kind: ClassVar[str] = "increments"


def mse_bounds(
    model: Model,
    t: ArrayLike,
    drift_slope: Slopes | None = None,
    sensor_slope: Slopes | None = None,
    *,
    over: ArrayLike | None = None,
    inputs: Inputs | None = None,
) -> MSEBounds:
    """Saydy and Blankenship's bounds on the best possible error, under continuous observation.

    For `dx = f dt + σ dW` and `dy = h dt + ρ dV`, let the slope of f lie between a₋ and a₊, and
    the size of that of h between c₋ and c₊. The least mean square error of any filter lies between
    the solutions of two Riccati equations, which start at the prior's variance:

        l' = σ² + 2 a₋ l - (c₊² / ρ² + (a₊ - a₋)² / σ²) l²
        u' = σ² + 2 a₊ u - (c₋² / ρ²) u²

    Use them to see whether a better filter could exist, for a model with one state. They are in
    closed form if no coefficient depends on the time or the inputs. They can be differentiated and
    batched, in the model and in the slopes.

    L. Saydy and G. L. Blankenship, "A bound approach to asymptotic optimality in nonlinear
    filtering of diffusion processes", Systems Research Center, University of Maryland,
    equations (9) and (10).

    Args:
        model: A model with one state, one output and additive noise.
        t: Times, in order. The prior holds at the model's `t0`, or else at the first.
        drift_slope: `(low, high)`, between which the drift's slope in `x` stays. Each is a number,
            or a function of `t` or of `(t, p)`; or one such function returns the pair. A linear
            drift needs none.
        sensor_slope: The same for the sensor. It must not change sign.
        over: `(x_low, x_high)`, a range in which the state stays. Slopes that are not given are
            found over it, and those that are given are checked over it.
        inputs: The known inputs, if the model takes any.

    Raises:
        ModelError: If a hypothesis of the theory fails. The message says which.
    """
    sectors = make_sectors(drift_slope, sensor_slope, over)
    model, t, inputs, one = checked_problem(model, sectors, t, inputs, "mse_bounds")
    equation, n_inputs = _Riccatis(model, sectors), count_inputs(inputs)
    if is_steady(equation.coefficients, n_inputs):
        values = _in_closed_form(equation, t, n_inputs)
    else:
        values = solve(equation, model.t0, t, inputs)
    return MSEBounds(t, *(one * values.T))


def gilman_rhodes_bound(
    model: Model,
    t: ArrayLike,
    drift_slope: Slopes | None = None,
    sensor_slope: Slopes | None = None,
    *,
    over: ArrayLike | None = None,
    inputs: Inputs | None = None,
) -> Float[Array, " times"]:
    """Gilman and Rhodes's lower bound on the best possible error. It takes what `mse_bounds` does.

    The bound is `(1 - s) r`, where r is the `nominal` of `mse_bounds`. With a and c the middle
    slopes, and the gain `k = c r / ρ²`:

        q' = σ² + 2 (a₊ - k c₋) q + k² ρ²,                q(0) = r(0)
        d' = ((a₊ - a)² / σ² + (c₊ - c)² / ρ²) q,         d(0) = 0
        (1 - s) exp(s) = exp(-d)

    The factor `1 - s` only falls with time, so on a long run `mse_bounds` gives the better bound.

    A. S. Gilman and I. B. Rhodes, "Cone-bounded nonlinearities and mean-square bounds: estimation
    lower bound", IEEE Transactions on Automatic Control. The form is that of equations (46) to
    (50) of Saydy and Blankenship (see `mse_bounds`), with the corrections that the manual lists.
    """
    sectors = make_sectors(drift_slope, sensor_slope, over)
    model, t, inputs, one = checked_problem(model, sectors, t, inputs, "gilman_rhodes_bound")
    nominal, _, divergence = solve(_GilmanRhodes(model, sectors), model.t0, t, inputs).T
    return one * nominal * _share(divergence)


def checked_problem(
    model: Model, sectors: SectorBounds, t: ArrayLike, inputs: Inputs | None, who: str
) -> tuple[Model, Times, Inputs | None, Scalar | float]:
    """The problem, and a 1 by which to multiply a result to keep traced checks."""
    t, inputs = checked_schedule(model, t, inputs, who)
    n_inputs = count_inputs(inputs)
    require_scalar(model, n_inputs, who)
    model = started(model, t, inputs)
    for role in ("drift", "sensor"):
        sectors.require(role, model, n_inputs)
    ordered = jnp.all(jnp.diff(t, prepend=start_of(model, t)) >= 0)
    one = refuse_if(~ordered, lambda: f"{who}: times must be in order, and none before t0.")
    return model, t, inputs, one * check_sectors(model, sectors, t, inputs, who, lower=True)


def _per_state_noise(c: Coefficients, value: Scalar) -> Scalar:
    """`value / σ²`. The checks allow σ = 0 only for a linear drift, where the value is 0 too."""
    return value / jnp.where(c.state_noise > 0, c.state_noise, 1)


class _Riccatis(ODE):
    """l, u and r: equations (10), (9) and (50)."""

    model: Model
    sectors: SectorBounds

    def coefficients(self, t: Time, u: Input) -> tuple[Array, Array, Array]:
        c = self.sectors.at(self.model, t, u)
        slopes = jnp.stack([c.drift_low, c.drift_high, (c.drift_low + c.drift_high) / 2])
        gains = jnp.stack([c.sensor_high, c.sensor_low, (c.sensor_low + c.sensor_high) / 2])
        from_drift = _per_state_noise(c, (c.drift_high - c.drift_low) ** 2)
        return c.state_noise, slopes, (gains**2 / c.sensor_noise).at[0].add(from_drift)

    def initial(self) -> Array:
        return jnp.full(3, self.model.initial_law().cov[0, 0])

    def rate(self, t: Time, value: Array, u: Input) -> Array:
        return riccati_rate(value, *self.coefficients(t, u))


@model_jit
def _in_closed_form(equation: _Riccatis, t: Times, n_inputs: int) -> Float[Array, "times 3"]:
    coefficients = equation.coefficients(t[0], jnp.zeros(n_inputs, t.dtype))
    at = lambda elapsed: riccati(equation.initial(), *coefficients, elapsed)
    return jax.vmap(at)(t - start_of(equation.model, t))


class _GilmanRhodes(ODE):
    """r, q and d: equations (50), (49) and (48)."""

    model: Model
    sectors: SectorBounds

    def initial(self) -> Array:
        return jnp.full(3, self.model.initial_law().cov[0, 0]).at[2].set(0)

    def rate(self, t: Time, value: Array, u: Input) -> Array:
        c, (nominal, error, _) = self.sectors.at(self.model, t, u), value
        drift, sensor = (c.drift_low + c.drift_high) / 2, (c.sensor_low + c.sensor_high) / 2
        gain = sensor * nominal / c.sensor_noise
        mismatch = _per_state_noise(c, (c.drift_high - drift) ** 2)
        mismatch += (c.sensor_high - sensor) ** 2 / c.sensor_noise
        return jnp.stack(
            [
                riccati_rate(nominal, c.state_noise, drift, sensor**2 / c.sensor_noise),
                c.state_noise + 2 * c.drift_high * error + correction_rate(c, gain, error),
                mismatch * error,
            ]
        )


@jax.jit
def _share(divergence: Array) -> Array:
    """1 - s, where `(1 - s) exp(s) = exp(-d)`: that is, `-W₀(-exp(-1 - d))`."""
    positive = divergence > 1e-12
    d = jnp.where(positive, divergence, 1)
    # In y = -log(1 - s) the equation is convex, so Newton's method falls straight to the root.
    y = d + jnp.sqrt(2 * d)
    for _ in range(6):
        y = y + (y + jnp.expm1(-y) - d) / jnp.expm1(-y)
    return jnp.where(positive, jnp.exp(-y), 1)
