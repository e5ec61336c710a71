"""The solver of a filter that was given none."""

import diffrax
import equinox as eqx


class Automatic(diffrax.Tsit5):
    """`Tsit5`, until the driver finds that `Rosenbrock` suits the equation better."""

    may_switch: bool = eqx.field(static=True, default=False)
    """Whether the caller will run again with `Rosenbrock`, so that a stiff run can stop early."""


def method_name(solver: diffrax.AbstractSolver) -> str:
    return "Tsit5" if isinstance(solver, Automatic) else type(solver).__name__
