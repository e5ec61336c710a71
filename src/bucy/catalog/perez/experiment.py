"""The experiments of Perez, Perez and Soto (2010), on the cubic sensor."""

from typing import Any

import diffrax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...driver.estimate import Estimate
from ...filters.gaussian.kalman import ExtendedFilter, PolynomialFilter
from ...filters.gaussian.lifted import LiftedFilter
from ...filters.grid.zakai import GridFilter
from ...models.gaussian import Gaussian
from ...simulation.run import Simulation, simulate
from ...studies.montecarlo import monte_carlo
from ...studies.result import Study
from .model import cubic_sensor

_STEP = 0.001


def perez_filter(**settings: Any) -> LiftedFilter:
    """The paper's filter, from the paper's start: z = 1000 and x = 10, while the state is 0."""
    start = Gaussian([1000.0, 10.0], [[15.0, 3.0], [3.0, 1.0]])
    return LiftedFilter(cubic_sensor(), start, **settings)


def perez_run(key: PRNGKeyArray) -> tuple[Simulation, dict[str, Estimate]]:
    """The paper's run, up to t = 0.05.

    Returns:
        The truth, and the estimates named "lifted" and "extended". The extended Kalman filter
        starts from the same belief about x, which is N(10, 1).
    """
    model = cubic_sensor(prior=Gaussian(10.0, 1.0))
    truth = simulate(model, np.linspace(0, 0.05, 501), key=key, kind="increments", x0=[0.0])
    filters = {"lifted": perez_filter(scheme="sde"), "extended": ExtendedFilter(model)}
    return truth, {name: flt(truth.data) for name, flt in filters.items()}


def perez_study(key: PRNGKeyArray, runs: int = 3000, **options: Any) -> Study:
    """A fair comparison up to t = 3, with the state and every filter started from N(0, 1).

    The filters are "grid", which is the optimum, "closure", "extended" and "lifted". For each,
    `measured` holds the grid's variance plus the squared distance from the grid's mean. That has
    the expectation of `mse`, with less noise. `options` are for `monte_carlo`.
    """
    model, t = cubic_sensor(), np.linspace(0, 3, 3001)
    steps: dict[str, Any] = {"solver": diffrax.Heun(), "dt": _STEP}
    # Only a long study repays the time that the kernel takes to compile a grid.
    backend = "auto" if runs > 200 else "xla"
    filters = {
        # The state at t = 3 is N(3, 4), and at x = 11 the posterior's deviation is only 0.05.
        "grid": GridFilter(model, bounds=(-6, 13), points=281, backend=backend, **steps),
        "closure": PolynomialFilter(model, **steps),
        "extended": ExtendedFilter(model, **steps),
        "lifted": LiftedFilter(model, **steps),
    }
    options = steps | {"measure": _expected_errors} | options
    return monte_carlo(filters, model, t, runs=runs, key=key, kind="increments", **options)


def _expected_errors(truth: Simulation, estimates: dict[str, Estimate]) -> dict[str, Array]:
    best = estimates["grid"]
    return {
        name: best.cov[:, 0, 0] + (estimate.mean[:, 0] - best.mean[:, 0]) ** 2
        for name, estimate in estimates.items()
    }
