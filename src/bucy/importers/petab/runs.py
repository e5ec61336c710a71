"""What each experiment does to the model: its start, its constants and its later changes."""

import math
from typing import NamedTuple

from ...errors import DataError
from ..expressions import CLOCK, Expression, number, substitute, symbol, symbols_in
from ..sbml.equations import Equations, check_events
from .description import Description, Period


class Run(NamedTuple):
    """One course of the model. Its formulas are in the table's parameters and the states."""

    time: float
    state: tuple[Expression, ...]
    """The first state. Any states in it are those at the end of `source`."""
    constants: tuple[Expression, ...]
    source: "Run | None" = None
    """The run from whose steady state this one starts."""
    changes: tuple[tuple[float, tuple[Expression, ...]], ...] = ()
    """Each later time, with the state after it in terms of the state before."""


class Planner:
    def __init__(self, description: Description):
        self.description = description
        self.used = dict.fromkeys(each.experiment for each in description.measurements)
        table = description.parameters
        self.parameters = {name for name, each in table.items() if not math.isinf(each.nominal)}
        self._given = description.links | {
            name: number(each.nominal)
            for name, each in table.items()
            if name not in self.parameters
        }
        times = [each.time for each in description.measurements]
        times += [period.time for name in self.used for period in description.experiments[name]]
        self.span = max(100.0, *(abs(time) for time in times if math.isfinite(time)))
        """The scale of the problem's times."""
        self.equations = Equations(description.system, self._changed())
        for name in self.equations.variables:
            if name in table or name in description.links:
                raise DataError(f"The parameter table lists {name}, which an event changes.")

    def course(self, experiment: str) -> Run:
        first, *later = self.description.experiments[experiment]
        if first.time > -math.inf:
            run = self._fresh(first)
        else:
            run = self._after_equilibration(self._fresh(first._replace(time=0.0)), later.pop(0))
        check_events(len(later), len(self.equations.states))
        changes = []
        for time, assignments in later:
            state = self.equations.after(assignments, keep_amounts=False)
            changes.append(
                (time, tuple(substitute(state, self.values(run) | {CLOCK: number(time)})))
            )
        return run._replace(changes=tuple(changes))

    def at_steady_state(self, run: Run) -> Run:
        """A run that starts, and is read, where this one comes to rest."""
        return Run(0.0, tuple(map(symbol, self.equations.states)), run.constants, run)

    def values(self, run: Run) -> dict[str, Expression]:
        return self._given | dict(zip(self.equations.constants, run.constants, strict=True))

    def _changed(self) -> set[str]:
        """The constants that change in mid-run, or that are set from the state."""
        changed, system = set(), self.description.system
        for periods in map(self.description.experiments.__getitem__, self.used):
            rests = periods[0].time == -math.inf
            changed.update(name for period in periods[1 + rests :] for name in period.changes)
            if rests and self.description.version == 2:
                for name, value in periods[1].changes.items():
                    if any(
                        n in system.kinds and n not in self.parameters for n in symbols_in([value])
                    ):
                        changed.add(name)
        return changed

    def _fresh(self, period: Period) -> Run:
        state, constants = self.equations.start(
            self._given | period.changes, self.parameters, period.time
        )
        return Run(period.time, tuple(state), tuple(constants.values()))

    def _after_equilibration(self, source: Run, period: Period) -> Run:
        equations, now = self.equations, {CLOCK: number(period.time)}
        before = self.values(source)
        if self.description.version == 1:
            # The condition stands alone: it inherits no constant from the pre-equilibration.
            constants = self._fresh(period).constants
            after = self.values(source._replace(constants=constants))
            values = substitute(equations.expanded(period.changes.values()), after | now)
        else:
            values = substitute(equations.expanded(period.changes.values()), before | now)
        changes = dict(zip(period.changes, values, strict=True))
        if self.description.version == 2:
            constants = tuple(changes.get(name, before[name]) for name in equations.constants)
        run = Run(period.time, (), constants, source)
        state = substitute(equations.after(changes, keep_amounts=False), before | now)
        were_true = substitute(equations.conditions, before | now)
        return run._replace(state=tuple(equations.fire(state, were_true, self.values(run) | now)))
