"""The bounds' differential equations, solved under error control with no data."""

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Float

from ..common.status import Status, raise_if
from ..common.types import Time
from ..data.records import Inputs
from ..engine.tracing.primitives import any_lane, is_staged
from ..simulation.ode import ODE as ODE
from ..simulation.ode import Times as Times
from ..simulation.ode import integrate
from ..solvers.rosenbrock import MOST_UNKNOWNS, Rosenbrock

_MOST_STEPS, _MOST_EXPLICIT_STEPS = 1_000_000, 1000
"""Between two times. An equation that needs more explicit steps is taken to be stiff."""


def solve(
    equation: ODE, t0: Time | None, t: Times, inputs: Inputs | None
) -> Float[Array, "times size"]:
    """The solution at the times `t`, by `Tsit5`, or by `Rosenbrock` if the equation is stiff."""
    attempt = lambda solver, max_steps: integrate(equation, t0, t, inputs, solver, max_steps)
    if jax.eval_shape(equation.initial).size > MOST_UNKNOWNS:
        solution = attempt(diffrax.Tsit5(), _MOST_STEPS)
    else:
        explicit = attempt(diffrax.Tsit5(), _MOST_EXPLICIT_STEPS)
        implicit = lambda: attempt(Rosenbrock(), _MOST_STEPS)
        is_stiff = any_lane(explicit.status == Status.MAX_STEPS)
        if is_staged():
            solution = jax.lax.cond(is_stiff, implicit, lambda: explicit)
        else:
            solution = implicit() if is_stiff else explicit
    one = raise_if(solution.status != 0, _describe, solution.status, solution.failed_at)
    return one * solution.values


def _describe(status: np.ndarray, t: np.ndarray) -> str:
    return (
        f"The equation of the bound could not be solved as far as t = {t:.9g}: "
        f"{Status(int(status)).cause}. Check that the model and the slopes are finite until then."
    )
