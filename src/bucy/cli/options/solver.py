"""The flags that say how the equations are integrated, for a filter and for a simulation."""

import functools
from typing import Any

import click
import diffrax

from ...common.arrays import listing
from ...solvers.rosenbrock import Rosenbrock
from .flags import POSITIVE, Command, together

Stepping = dict[str, Any]
"""Keyword arguments for a filter or for `simulate`. Only those that were given are there."""

_EXPLICIT = (
    diffrax.Tsit5,
    diffrax.Dopri5,
    diffrax.Dopri8,
    diffrax.Bosh3,
    diffrax.Heun,
    diffrax.Euler,
)
_IMPLICIT = (Rosenbrock, diffrax.Kvaerno3, diffrax.Kvaerno5, diffrax.ImplicitEuler)
_SOLVERS = {kind.__name__.lower(): kind for kind in (*_EXPLICIT, *_IMPLICIT)}

_FLAGS = {
    "solver": click.option(
        "--solver",
        type=click.Choice(list(_SOLVERS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {listing(_SOLVERS)}. The last four are for stiff models. By default it is "
        "chosen to suit the model.",
    ),
    "dt": click.option(
        "--dt", type=POSITIVE, metavar="STEP", help="Fixed steps, in place of error control."
    ),
    "max_dt": click.option(
        "--max-dt", type=POSITIVE, metavar="STEP", help="The longest step under error control."
    ),
    "rtol": click.option("--rtol", type=POSITIVE, metavar="TOL", help="The solver's tolerance."),
    "max_steps": click.option(
        "--max-steps",
        type=click.IntRange(min=1),
        metavar="N",
        help="The most solver steps between two times.",
    ),
    "backend": click.option(
        "--backend", type=click.Choice(["auto", "native", "xla"]), help="What runs the solver."
    ),
}


def solver_flags(command: Command) -> Command:
    """Adds the flags to a command, which gets them as one dict, `stepping`."""

    @functools.wraps(command)
    def gathered(**options: object) -> None:
        stepping = {name: value for name in _FLAGS if (value := options.pop(name)) is not None}
        if "dt" in stepping and "max_dt" in stepping:
            raise click.UsageError("Give either --dt, for fixed steps, or --max-dt.")
        if "solver" in stepping:
            stepping["solver"] = _SOLVERS[str(stepping["solver"])]()
        return command(stepping=stepping, **options)

    return together(*_FLAGS.values())(gathered)
