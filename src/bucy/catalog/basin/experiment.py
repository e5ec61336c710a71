"""The experiments of Basin and Alcorta García (2003), on the terpolymerization reactor."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...driver.estimate import Estimate
from ...filters.base import AbstractFilter
from ...filters.gaussian.kalman import ExtendedFilter, PolynomialFilter
from ...filters.gaussian.linearized import LinearizedFilter, MixedFilter
from ...models.gaussian import Gaussian
from ...models.model import Model
from ...simulation.run import Simulation, simulate
from ...studies.montecarlo import monte_carlo
from ...studies.result import Study
from .model import STATES, terpolymer

_EMPTY = np.zeros(len(STATES))
_STEP = 0.005


def basin_sinusoid(**settings: Any) -> tuple[Simulation, dict[str, Estimate]]:
    """The paper's run: an empty reactor, with `sin t` in place of every noise, up to t = 10.

    Args:
        **settings: For every filter, such as `scheme="sde"`.

    Returns:
        The truth, and the estimates named "bilinear", "mixed", "linearized" and "extended".
    """
    model, t = _reactor(), np.linspace(0, 10, 1001)
    truth = simulate(model, t, kind="increments", x0=_EMPTY, disturbance=jnp.sin)
    filters = _filters(model, **_steps_of(0.01) | settings)
    return truth, {name: flt(truth.data) for name, flt in filters.items()}


def basin_study(key: PRNGKeyArray, runs: int = 1000, **options: Any) -> Study:
    """The same four filters under white noise, up to t = 5.

    For each, `measured` holds the square error averaged over the times and the states. `options`
    are for `monte_carlo`.
    """
    model, t, steps = _reactor(), np.linspace(0, 5, 1001), _steps_of(_STEP)
    filters, options = _filters(model, **steps), steps | {"measure": _square_errors} | options
    return monte_carlo(
        filters, model, t, runs=runs, key=key, kind="increments", x0=_EMPTY, **options
    )


def _square_errors(truth: Simulation, estimates: dict[str, Estimate]) -> dict[str, Array]:
    return {name: jnp.mean((each.mean - truth.x) ** 2) for name, each in estimates.items()}


def _reactor() -> Model:
    return terpolymer(diffusion=1.0, noise=1.0, prior=Gaussian(_EMPTY + 0.5, 1.0), feeds=1.0)


def _steps_of(dt: float) -> dict[str, Any]:
    return {"solver": diffrax.Heun(), "dt": dt}


def _filters(model: Model, **settings: Any) -> dict[str, AbstractFilter]:
    return {
        "bilinear": PolynomialFilter(model, **settings),
        "mixed": MixedFilter(model, **settings),
        "linearized": LinearizedFilter(model, **settings),
        "extended": ExtendedFilter(model, **settings),
    }
