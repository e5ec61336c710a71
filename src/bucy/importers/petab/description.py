"""A problem's tables, checked, in one form for both formats.

Reference: L. Schmiester et al., "PEtab: Interoperable specification of parameter estimation
problems in systems biology", PLOS Computational Biology 17 (2021), e1008646.
"""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

from ...data.files.writing import FilePath
from ...errors import DataError
from ..expressions import CLOCK, Expression, number, resolve, substitute, symbol, symbols_in
from ..sbml.system import System, read_system
from .manifest import read_manifest
from .parameters import TableParameter, read_parameters
from .tables import Row, as_number, by_identifier, read_rows

_KINDS = ("observable", "noise")
_DISTRIBUTIONS = {1: ("normal", "laplace"), 2: ("normal", "laplace", "log-normal", "log-laplace")}


class Period(NamedTuple):
    time: float
    """When it starts. Minus infinity is a pre-equilibration."""
    changes: dict[str, Expression]


class Observable(NamedTuple):
    formula: Expression
    noise: Expression
    """The scale of bucy's `distribution`, which for a logarithmic one is on the natural log."""
    distribution: str
    placeholders: tuple[tuple[str, ...], ...]
    """Those that `observableParameters` fills, and those that `noiseParameters` fills."""


class Measurement(NamedTuple):
    experiment: str
    observable: str
    time: float
    value: float
    overrides: tuple[Expression, ...]
    row: Row


class Description:
    """Formulas are in the model's identifiers, the table's parameters and the placeholders."""

    def __init__(self, path: FilePath):
        manifest = read_manifest(path)
        tables, self.version, self._model_id = manifest.tables, manifest.version, manifest.model_id
        self.files = (manifest.model, *itertools.chain(*tables.values()))
        self.system: System = read_system(manifest.model)
        self.parameters: dict[str, TableParameter] = read_parameters(
            tables["parameter"], self.version
        )
        self._aliases = self._read_mapping(tables["mapping"])
        self.links = self._link_parameters()
        """The model's entities that are parameters of the table under another name."""
        self._known = {CLOCK, *self.system.kinds, *self.parameters}
        self.observables = self._read_observables(tables["observable"])
        self.experiments: dict[str, list[Period]] = {}
        if self.version == 1:
            self._conditions = self._read_wide_conditions(tables["condition"])
        else:
            self._conditions = self._read_long_conditions(tables["condition"])
            self._read_experiments(tables["experiment"])
        required = ["observableId", "measurement", "time"]
        required += ["simulationConditionId"] * (self.version == 1)
        optional = ["observableParameters", "noiseParameters", "preequilibrationConditionId"]
        optional += ["experimentId", "modelId"] * (self.version == 2)
        rows = read_rows(tables["measurement"], required, optional)
        if rows and self.experiments and not any(row.text("experimentId") for row in rows):
            raise DataError(f"{path} has experiments, but no measurement gives an experimentId.")
        self.measurements = list(map(self._measurement, rows))
        if not rows:
            raise DataError(f"{path} has no measurements.")

    def _read_mapping(self, paths: list[str]) -> dict[str, str]:
        aliases = {}
        rows = by_identifier(read_rows(paths, ["petabEntityId", "modelEntityId"]), "petabEntityId")
        for name, row in rows.items():
            if (entity := row.text("modelEntityId")) in ("", name):
                continue
            if entity not in self.system.kinds:
                raise row.error(f"the model has no {entity}.")
            if name in self.system.kinds or entity in aliases.values():
                raise row.error(f"{name} or {entity} has another meaning already.")
            aliases[name] = entity
        return aliases

    def _link_parameters(self) -> dict[str, Expression]:
        system = self.system
        moved = {*system.rules, *system.rates}
        for name in self.parameters:
            entity = self._aliases.get(name, name)
            if entity in moved or entity in system.species:
                raise DataError(
                    f"The parameter table lists {name}, but in the model that is a species, a "
                    "reaction, or the variable of a rule."
                )
        return {self._aliases[n]: symbol(n) for n in self.parameters if n in self._aliases}

    def _formula(
        self, row: Row, column: str, also: Collection[str] = (), text: str | None = None
    ) -> Expression:
        formula = row.formula(column, text)
        if self._aliases:
            renamed = {n: symbol(e) for n, e in self._aliases.items() if n not in self.parameters}
            (formula,) = substitute([formula], renamed)
        for name in symbols_in([formula]):
            if name not in self._known and name not in also:
                raise row.error(
                    f"{column} uses {name}, which the model and the tables do not have."
                )
        return formula

    def _read_observables(self, paths: list[str]) -> dict[str, Observable]:
        required = ["observableId", "observableFormula", "noiseFormula"]
        optional = ["observableTransformation", "noiseDistribution"]
        optional += [kind + "Placeholders" for kind in _KINDS]
        rows = by_identifier(read_rows(paths, required, optional), "observableId")
        found = {name: self._observable(name, row, rows) for name, row in rows.items()}
        # Format 1 lets an observable take the name of what it measures.
        shared = {name: each.formula for name, each in found.items() if name not in self._known}
        for name, each in found.items():
            formula, noise = resolve([each.formula, each.noise], shared)
            own = set(itertools.chain(*each.placeholders))
            for other in symbols_in([formula, noise]):
                if other not in self._known and other not in own:
                    raise rows[name].error(
                        f"{name} uses {other}, another observable's placeholder."
                    )
            found[name] = each._replace(formula=formula, noise=noise)
        return found

    def _observable(self, name: str, row: Row, others: Collection[str]) -> Observable:
        if self.version == 1:
            used = set(symbols_in(row.formula(kind + "Formula") for kind in _KINDS))
            numbered = lambda kind: (f"{kind}Parameter{n}_{name}" for n in itertools.count(1))
            slots = [tuple(itertools.takewhile(used.__contains__, numbered(k))) for k in _KINDS]
        else:
            slots = [tuple(row.parts(kind + "Placeholders")) for kind in _KINDS]
        also = {*others, *itertools.chain(*slots)}
        formula, noise = (self._formula(row, kind + "Formula", also) for kind in _KINDS)
        law = row.choice("noiseDistribution", _DISTRIBUTIONS[self.version], "normal")
        scales = ("lin", "log", "log10") if self.version == 1 else ("lin",)
        scale = row.choice("observableTransformation", scales, "lin")
        if scale == "log10":
            noise = noise * number(math.log(10))
        law = "log" * (scale != "lin") + law.replace("-", "")
        return Observable(formula, noise, law, tuple(slots))

    def _target(self, row: Row, name: str) -> str:
        entity = self._aliases.get(name, name)
        if name in self.parameters:
            raise row.error(f"a condition sets {name}, which is in the parameter table too.")
        if entity not in self.system.kinds:
            raise row.error(f"a condition sets {name}, which the model does not have.")
        if entity in self.system.rules:
            raise row.error(f"a condition sets {name}, which a rule of the model sets.")
        return entity

    def _read_wide_conditions(self, paths: list[str]) -> dict[str, dict[str, Expression]]:
        rows = by_identifier(read_rows(paths, ["conditionId"], ["conditionName"]), "conditionId")
        return {
            name: {
                self._target(row, column): self._formula(row, column)
                for column in row.cells
                if column not in ("conditionId", "conditionName")
            }
            for name, row in rows.items()
        }

    def _read_long_conditions(self, paths: list[str]) -> dict[str, dict[str, Expression]]:
        found: dict[str, dict[str, Expression]] = {}
        for row in read_rows(paths, ["conditionId", "targetId", "targetValue"]):
            changes = found.setdefault(row.identifier("conditionId"), {})
            target = self._target(row, row.identifier("targetId"))
            if target in changes:
                raise row.error(f"the condition sets {target} twice.")
            changes[target] = self._formula(row, "targetValue")
        return found

    def _condition(self, row: Row, column: str) -> dict[str, Expression]:
        if row.identifier(column) not in self._conditions:
            raise row.error(f"the condition table has no {row.text(column)}.")
        return self._conditions[row.text(column)]

    def _read_experiments(self, paths: list[str]) -> None:
        found: dict[str, dict[float, dict[str, Expression]]] = {}
        for row in read_rows(paths, ["experimentId", "time", "conditionId"]):
            if (time := row.number("time")) == math.inf:
                raise row.error("a period cannot start at inf.")
            changes = found.setdefault(row.identifier("experimentId"), {}).setdefault(time, {})
            added = self._condition(row, "conditionId") if row.text("conditionId") else {}
            for target in added.keys() & changes.keys():
                raise row.error(f"two conditions set {target} at the same time.")
            changes |= added
        for name, periods in found.items():
            if list(periods) == [-math.inf]:
                periods[0.0] = {}
            self.experiments[name] = [Period(time, periods[time]) for time in sorted(periods)]

    def _experiment(self, row: Row) -> str:
        """The name of a measurement's experiment, which is added if it is only implied."""
        before = row.text("preequilibrationConditionId")
        if self.version == 1:
            name = row.text("simulationConditionId") + f" after {before}" * bool(before)
            if name not in self.experiments:
                periods = [Period(0.0, self._condition(row, "simulationConditionId"))]
                if before:
                    changes = self._condition(row, "preequilibrationConditionId")
                    periods.insert(0, Period(-math.inf, changes))
                self.experiments[name] = periods
            return name
        if before or row.text("simulationConditionId"):
            raise row.error("format 2 names an experimentId, and not conditions.")
        if row.text("modelId") not in ("", self._model_id):
            raise row.error(f"the problem has no model {row.text('modelId')}.")
        if not (name := row.text("experimentId")):
            name = "the model as it is"
            self.experiments[name] = [Period(0.0, {})]
        if name not in self.experiments:
            raise row.error(f"the experiment table has no {name}.")
        return name

    def _measurement(self, row: Row) -> Measurement:
        name, experiment = row.text("observableId"), self._experiment(row)
        if (observable := self.observables.get(name)) is None:
            raise row.error(f"the observable table has no {row.identifier('observableId')}.")
        time, value = row.number("time"), row.number("measurement")
        start = next(each.time for each in self.experiments[experiment] if each.time > -math.inf)
        if time < start:
            raise row.error(f"the time {time:g} is before the experiment starts, at {start:g}.")
        if math.isinf(value) or (value <= 0 and observable.distribution.startswith("log")):
            raise row.error(f"{name} is {observable.distribution}, so it cannot be {value:g}.")
        overrides = []
        for kind, placeholders in zip(_KINDS, observable.placeholders, strict=True):
            column = kind + "Parameters"
            if len(parts := row.parts(column)) != len(placeholders):
                raise row.error(
                    f"{name} has {len(placeholders)} {kind} placeholders, but {column} gives "
                    f"{len(parts)} values."
                )
            overrides += [self._override(row, column, part) for part in parts]
        return Measurement(experiment, name, time, value, tuple(overrides), row)

    def _override(self, row: Row, column: str, text: str) -> Expression:
        if text in self.parameters:
            return symbol(text)
        value = as_number(text)
        if value is not None and math.isinf(value):
            raise row.error(f"{column} must be finite, but it is {text}.")
        return self._formula(row, column, text=text) if value is None else number(value)
