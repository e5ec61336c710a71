"""What an SBML model says, as expressions in its own identifiers.

Reference: M. Hucka et al., "The Systems Biology Markup Language (SBML): Language Specification for
Level 3 Version 2 Core Release 2", Journal of Integrative Bioinformatics 16 (2019).
"""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple, cast

from ...data.files.writing import FilePath
from ...errors import LimitError, ModelError
from ..expressions import CLOCK, ONE, ZERO, Expression, number, resolve, symbol, symbols_in
from .document import read_document
from .mathml import MathReader, rate_of

if TYPE_CHECKING:
    import libsbml


class Species(NamedTuple):
    compartment: str | None
    """None if its identifier stands for an amount, and not for a concentration."""
    is_reacting: bool
    """Whether reactions change it: it is neither constant nor on the boundary."""
    conversion: Expression


class Reaction(NamedTuple):
    changes: dict[str, Expression]
    """The net stoichiometry, by species."""
    is_reversible: bool


class Trigger(NamedTuple):
    """An event: when `condition` turns true, the `assignments` are made all at once."""

    name: str
    condition: Expression
    assignments: dict[str, Expression]
    may_fire_at_start: bool


@dataclasses.dataclass
class System:
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    """What each identifier is, such as "species". A local parameter is `reaction.name`."""
    initial: dict[str, Expression] = dataclasses.field(default_factory=dict)
    rules: dict[str, Expression] = dataclasses.field(default_factory=dict)
    """The assignment rules, and the reactions' rates."""
    rates: dict[str, Expression] = dataclasses.field(default_factory=dict)
    species: dict[str, Species] = dataclasses.field(default_factory=dict)
    reactions: dict[str, Reaction] = dataclasses.field(default_factory=dict)
    events: list[Trigger] = dataclasses.field(default_factory=list)
    """In order of falling priority."""


def read_system(path: FilePath) -> System:
    document = read_document(path)
    try:
        return _Reader(cast("libsbml.Model", document.getModel())).read()
    except (ModelError, LimitError) as error:
        raise type(error)(f"{path}: {error}") from None


class _Reader:
    def __init__(self, model: "libsbml.Model"):
        self.model, self.math, self.system = model, MathReader(model), System()

    def read(self) -> System:
        model, system = self.model, self.system
        for each in model.getListOfCompartments():
            self._declare(each.getId(), "compartment", each.getSize(), each.isSetSize())
        for each in model.getListOfParameters():
            self._declare(each.getId(), "parameter", each.getValue(), each.isSetValue())
        for each in model.getListOfSpecies():
            self._species(each)
        for each in model.getListOfReactions():
            self._reaction(each)
        self._rules()
        self._events()
        self._check_symbols()
        return system

    def _declare(self, name: str, kind: str, value: float = 0.0, is_set: bool = False) -> None:
        if name in self.system.kinds:
            raise ModelError(f"The identifier {name} is used twice.")
        self.system.kinds[name] = kind
        if is_set and not math.isnan(value):
            self.system.initial[name] = number(value)

    def _species(self, species: "libsbml.Species") -> None:
        name, place = species.getId(), species.getCompartment()
        self._declare(name, "species")
        if self.system.kinds.get(place) != "compartment":
            raise ModelError(f"The species {name} is in {place}, which is not a compartment.")
        compartment = self.model.getCompartment(place)
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        is_amount, size = species.getHasOnlySubstanceUnits() or is_point, symbol(place)
        if species.isSetInitialAmount():
            amount = number(species.getInitialAmount())
            self.system.initial[name] = amount if is_amount else amount / size
        elif species.isSetInitialConcentration():
            level = number(species.getInitialConcentration())
            self.system.initial[name] = level * size if is_amount else level
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        self.system.species[name] = Species(
            None if is_amount else place,
            not (species.getBoundaryCondition() or species.getConstant()),
            symbol(factor) if factor else ONE,
        )

    def _reaction(self, reaction: "libsbml.Reaction") -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        self._declare(name, "reaction")
        if law is None:
            raise ModelError(f"The reaction {name} has no kinetic law.")
        local = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            full = f"{name}.{each.getId()}"
            self._declare(full, "local parameter", each.getValue(), each.isSetValue())
            local[each.getId()] = symbol(full)
        self.system.rules[name] = self.math.read(law.getMath(), f"The reaction {name}", local)
        changes: dict[str, Expression] = {}
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for each in side:
                if (species := each.getSpecies()) not in self.system.species:
                    raise ModelError(f"The reaction {name} uses {species}, which is no species.")
                count = number(sign) * self._stoichiometry(each, name)
                changes[species] = changes.get(species, ZERO) + count
        self.system.reactions[name] = Reaction(changes, reaction.getReversible())

    def _stoichiometry(self, reference: "libsbml.SpeciesReference", reaction: str) -> Expression:
        if reference.isSetStoichiometryMath():
            owner = f"A stoichiometry of the reaction {reaction}"
            return self.math.read(reference.getStoichiometryMath().getMath(), owner)
        count = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId():
            self._declare(reference.getId(), "stoichiometry", count, True)
            return symbol(reference.getId())
        if math.isnan(count):
            species = reference.getSpecies()
            raise ModelError(f"The reaction {reaction} gives no stoichiometry for {species}.")
        return number(count)

    def _target(self, name: str, owner: str) -> str:
        if self.system.kinds.get(name, "reaction") == "reaction":
            raise ModelError(f"{owner} sets {name}, which is no species, compartment or parameter.")
        if name in self.system.rules:
            raise ModelError(f"{owner} sets {name}, which an assignment rule sets already.")
        return name

    def _rules(self) -> None:
        system, assigned = self.system, set()
        reacting = {name for each in system.reactions.values() for name in each.changes}
        for rule in self.model.getListOfRules():
            name = self._target(rule.getVariable(), "A rule")
            if name in system.rates or (name in reacting and system.species[name].is_reacting):
                raise ModelError(f"A rule sets {name}, which a reaction or another rule changes.")
            formula = self.math.read(rule.getMath(), f"The rule for {name}")
            (system.rates if rule.isRate() else system.rules)[name] = formula
        for each in self.model.getListOfInitialAssignments():
            name = self._target(each.getSymbol(), "An initial assignment")
            if name in assigned:
                raise ModelError(f"{name} has two initial assignments.")
            assigned.add(name)
            owner = f"The initial assignment of {name}"
            system.initial[name] = self.math.read(each.getMath(), owner)
        system.initial = {n: value for n, value in system.initial.items() if n not in system.rules}

    def _events(self) -> None:
        ranked = []
        for index, event in enumerate(self.model.getListOfEvents()):
            name = event.getId() or f"number {index + 1}"
            owner, trigger, priority = f"The event {name}", event.getTrigger(), 0.0
            condition = self.math.read(trigger and trigger.getMath(), f"{owner}'s trigger")
            assignments = {
                self._target(each.getVariable(), owner): self.math.read(each.getMath(), owner)
                for each in event.getListOfEventAssignments()
            }
            if event.isSetPriority():
                priority = self.math.read(event.getPriority().getMath(), owner).constant
            if priority is None:
                raise ModelError(
                    f"{owner} has a priority that is not a number, which bucy does not support."
                )
            at_start = event.getLevel() > 2 and not trigger.getInitialValue()
            ranked.append((-priority, index, Trigger(name, condition, assignments, at_start)))
        self.system.events = [event for *_, event in sorted(ranked)]

    def _check_symbols(self) -> None:
        system = self.system
        formulas = [*system.initial.values(), *system.rules.values(), *system.rates.values()]
        formulas += [each.conversion for each in system.species.values()]
        formulas += [count for each in system.reactions.values() for count in each.changes.values()]
        for event in system.events:
            formulas += [event.condition, *event.assignments.values()]
        known = {CLOCK, *system.kinds, *map(rate_of, system.kinds)}
        for name in symbols_in(formulas):
            if name not in known:
                raise ModelError(f"A formula uses {name}, which the model does not define.")
        # This refuses definitions that run in a circle.
        resolve(formulas, system.rules | system.initial)
