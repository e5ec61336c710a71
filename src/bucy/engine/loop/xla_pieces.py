"""A program's pieces, rewritten so that XLA makes few operations of them, and tests nothing.

On a GPU the host waits for the device at each conditional. Most of those in a step have an outcome
that follows from constants, such as the tests in diffrax's loop over stages. They are decided here.
Of one that depends on the run, all branches are computed, as they would be under `vmap`.
"""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from ..tracing.jaxprs import Atom, apply, body_of, equations_within, opened, scan_counts, type_of
from ..tracing.loop_program import Piece, Program, Shared
from .xla_folding import folded, gathered_from, is_foldable
from .xla_gather import gather

_INLINED = frozenset(("jit", "pjit", "closed_call"))
_ABOUT_ALL_RUNS = frozenset(("bucy_any_lane", "unvmap_any", "unvmap_all", "unvmap_max"))
_PLATFORMS = frozenset(("cpu", "cuda", "rocm", "tpu"))
_MOST_TRIPS = 32
"""A longer scan is left as it is."""
_MOST_COPIED = 400
"""Equations that unrolling a scan may add. One of two trips is always unrolled."""
_MOST_TERMS = 16

Value = Array | np.ndarray | None
"""A NumPy array is a constant. None is any other value, in a pass that follows only those."""
Outcomes = dict[int, set[int | None]]
"""For each conditional, by its `id`, the branches that it has taken. None is an unknown one."""


def for_xla(program: Program, branches: bool) -> Program:
    """`branches` says that tests are cheap, so that other conditionals and short loops may stay."""
    if (key := ("xla pieces", branches)) not in program.derived:
        names = ("pending", "advance", "due", "update", "finish", "report")
        pieces = {name: _rewritten(getattr(program, name), program, branches) for name in names}
        program.derived[key] = dataclasses.replace(program, **pieces, derived={})
    return program.derived[key]


def _rewritten(piece: Piece, program: Program, branches: bool) -> Piece:
    def run(consts: list[Array], *arguments: Array) -> list[Value]:
        return _Rewriter(branches, {}).run(piece.jaxpr, piece.constants(consts), arguments)

    consts, *rest = program.types
    closed = jax.make_jaxpr(run)(list(consts), *(kind for group in rest for kind in group))
    jaxpr, count = closed.jaxpr, len(consts)
    # A piece takes the shared consts as constants of its jaxpr.
    constvars, invars = [*jaxpr.constvars, *jaxpr.invars[:count]], jaxpr.invars[count:]
    names = jaxpr.debug_info.with_unknown_names()
    jaxpr = jaxpr.replace(constvars=constvars, invars=invars, debug_info=names)
    return Piece(jaxpr, (*closed.consts, *map(Shared, range(count))))


@dataclasses.dataclass(frozen=True)
class _Rewriter:
    """Runs a jaxpr under a trace. With `surveys`, it traces nothing, and fills in `outcomes`."""

    branches: bool
    outcomes: Outcomes
    surveys: bool = False
    of_batch: dict[int, Value] = dataclasses.field(default_factory=dict)
    """By `id`, the values that come from a question about all runs. Those guard rare work."""

    def run(self, jaxpr: Jaxpr, consts: Sequence[Value], operands: Sequence[Value]) -> list[Value]:
        values: dict[Atom, Value] = dict(zip(jaxpr.invars, operands, strict=True))
        values |= {v: _constant(c, v) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        read = lambda a: _constant(a.val, a) if isinstance(a, Literal) else values[a]
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            results = self._equation(equation, operands)
            is_index = len(results) == 1 and getattr(results[0], "dtype", None) in (bool, np.int32)
            asks = equation.primitive.name in _ABOUT_ALL_RUNS
            if is_index and (asks or any(id(operand) in self.of_batch for operand in operands)):
                self.of_batch[id(results[0])] = results[0]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, closed: ClosedJaxpr | Jaxpr, operands: Sequence[Value]) -> list[Value]:
        return self.run(opened(closed), getattr(closed, "consts", ()), operands)

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        known = [operand for operand in operands if isinstance(operand, np.ndarray)]
        if len(known) == len(operands) and (results := folded(equation, known)) is not None:
            return results
        if name in _INLINED:
            return self._call(body_of(equation), operands)
        if name == "bucy_is_always":
            return [np.array(False)]
        if name == "select_n" and isinstance(which := operands[0], np.ndarray):
            if which.size and which.min() == which.max():
                return [operands[1 + int(which.flat[0])]]
        if name == "cond" and (branch := self._branch(equation, operands[0])) is not None:
            return self._call(equation.params["branches"][branch], operands[1:])
        if self.surveys:
            # JAX shares jaxprs, so a conditional within may also be met where it is decided.
            for each in _within(equation) if name in ("cond", "scan") else ():
                self.outcomes[id(each)].add(None)
            return [None] * len(equation.outvars)
        if name == "scan" and 0 < equation.params["length"] <= _MOST_TRIPS:
            return self._scan(equation, operands)
        if name == "cond" and not (self.branches or id(operands[0]) in self.of_batch):
            if _is_harmless(equation):
                return self._all_branches(equation, *operands)
        if name in _FUSIBLE and (result := _FUSIBLE[name](equation, *operands)) is not None:
            return [result]
        with equation.ctx.manager:
            return apply(equation, *operands)  # type: ignore

    def _branch(self, equation: JaxprEqn, index: Value) -> int | None:
        """The branch that a conditional takes, if that is certain."""
        if platforms := equation.params.get("branches_platforms"):
            named = {name for names in platforms for name in names or ()}
            return platforms.index(None) if None in platforms and not named & _PLATFORMS else None
        branch = int(index) if isinstance(index, np.ndarray) else None
        if self.surveys:
            self.outcomes[id(equation)].add(branch)
        elif branch is None and len(taken := self.outcomes.get(id(equation), ())) == 1:
            (branch,) = taken
        return branch

    def _all_branches(self, equation: JaxprEqn, index: Value, *operands: Value) -> list[Value]:
        def gated(taken: Array, value: Value) -> Value:
            # A NaN in a branch that is not taken must not reach the gradient.
            if not (isinstance(value, Tracer) and jnp.issubdtype(value.dtype, jnp.inexact)):
                return value
            return jnp.where(taken, value, lax.stop_gradient(value))

        cases = [
            self._call(branch, [gated(jnp.equal(index, k), value) for value in operands])  # type: ignore
            for k, branch in enumerate(equation.params["branches"])
        ]
        return [lax.select_n(index, *results) for results in zip(*cases, strict=True)]  # type: ignore

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
        fixed, carried = scan_counts(equation)
        consts, start = operands[:fixed], operands[fixed : fixed + carried]
        tables, order = operands[fixed + carried :], -1 if reverse else 1

        def trips(rewriter: _Rewriter) -> tuple[list[Value], list[list[Value]]]:
            carry, rows = start, []
            for k in range(length)[::order]:
                row = [_row(table, k, rewriter.surveys) for table in tables]
                results = rewriter._call(body, [*consts, *carry, *row])
                carry, rows = results[:carried], [*rows, results[carried:]]
            return carry, rows[::order]

        copied = (length - 1) * len(_within(equation))
        # On a CPU, XLA's fusions would compute the early trips again for each of the later ones.
        is_wanted = equation.params["unroll"] >= length or copied <= _MOST_COPIED
        if length <= 2 or (is_wanted and not self.branches):
            carry, rows = trips(self)
            return [*carry, *map(jnp.stack, zip(*rows, strict=True))]  # type: ignore
        outcomes: Outcomes = collections.defaultdict(set)
        trips(_Rewriter(self.branches, outcomes, surveys=True))

        def trip(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            results = dataclasses.replace(self, outcomes=outcomes)._call(
                body, [*consts, *carry, *row]
            )
            return results[:carried], results[carried:]

        carry, rows = lax.scan(trip, start, tables, length, reverse)
        return [*carry, *rows]


def _within(equation: JaxprEqn) -> list[JaxprEqn]:
    bodies = equation.params.get("branches") or [equation.params["jaxpr"]]
    return [each for body in bodies for each in equations_within(opened(body))]


def _is_harmless(conditional: JaxprEqn) -> bool:
    """Whether its branches may be computed where they are not taken."""
    names = {each.primitive.name for each in _within(conditional)}
    may_not_return = "while" in names or any("callback" in name for name in names)
    return not (
        may_not_return or conditional.effects or conditional.params.get("branches_platforms")
    )


def _constant(value: Value, atom: Atom) -> Value:
    if isinstance(value, Tracer) or not is_foldable(atom.aval):
        return value
    return np.asarray(value, type_of(atom).dtype)


def _row(table: Value, k: int, surveys: bool = False) -> Value:
    if isinstance(table, np.ndarray):
        return table[k, ...]
    return None if surveys or table is None else lax.index_in_dim(table, k, keepdims=False)


def _constant_gather(equation: JaxprEqn, array: Value, starts: Value) -> Array | None:
    types = (type_of(equation.invars[0]), type_of(equation.outvars[0]))
    if not (isinstance(starts, np.ndarray) and all(map(is_foldable, types))):
        return None
    sources = gathered_from(equation.params, types[0].shape, starts)
    if sources is None or types[0].dtype.kind != "f":
        return None
    return gather(jnp.asarray(array), sources)


def _weighted_sum(equation: JaxprEqn, weights: Value, rows: Value) -> Array | None:
    """A short vector times a matrix, as a solver's stages are combined."""
    left, right, result = map(type_of, (*equation.invars, *equation.outvars))
    is_plain = equation.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
    is_short = left.ndim == 1 and right.ndim == 2 and 0 < left.size <= _MOST_TERMS
    if not (is_plain and is_short and left.dtype == right.dtype == result.dtype):
        return None
    pairs = [(_row(weights, k), _row(rows, k)) for k in range(left.size)]
    terms = [jnp.multiply(w, row) for w, row in pairs if not isinstance(w, np.ndarray) or w]  # type: ignore
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(result.shape, result.dtype)


def _stored_row(
    equation: JaxprEqn, wanted: Value, table: Value, row: Value, *at: Value
) -> Array | None:
    """A stage put in diffrax's buffer. XLA sees through a stack of rows, and not through that."""
    whole, part = (type_of(atom) for atom in equation.invars[1:3])
    index = equation.params["i_treedef"]
    is_known = all(isinstance(value, np.ndarray) and not value.shape for value in (wanted, *at))
    is_row = jax.tree_util.treedef_is_leaf(index) and len(at) == 1 and whole.shape[1:] == part.shape
    if not (is_known and is_row and wanted and whole.shape[0] <= _MOST_TERMS):
        return None
    places, place = range(whole.shape[0]), int(np.asarray(at[0]))
    rows = [row if k == place else _row(table, k) for k in places]
    return jnp.stack(rows) if place in places else None  # type: ignore


_FUSIBLE = {"gather": _constant_gather, "dot_general": _weighted_sum, "maybe_set": _stored_row}
"""Forms of some equations that XLA can fuse. Each returns None where it does not apply."""
