"""A system as an ordinary differential equation with events."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from ...common.arrays import listing
from ...errors import LimitError, ModelError
from ...limits import MAX_FORMULA_OPERATIONS, MAX_SBML_STATES
from ..expressions import (
    CLOCK,
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    chain,
    in_order,
    number,
    resolve,
    substitute,
    symbol,
    symbols_in,
    transform,
)
from .mathml import rate_of
from .system import System, Trigger

Vector = list[Expression]

_NO_STATE = "(none)"
"""The one state of a model in which nothing changes."""
_MOST_ROUNDS = 5
"""How often the events of one instant are gone through, since each may set off an earlier one."""
_TINY, _EARLY = number(1e-35), number(1e-10)
_JOINED = {"logical_and": "minimum", "logical_or": "maximum", "logical_not": "negative"}


class Equations:
    """The states and their rates, in terms of the states, the `constants` and the time.

    A species' state is what its identifier stands for, which is usually a concentration. In a
    compartment whose size changes continuously it is the amount, `amount(name)`, so that dilution
    needs no derivative of the size.

    Args:
        system: The model.
        changed: Constants that must be states, because something outside the model sets them.
    """

    def __init__(self, system: System, changed: Collection[str] = ()):
        self.system = system
        species = {n: each for n, each in system.species.items() if n not in system.rules}
        flowing = {*system.rates, *(name for name, each in species.items() if each.is_reacting)}
        assigned = {name for event in system.events for name in event.assignments}
        moving, self._amounts = flowing | assigned | set(changed), {}
        self._diluted = {n: symbol(s.compartment) for n, s in species.items() if s.compartment}
        reads = {
            size: set(symbols_in(resolve([size], system.rules)))
            for size in set(self._diluted.values())
        }
        for name, size in self._diluted.items():
            if reads[size] & {CLOCK, *flowing} and name not in system.rates:
                self._amounts[name] = f"amount({name})"
            if reads[size] & {CLOCK, *flowing, *assigned}:
                moving.add(name)
        self.variables = [name for name in {**species, **system.kinds} if name in moving]
        """The identifier that each state is for."""
        if len(self.variables) > MAX_SBML_STATES:
            raise LimitError(
                f"The model has {len(self.variables):,} states, and the limit is "
                f"{MAX_SBML_STATES:,}."
            )
        check_events(len(system.events), len(self.variables))
        self.states = [self._amounts.get(name, name) for name in self.variables] or [_NO_STATE]
        self.constants = [n for n in system.kinds if n not in moving and n not in system.rules]
        self.stoichiometry = self._stoichiometry()
        """For each state, its change per unit of each reaction's extent."""
        rates = {
            name: system.rates.get(name)
            or chain("add", (count * symbol(each) for each, count in row.items()), ZERO)
            for name, row in zip(self.variables, self.stoichiometry, strict=False)
        }
        self._rules = system.rules | {rate_of(name): ZERO for name in self.constants}
        self._rules |= {rate_of(n): rate for n, rate in rates.items() if n not in self._amounts}
        self._levels = {n: symbol(state) / self._diluted[n] for n, state in self._amounts.items()}
        self.drift = self.expanded(rates.values()) or [ZERO]
        self.conditions = self.expanded(event.condition for event in system.events)
        self.resets = [self.after(event.assignments, keep_amounts=True) for event in system.events]

    def expanded(self, formulas: Iterable[Expression]) -> Vector:
        """Formulas in the model's identifiers, with its rules applied."""
        found = resolve(formulas, self._rules | self._levels)
        for name in symbols_in(found):
            if name.startswith("rateOf("):
                raise ModelError(
                    f"The model uses {name}. bucy does not support that for what an assignment "
                    "rule sets, or for a concentration in a compartment of varying size."
                )
        return found

    def start(
        self, given: Mapping[str, Expression], parameters: Collection[str], time: float
    ) -> tuple[Vector, dict[str, Expression]]:
        """The first state, and the constants, in terms of the `parameters`.

        What is `given` replaces the model's own initial values. One that has none stays a symbol.
        """
        definitions = self._rules | self.system.initial | dict(given) | {CLOCK: number(time)}
        definitions = {n: value for n, value in definitions.items() if n not in parameters}
        state = [self._as_state(name, symbol(name)) for name in self.variables] or [ZERO]
        values = resolve([*state, *map(symbol, self.constants)], definitions)
        state, constants = values[: len(state)], values[len(state) :]
        named = dict(zip(self.constants, constants, strict=True))
        if missing := [name for name in symbols_in(state) if name not in parameters]:
            raise ModelError(f"The model gives no initial value to {listing(missing)}.")
        were_true = [ZERO if event.may_fire_at_start else ONE for event in self.system.events]
        return self.fire(state, were_true, named | {CLOCK: number(time)}), named

    def after(self, assignments: Mapping[str, Expression], keep_amounts: bool) -> Vector:
        """The state after simultaneous assignments, in terms of the one before.

        If a compartment is resized, an event keeps the amounts in it. A PEtab condition keeps the
        concentrations.
        """
        if not self.variables:
            return [symbol(_NO_STATE)]
        names = self.variables
        values = self.expanded(assignments.get(name, symbol(name)) for name in names)
        sizes = self.expanded(self._diluted.get(name, ONE) for name in names)
        state = [
            value if name not in self._amounts else value * size if name in assignments else old
            for name, value, size, old in zip(
                names, values, sizes, map(symbol, self.states), strict=True
            )
        ]
        resized = substitute(sizes, dict(zip(self.states, state, strict=True)))
        for index, (name, old, new) in enumerate(zip(names, sizes, resized, strict=True)):
            if new is not old and keep_amounts != (name in self._amounts):
                state[index] = state[index] * (old / new if keep_amounts else new / old)
        return state

    def fire(
        self, state: Vector, were_true: Sequence[Expression], known: Mapping[str, Expression]
    ) -> Vector:
        """The state after the events whose conditions have turned true, and those they set off."""
        were_true = list(were_true)
        for _ in range(min(len(were_true), _MOST_ROUNDS)):
            for index, condition in enumerate(self.conditions):
                values = {**known, **dict(zip(self.states, state, strict=True))}
                is_true, *reset = substitute([condition, *self.resets[index]], values)
                if were_true[index] is not ONE:
                    fires = apply("logical_and", is_true, apply("logical_not", were_true[index]))
                    state = [apply("where", fires, *s) for s in zip(reset, state, strict=True)]
                were_true[index] = is_true
        return state

    def margins(self) -> Vector:
        """For each event, a function that rises through zero when its condition turns true."""
        flowing = {s for s, rate in zip(self.states, self.drift, strict=True) if rate is not ZERO}
        pairs = zip(self.conditions, self.system.events, strict=True)
        return [_margin(condition, {CLOCK, *flowing}, event) for condition, event in pairs]

    def propensities(self) -> Vector:
        """How often each reaction occurs. A reversible one counts in both directions."""
        rates = self.expanded(map(symbol, self.system.reactions))
        reactions = self.system.reactions.values()
        both = zip(rates, transform(rates, _gross), reactions, strict=True)
        return [gross if reaction.is_reversible else net for net, gross, reaction in both]

    def _as_state(self, name: str, value: Expression) -> Expression:
        return value * self._diluted[name] if name in self._amounts else value

    def _stoichiometry(self) -> list[dict[str, Expression]]:
        rows: dict[str, dict[str, Expression]] = {name: {} for name in self.variables}
        for reaction, (changes, _) in self.system.reactions.items():
            for name, count in changes.items():
                if (species := self.system.species[name]).is_reacting:
                    size = ONE if name in self._amounts else self._diluted.get(name, ONE)
                    rows[name][reaction] = count * species.conversion / size
        return list(rows.values()) or [{}]


def check_events(count: int, states: int) -> None:
    """Each event has a formula for every state, and may set off each other event."""
    if count * (count + states) > MAX_FORMULA_OPERATIONS:
        raise LimitError(
            f"{count:,} events or periods, on {states:,} states, need over "
            f"{MAX_FORMULA_OPERATIONS:,} operations, which is the limit."
        )


def _margin(condition: Expression, flowing: set[str], event: Trigger) -> Expression:
    margins: dict[Expression, Expression | None] = {}
    moving = set()
    for node in in_order([condition]):
        op, args = node.op, node.args
        if node.name in flowing or not moving.isdisjoint(args):
            moving.add(node)
        parts = [margins[arg] for arg in args]
        if node not in moving:
            # It changes only by jumps, so its sides may rest at equality.
            margins[node] = apply("where", node, ONE, -ONE)
        elif op in ("greater", "greater_equal", "less", "less_equal"):
            margins[node] = _excess(node, moving)
        elif op == "equal" and node is condition and TIME in args:
            margins[node] = TIME - args[args[0] is TIME] + _TINY
        elif op in _JOINED and None not in parts:
            margins[node] = apply(_JOINED[op], *filter(None, parts))
        else:
            margins[node] = None
    if (found := margins[condition]) is None:
        raise ModelError(
            f"The trigger of the event {event.name} uses equal, not equal, xor or piecewise on "
            "what changes continuously, which bucy does not support. Use <, >, and, or and not."
        )
    return found


def _excess(comparison: Expression, moving: set[Expression]) -> Expression:
    """It is above zero where the comparison holds, even if that is with equality."""
    a, b = comparison.args if comparison.op.startswith("greater") else comparison.args[::-1]
    if not comparison.op.endswith("equal"):
        return a - b
    fixed = [side for side in (a, b) if side not in moving]
    if not fixed or CLOCK in symbols_in([comparison]):
        return a - b + _TINY
    # A state may come to rest on the threshold, so it counts as there a little earlier.
    return a - b + (_EARLY * apply("abs", fixed[0]) + _TINY)


def _gross(node: Expression, args: Vector) -> Expression:
    """The rate with every term counted as positive: `kf A + kr B` for `kf A - kr B`."""
    if node.op in ("add", "subtract"):
        return args[0] + args[1]
    if node.op == "multiply":
        return args[0] * args[1]
    if node.op == "divide":
        return args[0] / node.args[1]
    if node.op == "where":
        return apply("where", node.args[0], *args[1:])
    if node.op == "negative":
        return args[0]
    return node if node.constant is None else number(abs(node.constant))
