"""The Monte Carlo studies of Saydy and Blankenship's section 5, over a horizon of 2."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...bounds.mse import MSEBounds, mse_bounds
from ...driver.estimate import Estimate
from ...filters.scalar.gains import BoundOptimalFilter, ConstantGainFilter, LinearGainFilter
from ...filters.scalar.nominal import NominalKalmanFilter
from ...simulation.run import Simulation
from ...studies.montecarlo import monte_carlo
from ...studies.result import Study
from .model import low_noise, weakly_nonlinear

WEAK_EPSILONS = (0.2, 0.1, 0.05)
LOW_NOISE_EPSILONS = (0.3, 0.1, 0.05)


class Case(NamedTuple):
    """One example at one ε."""

    epsilon: float
    study: Study
    """Its `measured` has each filter's error, averaged over the second half of the run."""
    bounds: MSEBounds
    leading: np.ndarray
    """The limit of the optimal error as ε falls: r(t), or ε itself."""


def weak_case(epsilon: float, runs: int, key: PRNGKeyArray) -> Case:
    """Example 1, with the Kalman filter of its linear part."""
    model, t = weakly_nonlinear(epsilon), np.linspace(0, 2, 101)
    filters = {"KF": NominalKalmanFilter(model, drift_slope=-1.0)}
    study = monte_carlo(
        filters, model, t, runs=runs, key=key, kind="increments", measure=_late_errors
    )
    linear = mse_bounds(weakly_nonlinear(0.0), t, (-1.0, -1.0))
    bounds = mse_bounds(model, t, (-1.0, -1.0 + epsilon))
    return Case(epsilon, study, bounds, np.asarray(linear.nominal))


def low_noise_case(epsilon: float, runs: int, key: PRNGKeyArray) -> Case:
    """Example 2, with the three filters for low noise."""
    model, t = low_noise(epsilon), np.linspace(0, 2, 401)
    kinds = {"BOF": BoundOptimalFilter, "CGBOF": ConstantGainFilter, "linear": LinearGainFilter}
    filters = {name: kind(model, drift_slope=(0.0, 1.0)) for name, kind in kinds.items()}
    study = monte_carlo(
        filters, model, t, runs=runs, key=key, kind="increments", measure=_late_errors
    )
    return Case(epsilon, study, mse_bounds(model, t, (0.0, 1.0)), np.full(t.size, epsilon))


def second_half(values: Array | np.ndarray) -> Array | np.floating:
    """The average over the second half of the run."""
    return values[len(values) // 2 :].mean()


def _late_errors(
    truth: Simulation, estimates: dict[str, Estimate]
) -> dict[str, Array | np.floating]:
    return {name: second_half((e.mean - truth.x) ** 2) for name, e in estimates.items()}
