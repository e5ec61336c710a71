"""Upper bounds on the mean square error of Saydy and Blankenship's own filters."""

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.arrays import replace_fields, safe_root
from ..common.status import refuse_if
from ..common.types import Input, Scalar, Time, Vector
from ..data.records import Inputs, count_inputs
from ..errors import OptionError
from ..filters.scalar.gains import GainFilter, LinearGainFilter, correction_rate
from ..filters.scalar.nominal import NominalKalmanFilter
from ..filters.scalar.sector_bounds import as_range, make_sectors, number, scalar_function
from ..filters.scalar.sector_checks import check_sectors
from ..models.structure import require_scalar
from .marginal import expectations
from .ode import ODE, solve
from .riccati import riccati_rate
from .times import checked_schedule, started


def error_bound(
    flt: GainFilter | NominalKalmanFilter,
    t: ArrayLike,
    *,
    inputs: Inputs | None = None,
    epsilon: ArrayLike | None = None,
    over: ArrayLike | None = None,
    points: int = 201,
) -> Float[Array, " times"]:
    """An upper bound on one filter's own mean square error, under continuous observation.

    In the notation of `mse_bounds`, and with k the filter's gain, the bound q starts at the
    prior's variance and solves

        q' = σ² + k² ρ² - 2 k c₋ q + 2 a₊ q           BoundOptimalFilter, ConstantGainFilter
        q' = σ² + k² ρ² - 2 k c₋ q + 2 √(E[f²] q)     LinearGainFilter
        q' = σ² + k² ρ² + 2 (a - k c) q + ε q + E[(Δf - k Δh)²] / ε     NominalKalmanFilter

    In the last, a and c are the slopes of the filter's linear model, and Δf and Δh are what that
    model leaves out. The expectations are over the state with no observations, and are found on a
    grid.

    These are equations (9), (43), (44) and (23) of Saydy and Blankenship; `mse_bounds` gives the
    reference.

    Args:
        flt: One of those four filters.
        t: Times, in order.
        inputs: The known inputs, if the model takes any.
        epsilon: The ε of the last equation. Any positive number gives a bound, and the default is
            the best at each time.
        over: The range of the grid. The default is found from simulated paths.
        points: The nodes of the grid.
    """
    if not isinstance(flt, GainFilter | NominalKalmanFilter):
        raise OptionError(
            "error_bound takes a BoundOptimalFilter, a ConstantGainFilter, a LinearGainFilter or a "
            f"NominalKalmanFilter, not {type(flt).__name__}. monte_carlo measures any filter."
        )
    model, over = flt.model, as_range(over)
    t, inputs = checked_schedule(model, t, inputs, "error_bound")
    model, n_inputs = started(model, t, inputs), count_inputs(inputs)
    flt = replace_fields(flt, model=model)
    require_scalar(model, n_inputs, "error_bound")
    if isinstance(flt, NominalKalmanFilter):
        one = 1.0
        if epsilon is not None:
            epsilon = number(epsilon, "epsilon")
            one = refuse_if(epsilon <= 0, "epsilon must be above 0, not {}.".format, epsilon)
        equation = _NominalBound(flt, epsilon)
        table = expectations(equation.ignored, model, t, inputs, over, points)
        return one * solve(equation, model.t0, t, table)[:, 1]
    if epsilon is not None:
        raise OptionError("epsilon belongs to the bound of a NominalKalmanFilter alone.")
    flt.sectors.require("sensor", model, n_inputs)
    one = check_sectors(model, flt.sectors, t, inputs, "error_bound")
    if isinstance(flt, LinearGainFilter):
        equation = _LinearGainBound(flt)
        inputs = expectations(equation.ignored, model, t, inputs, over, points)
    else:
        flt.sectors.require("drift", model, n_inputs)
        equation = _GainBound(flt)
    return one * solve(equation, model.t0, t, inputs)[:, 0]


class _GainBound(ODE):
    flt: GainFilter

    def initial(self) -> Vector:
        return self.flt.model.initial_law().cov[0]

    def rate(self, t: Time, value: Vector, u: Input) -> Vector:
        c = self.flt.sectors.at(self.flt.model, t, u)
        correction = correction_rate(c, self.flt.gain(c, value[0]), value[0])
        return c.state_noise + 2 * c.drift_high * value + correction


class _LinearGainBound(_GainBound):
    """After the model's inputs, `u` has the expectation of `ignored`."""

    def ignored(self, t: Time, x: Scalar, u: Input) -> Array:
        return self.flt.model.drift_at(t, x[None], u) ** 2

    def rate(self, t: Time, value: Vector, u: Input) -> Vector:
        c = self.flt.coefficients(t, self.flt.model.initial_law(), u[:-1])
        correction = correction_rate(c, self.flt.gain(c, value[0]), value[0])
        return c.state_noise + 2 * safe_root(u[-1] * value) + correction


class _NominalBound(ODE):
    """r and q. After the model's inputs, `u` has the three expectations of `ignored`."""

    flt: NominalKalmanFilter
    epsilon: Scalar | None

    def ignored(self, t: Time, x: Scalar, u: Input) -> Array:
        drift, sensor = (
            scalar_function(role, self.flt.model, t, u)(x) - self.flt.linear_part(role, t, x, u)[0]
            for role in ("drift", "sensor")
        )
        return jnp.stack([drift**2, drift * sensor, sensor**2])

    def initial(self) -> Array:
        return jnp.full(2, self.flt.model.initial_law().cov[0, 0])

    def rate(self, t: Time, value: Array, u: Input) -> Array:
        (nominal, bound), model, moments = value, self.flt.model, u[-3:]
        x = model.initial_law().mean[0]
        c = make_sectors(None, None, None).at(model, t, u[:-3], near=x)
        drift, sensor = (
            self.flt.linear_part(role, t, x, u[:-3])[1] for role in ("drift", "sensor")
        )
        gain = sensor * nominal / c.sensor_noise
        ignored = moments[0] - 2 * gain * moments[1] + gain**2 * moments[2]
        if self.epsilon is None:
            forcing = 2 * safe_root(ignored * bound)
        else:
            forcing = self.epsilon * bound + ignored / self.epsilon
        noise = c.state_noise + gain**2 * c.sensor_noise
        return jnp.stack(
            [
                riccati_rate(nominal, c.state_noise, drift, sensor**2 / c.sensor_noise),
                noise + 2 * (drift - gain * sensor) * bound + forcing,
            ]
        )
