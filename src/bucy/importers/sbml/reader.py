"""`read_sbml`."""

import math
from collections.abc import Mapping, Sequence

from ...common.arrays import listing
from ...data.files.writing import FilePath
from ...errors import ModelError
from ...models.base import checked_names
from ...models.model import Model, Source
from ...models.parameters import Parameter, fixed, positive
from ..dynamics import KnownStart, Level, declare_level, langevin_factor, model_events
from ..evaluation import Channels, Formulas, state_places
from ..expressions import CLOCK, ZERO, Expression, substitute, symbol, symbols_in
from .equations import Equations
from .system import read_system


def read_sbml(
    path: FilePath,
    *,
    measured: Sequence[str] | None = None,
    noise: Source | Level | Mapping[str, Level] = 0.0,
    size: Level | None = None,
) -> Model:
    """A `Model` from an SBML file of Level 2 or 3. It needs the extra `petab`.

    The states are the species, and whatever else a rate rule or an event changes. The parameters
    keep the file's identifiers, and a local one is `reaction.name`. One above zero stays positive
    in a fit. Zeros, compartments and boundary species are `fixed`. The model starts at time zero.

    Delays, algebraic rules, fast reactions, constraints and packages are refused by name.

    Args:
        path: The file.
        measured: What the sensor reads: species, the variables of rules, or reactions' rates.
            The default is all the states.
        noise: As for `Model`; or a parameter's name; or `bucy.positive(...)`, which becomes the
            parameter `noise`; or a dict of those by output, which adds `noise_<output>`.
        size: Switches chemical Langevin noise on. It is the number of molecules in one unit of
            amount: a number, a parameter's name, or `bucy.positive(...)`.
    """
    system = read_system(path)
    equations = Equations(system)
    params = {}
    for name in equations.constants:
        value = system.initial[name].constant if name in system.initial else None
        if value is not None and math.isfinite(value):
            is_free = system.kinds[name].endswith("parameter") and value != 0
            params[name] = _free(value) if is_free else fixed(value)
    state, constants = equations.start({}, params, 0.0)
    places, known = state_places(equations.states), {CLOCK, *equations.states, *params}

    def finished(formulas: Sequence[Expression]) -> list[Expression]:
        formulas = substitute(formulas, constants)
        if missing := [name for name in symbols_in(formulas) if name not in known]:
            raise ModelError(f"{path} gives no value to {listing(missing)}.")
        return formulas

    outputs = checked_names(measured, "measured")
    if outputs is None:
        outputs = equations.variables or list(system.rules)
    if not outputs:
        raise ModelError(f"There is nothing to measure. {path} has: {listing(system.kinds)}.")
    if unknown := [name for name in outputs if name not in system.kinds]:
        raise ModelError(f"measured names {listing(unknown)}. {path} has: {listing(system.kinds)}.")
    readings = finished(equations.expanded(map(symbol, outputs)))
    if isinstance(noise, Mapping):
        if set(noise) != set(outputs):
            raise ModelError(f"noise must have a level for each of: {listing(outputs)}.")
        levels = [declare_level(noise[name], f"noise_{name}", params) for name in outputs]
        noise = Formulas.of(levels, {})
    elif isinstance(noise, str | Parameter):
        noise = Formulas.of([declare_level(noise, "noise", params)] * len(outputs), {})
    molecules = ZERO if size is None else declare_level(size, "size", params)
    events = zip(finished(equations.margins()), map(finished, equations.resets), strict=True)
    return Model(
        drift=Formulas.of(finished(equations.drift), places),
        diffusion=0.0 if size is None else langevin_factor(equations, molecules, finished, places),
        sensor=None if list(outputs) == equations.states else Channels.of(readings, places),
        noise=noise,
        prior=KnownStart(Formulas.of(state, {})),
        t0=0.0,
        params=params,
        states=equations.states,
        outputs=outputs,
        events=model_events(events, places),
    )


def _free(value: float) -> Parameter:
    return positive(value) if value > 0 else Parameter(value)
