"""The leading terms of the bounds, when the sensor's noise or the nonlinearity is small."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.arrays import Boxed
from ..common.compilation import model_jit
from ..common.display import Displayed
from ..common.status import refuse_if
from ..common.types import Input, Scalar, Time
from ..data.records import Inputs, count_inputs
from ..data.timeline import input_at
from ..errors import ModelError, OptionError
from ..filters.scalar.nominal import as_nominal_slope
from ..filters.scalar.sector_bounds import (
    Coefficients,
    SectorBounds,
    Slope,
    Slopes,
    make_sectors,
    number_at,
    slope_of,
)
from ..models.model import Model
from ..models.structure import is_linear
from .marginal import expectations
from .mse import checked_problem
from .ode import ODE, solve
from .riccati import riccati_rate


class Expansion(Displayed, eqx.Module):
    """Approximations to the bounds of `mse_bounds`. They are not bounds themselves.

    Attributes:
        t: The times.
        lower: The approximation to l(t).
        upper: The approximation to u(t).
        optimum: The approximation to the optimal error.
        leading: The first term of that.
    """

    t: Float[Array, " times"]
    lower: Float[Array, " times"]
    upper: Float[Array, " times"]
    optimum: Float[Array, " times"]
    leading: Float[Array, " times"]


def low_noise_expansion(
    model: Model,
    t: ArrayLike,
    drift_slope: Slopes | None = None,
    sensor_slope: Slopes | None = None,
    *,
    over: ArrayLike | None = None,
    inputs: Inputs | None = None,
) -> Expansion:
    """l and u to second order in the sensor's noise ε. It takes what `mse_bounds` does.

    With `g = σ ε / c`, each bound is

        g + (a - g' / (2 g)) g² / σ²

    where (a, c) is (a₋, c₊) for `lower` and (a₊, c₋) for `upper`. `optimum` and `leading` are both
    g, with c the middle of the sensor's slopes. None of them holds in the first few multiples of
    `ε / (σ c)` of time, in which the prior is forgotten.

    Equations (39) and (40) of Saydy and Blankenship; `mse_bounds` gives the reference.
    """
    sectors = make_sectors(drift_slope, sensor_slope, over)
    model, t, inputs, one = checked_problem(model, sectors, t, inputs, "low_noise_expansion")
    u, u_rate = jax.jvp(lambda t: input_at(inputs, t), (t,), (jnp.ones_like(t),))
    lower, upper, leading = _low_noise_terms(model, sectors, t, u, u_rate).T
    one *= refuse_if(
        ~jnp.isfinite(upper).all(),
        lambda: "The low-noise expansion needs a diffusion and a sensor slope that are never zero.",
    )
    return Expansion(t, one * lower, one * upper, one * leading, one * leading)


@model_jit
@eqx.filter_vmap(in_axes=(None, None, 0, 0, 0))
def _low_noise_terms(
    model: Model, sectors: SectorBounds, t: Time, u: Input, u_rate: Input
) -> Array:
    def first_order(t: Time, u: Input) -> tuple[Array, Coefficients]:
        c = sectors.at(model, t, u)
        slopes = jnp.stack([c.sensor_high, c.sensor_low, (c.sensor_low + c.sensor_high) / 2])
        return jnp.sqrt(c.state_noise * c.sensor_noise) / slopes, c

    first, change, c = jax.jvp(first_order, (t, u), (jnp.ones_like(t), u_rate), has_aux=True)
    growth = jnp.stack([c.drift_low, c.drift_high]) - change[:2] / (2 * first[:2])
    return first.at[:2].add(growth * first[:2] ** 2 / c.state_noise)


def weak_expansion(
    model: Model,
    t: ArrayLike,
    linear_slope: Slope,
    drift_slope: Slopes | None = None,
    *,
    over: ArrayLike | None = None,
    inputs: Inputs | None = None,
    points: int = 201,
) -> Expansion:
    """l, u and the optimal error to first order in ε, for a drift `a x + ε f(x)`.

    `leading` is r(t), the Kalman-Bucy variance for the slope a. Each other result is `r + δ`:

        r' = σ² + 2 a r - (c² / ρ²) r²
        δ' = 2 (a - c² r / ρ²) δ + 2 (b - a) r,    δ(0) = 0

    Here b is the least slope of the whole drift for `lower`, the greatest for `upper`, and the
    expected slope for `optimum`. That expectation is found on a grid.

    Equations (5), (15) and (17) in section 3 of Saydy and Blankenship; `mse_bounds` gives the
    reference.

    Args:
        model: A model that `mse_bounds` takes, with a linear sensor.
        t: Times, in order.
        linear_slope: a: a number, or a function of `t` or of `(t, p)`.
        drift_slope: The least and greatest slope of the whole drift, as for `mse_bounds`.
        over: As for `mse_bounds`, and the range of the grid too.
        inputs: The known inputs, if the model takes any.
        points: The nodes of the grid.
    """
    sectors, slope = make_sectors(drift_slope, None, over), as_nominal_slope(linear_slope)
    if slope is None:
        raise OptionError("linear_slope must be a number or a function, not None.")
    if isinstance(model, Model) and not is_linear("sensor", model, count_inputs(inputs)):
        raise ModelError("weak_expansion needs a sensor that is linear in the state.")
    model, t, inputs, one = checked_problem(model, sectors, t, inputs, "weak_expansion")
    slope_at = lambda t, x, u: slope_of("drift", model, t, u)(x)[None]
    table = expectations(slope_at, model, t, inputs, sectors.over, points)
    return Expansion(t, *(one * solve(_FirstOrder(model, sectors, slope), model.t0, t, table).T))


class _FirstOrder(ODE):
    """r plus the corrections (17), (15) and (5), then r. `u` ends with the drift's mean slope."""

    model: Model
    sectors: SectorBounds
    linear_slope: Boxed

    def initial(self) -> Array:
        return jnp.full(4, self.model.initial_law().cov[0, 0])

    def rate(self, t: Time, value: Array, u: Input) -> Array:
        c, nominal = self.sectors.at(self.model, t, u[:-1]), value[-1]
        slope: Scalar = number_at(self.linear_slope.open(), "linear_slope", t, self.model)
        information = c.sensor_low**2 / c.sensor_noise
        excess = jnp.stack([c.drift_low, c.drift_high, u[-1], slope]) - slope
        correction = 2 * (slope - information * nominal) * (value - nominal) + 2 * excess * nominal
        return riccati_rate(nominal, c.state_noise, slope, information) + correction
