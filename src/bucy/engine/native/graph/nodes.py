"""A graph of scalar operations, simplified as it is built.

Nodes are numbered in an order of evaluation. Constants are folded, equal nodes are shared, and
products with a constant zero are dropped: that is how a model's sparsity appears.

A few rewrites can change the sign of a zero, or lose the NaN of zero times infinity. `strict.py`
lists them, and builds without them wherever that could be seen.

In a graph that has loops, a node may also stand for a flat array. The same operations apply to it
entry by entry, a scalar being broadcast, and `arrays/routines.py` has the others.
"""

import hashlib
import itertools
import sys
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Self

import numpy as np
from jax.typing import DTypeLike

from .arrays.routines import Entry, Routine, size_of
from .folding import FOLDS, Number, convert

BOOL = "b1"
_TYPES = {kind: np.dtype(kind).type for kind in "b1 i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()}
_COMMUTATIVE = frozenset("add mul max min eq ne and or xor".split())
COMPARISONS = frozenset("lt le eq ne".split())
FIRST_ENTRY = 2**32
"""The entry `k` of the array `node` has the number `(node + 1) * FIRST_ENTRY + k`."""
_ENTRIES_PER_NODE = 30
"""A loop over so many entries is as much work to write as one scalar operation."""


class Unsupported(Exception):
    """The kernel cannot run this program. The message says why."""

    source = ""
    """The line of code that it cannot run, if there is one."""

    def without_frames(self) -> Self:
        """For keeping. The frames of a traceback would keep the whole graph."""
        self.__cause__ = self.__context__ = None
        return self.with_traceback(None)


class TooLarge(Unsupported):
    """Unlike other failures, this one ends the unrolling at once."""

    def __str__(self) -> str:
        return "the step is too large for it"


def kind_of(dtype: DTypeLike) -> str:
    """A type's short name, such as "f8"."""
    kind = dtype.str[1:] if isinstance(dtype, np.dtype) else None
    if kind not in _TYPES:
        raise Unsupported(f"it has no values of the type {dtype}")
    return kind


class Graph:
    """Node `i` applies `ops[i]` to the nodes `args[i]`, and has the type `kinds[i]`.

    Attributes:
        values: The value of each constant.
        places: Where each input is read from: an area's name and a slot.
        invariant: Whether each node depends on nothing but constants and the area "fixed".
        signed: The nodes whose zero has a sign that matters, and which must stay as they are.
        step_lengths: The nodes that a solver has marked as the length of its step.
        tables: The entries of each node that stands for an array in memory. The operation
            `lookup(index, table)` reads one, and `accumulate(tag, index, term, table)` adds to one.
        sizes: The number of entries of each node that is an array.
        routines: What each operation on arrays does, unless it is elementwise.
    """

    drops_zeros = True

    def __init__(self, most_nodes: int = sys.maxsize, has_loops: bool = False):
        self.most_nodes, self.has_loops = most_nodes, has_loops
        self.sizes: dict[int, int] = {}
        self.routines: dict[str, Routine] = {}
        self._is_constant = bytearray()
        self.ops: list[str] = []
        self.args: list[tuple[int, ...]] = []
        self.kinds: list[str] = []
        self.invariant: list[bool] = []
        self.values: dict[int, Number] = {}
        self.places: dict[int, tuple[str, int]] = {}
        self.signed: set[int] = set()
        self.step_lengths: set[int] = set()
        self.tables: dict[int, list[int]] = {}
        self._known: dict[Hashable, int] = {}
        self._arrays: dict[int, tuple[np.ndarray, int | None]] = {}

    def constant(self, value: Number | float, kind: str) -> int:
        number = _TYPES[kind](value)
        key = (kind, number.tobytes())
        if key not in self._known:
            self._known[key] = node = self._append("constant", (), kind, True)
            self.values[node] = number
            self._is_constant += bytes(node - len(self._is_constant)) + b"\1"
        return self._known[key]

    def input(self, area: str, slot: int, kind: str, size: int | None = None) -> int:
        """A scalar, or an array in `size` consecutive slots."""
        key = ("input", area, slot, kind)
        if key not in self._known:
            self._known[key] = node = self._append("input", (), kind, area == "fixed")
            self.places[node] = (area, slot)
            if size is not None:
                self.sizes[node] = size
        return self._known[key]

    def input_like(self, area: str, slot: int, node: int) -> int:
        return self.input(area, slot, self.kinds[node], self.sizes.get(node))

    def kind(self, number: int) -> str:
        """The type of a node, or of an entry of one."""
        return self.kinds[number if number < FIRST_ENTRY else number // FIRST_ENTRY - 1]

    def are_constant(self, numbers: np.ndarray) -> np.ndarray:
        flags = np.frombuffer(self._is_constant + b"\0", bool)
        return flags[np.minimum(numbers, len(flags) - 1)]

    def call(self, routine: Routine, *args: int) -> int:
        fields = (f.tobytes() if isinstance(f, np.ndarray) else repr(f).encode() for f in routine)
        op = f"{type(routine).__name__} {hashlib.sha256(b' '.join(fields)).hexdigest()}"
        self.routines.setdefault(op, routine)
        return self.apply(op, *args)

    def like(self, node: int, args: Sequence[int]) -> int:
        """A node's operation, on other arguments of the same values."""
        op, kind = self.ops[node], self.kinds[node]
        if op in ("convert", "bitcast"):
            return self.cast(op, args[0], kind)
        if node in self.signed:
            new = self._append(op, tuple(args), kind, all(self.invariant[arg] for arg in args))
            self.signed.add(new)
            return new
        new = self.apply(op, *args)
        if node in self.step_lengths:
            self.step_lengths.add(new)
        return new

    def table(self, entries: list[int]) -> int:
        """Only a table of constants is invariant, since the prologue fills the others."""
        key = ("table", tuple(entries))
        if key not in self._known:
            is_constant = all(map(self.values.__contains__, entries))
            self._known[key] = node = self._append("table", (), self.kinds[entries[0]], is_constant)
            self.tables[node] = entries
        return self._known[key]

    def table_of(self, array: np.ndarray, scalars: Callable[[], np.ndarray]) -> int | None:
        """The table of an array of nodes, if they are all invariant. Flags are kept as bytes."""
        if id(array) not in self._arrays:
            entries, table = scalars().ravel().tolist(), None
            if all(map(self.invariant.__getitem__, entries)):
                if self.kinds[entries[0]] == BOOL:
                    entries = [self.cast("convert", node, "u1") for node in entries]
                table = self.table(entries)
            self._arrays[id(array)] = array, table
        return self._arrays[id(array)][1]

    def check_size(self, nodes: int = 0, entries: int = 0) -> None:
        """Raise unless there is room for more nodes, and for a loop over some entries."""
        nodes += entries // _ENTRIES_PER_NODE
        if len(self.ops) - len(self.values) - len(self.places) + nodes > self.most_nodes:
            raise TooLarge

    def apply(self, op: str, *args: int) -> int:
        key = (op, args)
        node = self._known.get(key)
        if node is None:
            self._known[key] = node = self._simplified(op, args)
        return node

    def cast(self, op: str, node: int, kind: str) -> int:
        """`op` is "convert", which keeps the value, or "bitcast", which keeps the bits."""
        if self.kinds[node] == kind:
            return node
        if node in self.values:
            value = self.values[node]
            return self.constant(
                convert(value, kind) if op == "convert" else value.view(kind), kind
            )
        if op == "convert" and kind == BOOL:
            return self.apply("ne", node, self.constant(0, self.kinds[node]))
        key = (op, node, kind)
        if key not in self._known:
            self._known[key] = self._append(op, (node,), kind, self.invariant[node])
        return self._known[key]

    def negation(self, node: int) -> int:
        """The logical or bitwise complement."""
        kind = self.kinds[node]
        return self.apply("xor", node, self.constant(~_TYPES[kind](0), kind))

    def ancestors(self, roots: Iterable[int], given: Container[int] = ()) -> list[int]:
        """The roots and all that they depend on, in order, without passing the `given` nodes."""
        found: set[int] = set()
        frontier, arguments_of = set(roots), self.args.__getitem__
        while frontier:
            fresh = [node for node in frontier - found if node not in given]
            found.update(fresh)
            frontier = set(itertools.chain.from_iterable(map(arguments_of, fresh)))
        return sorted(found)

    def _append(self, op: str, args: tuple[int, ...], kind: str, invariant: bool) -> int:
        self.ops.append(op)
        self.args.append(args)
        self.kinds.append(kind)
        self.invariant.append(invariant)
        if self.sizes and op not in self.routines:
            for arg in args:
                if arg in self.sizes:
                    self.sizes[len(self.ops) - 1] = self.sizes[arg]
        return len(self.ops) - 1

    def _simplified(self, op: str, args: tuple[int, ...]) -> int:
        if op in self.routines:
            return self._called(op, args)
        values, first, last = self.values, args[0], args[-1]
        kind = BOOL if op in COMPARISONS else self.kinds[last]
        if last in values:
            if first in values and op in FOLDS:
                return self._folded(op, args, kind)
        elif op in _COMMUTATIVE and (first > last or first in values):
            return self.apply(op, last, first)
        if op in _RULES and (node := _RULES[op](self, *args)) is not None:
            return node
        invariant = self.invariant
        is_invariant = invariant[last] and invariant[first] and invariant[args[len(args) // 2]]
        return self._append(op, args, kind, is_invariant)

    def _called(self, op: str, args: tuple[int, ...]) -> int:
        routine, invariant = self.routines[op], all(map(self.invariant.__getitem__, args))
        if isinstance(routine, Entry) and args[0] not in self.sizes:
            return args[0]
        node = self._append(op, args, self.kinds[args[0]], invariant)
        if (size := size_of(routine)) is not None:
            self.sizes[node] = size
        return node

    def _folded(self, op: str, args: tuple[int, ...], kind: str) -> int:
        numbers = [self.values[arg] for arg in args]
        if self.drops_zeros and op in ("mul", "neg") and not all(numbers):
            return self.constant(0, kind)
        with np.errstate(all="ignore"):
            return self.constant(FOLDS[op](*numbers), kind)

    # In the rules for commutative operations, a constant operand is the second.

    def _add(self, a: int, b: int) -> int | None:
        if self.values.get(b) == 0:
            return a
        if self.ops[b] == "neg":
            return self.apply("sub", a, self.args[b][0])
        return self.apply("sub", b, self.args[a][0]) if self.ops[a] == "neg" else None

    def _sub(self, a: int, b: int) -> int | None:
        if self.values.get(b) == 0:
            return a
        if self.values.get(a) == 0:
            return self.apply("neg", b)
        if self.ops[b] == "neg":
            return self.apply("add", a, self.args[b][0])
        if self.ops[a] == "neg":
            return self.apply("neg", self.apply("add", self.args[a][0], b))
        return None

    def _mul(self, a: int, b: int) -> int | None:
        factor = self.values.get(b)
        if factor is not None:
            if factor == 0 or factor == 1:
                return a if factor else b
            if factor < 0 and self.kinds[b][0] == "f":
                positive = self.constant(-factor, self.kinds[b])
                return self.apply("neg", self.apply("mul", a, positive))
            if self.ops[a] == "mul" and self.args[a][1] not in self.values:
                # A solver's weight times the step length is one product for a whole vector.
                for own, length in (self.args[a], self.args[a][::-1]):
                    if length in self.step_lengths:
                        return self.apply("mul", own, self.apply("mul", length, b))
        # Signs move outwards, where a sum absorbs them.
        if self.ops[a] == "neg":
            return self.apply("neg", self.apply("mul", self.args[a][0], b))
        if self.ops[b] == "neg":
            return self.apply("neg", self.apply("mul", a, self.args[b][0]))
        return None

    def _div(self, a: int, b: int) -> int | None:
        divisor = self.values.get(b)
        if divisor is not None and self.kinds[b][0] == "f" and 1e-30 < abs(divisor) < 1e30:
            return self.apply("mul", a, self.constant(1 / divisor, self.kinds[b]))
        return a if self.values.get(a) == 0 and self.kinds[a][0] == "f" else None

    def _neg(self, a: int) -> int | None:
        return self.args[a][0] if self.ops[a] == "neg" else None

    def _and(self, a: int, b: int) -> int | None:
        if self.values.get(b) == 0:
            return b
        return a if a == b or (b in self.values and self.kinds[b] == BOOL) else None

    def _or(self, a: int, b: int) -> int | None:
        if a == b or self.values.get(b) == 0:
            return a
        return b if b in self.values and self.kinds[b] == BOOL else None

    def _xor(self, a: int, b: int) -> int | None:
        if self.values.get(b) == 0:
            return a
        return self.args[a][0] if self.ops[a] == "xor" and self.args[a][1] == b else None

    def _extreme(self, a: int, b: int) -> int | None:
        return a if a == b else None

    def _eq(self, a: int, b: int) -> int | None:
        # A status is a choice among constants, and a test of it is a test of the conditions.
        if b in self.values and self.ops[a] == "select" and self.kinds[a][0] != "f":
            condition, *cases = self.args[a]
            if any(case in self.values for case in cases):
                return self.apply("select", condition, *(self.apply("eq", c, b) for c in cases))
        return None

    def _ne(self, a: int, b: int) -> int | None:
        return None if self.kinds[a][0] == "f" else self.negation(self.apply("eq", a, b))

    def _select(self, condition: int, a: int, b: int) -> int | None:
        if a == b or condition in self.values:
            return a if self.values.get(condition) else b
        if self.ops[condition] == "xor" and self.args[condition][1] in self.values:
            return self.apply("select", self.args[condition][0], b, a)
        if self.ops[a] == "select" and self.args[a][0] == condition:
            return self.apply("select", condition, self.args[a][1], b)
        if self.ops[b] == "select" and self.args[b][0] == condition:
            return self.apply("select", condition, a, self.args[b][2])
        if self.kinds[a][0] in "iu" and self._known.get(("eq", (b, a))) == condition:
            return b
        if self.kinds[a] == BOOL:
            when_not = self.apply("and", self.negation(condition), b)
            if self.values.get(a):
                return self.apply("or", condition, b)
            if self.values.get(b):
                return self.apply("or", when_not, a)
            return self.apply("or", self.apply("and", condition, a), when_not)
        return None

    def _marked(self, *args: int) -> int | None:
        """A mark for the derivative is idle on what has none."""
        node = args[-1]
        idle = node in self.values or self.kinds[node][0] != "f" or self.ops[node] == "stop"
        return node if idle else None


_RULES = {
    "add": Graph._add,
    "sub": Graph._sub,
    "mul": Graph._mul,
    "div": Graph._div,
    "neg": Graph._neg,
    "and": Graph._and,
    "or": Graph._or,
    "xor": Graph._xor,
    "max": Graph._extreme,
    "min": Graph._extreme,
    "eq": Graph._eq,
    "ne": Graph._ne,
    "select": Graph._select,
    "stop": Graph._marked,
    "gate": Graph._marked,
}
