"""Simulated paths, over which the bounds take expectations."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.records import Inputs
from ..engine.tracing.primitives import is_staged
from ..models.model import Model
from ..simulation.run import simulate_scenario
from ..simulation.scenario import checked_scenario
from ..simulation.solver_choice import scenarios_to_try
from .ode import Times


def sample_paths(
    model: Model, t: Times, inputs: Inputs | None, key: PRNGKeyArray, runs: int
) -> Float[Array, "runs times n"]:
    """The states that `simulate` gives at its default settings."""
    scenario = checked_scenario(
        model, t, inputs, "samples", None, None, None, None, None, None, 0.0, 100_000, "auto"
    )
    if is_staged():
        # A bound takes no `solver`, so under `jit` the stiff one must be compiled too.
        scenario = scenarios_to_try(scenario)[-1]
    path = lambda key: simulate_scenario(scenario, key, throw=True).x
    return jax.vmap(path)(jax.random.split(key, runs))
