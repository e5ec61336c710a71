"""Runs a jaxpr on arrays of nodes, which unrolls it into a graph."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike
from jaxtyping import Array

from ...tracing.jaxprs import CALLS, Atom, apply, body_of, eagerly, opened, scan_counts, type_of
from . import arithmetic, indexing, linalg, sparse
from .arrays.entries import owners, scalars
from .arrays.routines import Entry
from .nodes import Graph, TooLarge, Unsupported, kind_of
from .strict import Origins
from .tensors import Nodes, applied, combine, constants, each, formula, numbers

_RULES = arithmetic.RULES | linalg.RULES | indexing.RULES | sparse.RULES
_ACROSS_BATCH = {"unvmap_any": "or", "unvmap_all": "and", "unvmap_max": "max"}
_MOST_TRIPS = 2000
_LOOP_SAVING = 6
"""How many entries of a loop take as long to write as one unit of work that is unrolled."""
_LARGE_PRODUCT, _WORTH_LOOPS = 20_000, 200_000
"""In units of work: a product that a loop would speed, and how much of that repays a try."""

Constant = tuple[Nodes] | ArrayLike
"""Nodes are wrapped in a tuple, to tell them from an array of numbers."""
Value = Nodes | Unsupported
"""A failure is a value, so that it only counts if it reaches a result."""


class WorthLoops(TooLarge):
    """The step has large arrays."""


class Interpreter:
    """Unrolls jaxprs into one graph.

    Args:
        follow_rules: Whether to unroll users' JVP rules too, as a gradient needs.
        may_loop: Whether to stop with `WorthLoops` at large products.

    Attributes:
        met_rules: Whether there was any such rule.
    """

    def __init__(self, graph: Graph, follow_rules: bool, may_loop: bool = False):
        self.graph, self.follow_rules, self.may_loop = graph, follow_rules, may_loop
        self.met_rules, self._work, self._products = False, 0, 0
        self._origins = Origins(graph)
        self._arrays: dict[tuple[int, np.dtype], tuple[ArrayLike, Nodes]] = {}
        self._done: dict[tuple[int, ...], tuple[JaxprEqn, list[Value], list[Nodes]]] = {}
        self._traced: dict[tuple[int, int], tuple[JaxprEqn, ClosedJaxpr]] = {}

    def results(
        self, jaxpr: Jaxpr, consts: Sequence[Constant], operands: Sequence[Nodes]
    ) -> list[Nodes]:
        return _known(self._run(jaxpr, consts, operands))

    def _call(self, closed: ClosedJaxpr | Jaxpr, operands: Sequence[Value]) -> list[Value]:
        return self._run(opened(closed), getattr(closed, "consts", ()), operands)

    def _run(
        self, jaxpr: Jaxpr, consts: Sequence[Constant], operands: Sequence[Value]
    ) -> list[Value]:
        pairs = zip(jaxpr.invars, operands, strict=True)
        values: dict[Atom, Value] = {atom: self._narrowed(value, atom) for atom, value in pairs}
        for variable, const in zip(jaxpr.constvars, consts, strict=True):
            is_nodes = isinstance(const, tuple)
            values[variable] = const[0] if is_nodes else self._literal(const, type_of(variable))

        def read(atom: Atom) -> Value:
            return (
                self._literal(atom.val, type_of(atom))
                if isinstance(atom, Literal)
                else values[atom]
            )

        for equation in jaxpr.eqns:
            try:
                results = self._step(equation, [read(atom) for atom in equation.invars])
            except Unsupported as failure:
                if isinstance(failure, TooLarge):
                    raise
                failure.source = failure.source or source_info_util.summarize(equation.source_info)
                if equation.effects:
                    raise
                results = [failure] * len(equation.outvars)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _narrowed(self, value: Value, variable: Atom) -> Value:
        """JAX may pass a NumPy array that it once traced in float64 to a function of float32."""
        if isinstance(value, Unsupported) or not value.size:
            return value
        if self.graph.kind(value.flat[0]) != "f8" or type_of(variable).dtype != np.float32:
            return value
        return each(self.graph, lambda node: self.graph.cast("convert", node, "f4"), value)

    def _literal(self, value: ArrayLike, aval: ShapedArray) -> Value:
        if isinstance(value, Tracer):
            return Unsupported("a nested function closes over a traced value")
        if (key := (id(value), aval.dtype)) in self._arrays:
            return self._arrays[key][1]
        self._spend(4 * aval.size)
        try:
            kind = kind_of(aval.dtype)
        except Unsupported as failure:
            return failure
        if aval.shape == ():
            nodes = np.array(self.graph.constant(np.asarray(value).astype(kind), kind))
        else:
            nodes = constants(self.graph, value, aval.dtype)
        self._arrays[key] = value, nodes
        if nodes.ndim < 2:
            self._origins.note_written(nodes)
        return nodes

    def _spend(self, work: int) -> None:
        self._work += work
        self.graph.check_size()
        self._check(self._work)

    def _check(self, work: int) -> None:
        if work > 30 * self.graph.most_nodes * (_LOOP_SAVING if self.graph.has_loops else 1):
            raise TooLarge

    def _spend_on_matrices(self, work: int) -> None:
        self._products += work * (work >= _LARGE_PRODUCT)
        if self.may_loop and self._products > _WORTH_LOOPS:
            raise WorthLoops
        self._spend(0 if self.graph.has_loops else work)

    def _step(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if name == "convert_element_type":
            if type_of(equation.invars[0]).dtype == type_of(equation.outvars[0]).dtype:
                return operands
        # What does not change in a loop is done once. Arrays are held, so no identity is reused.
        if (key := (id(equation), *map(id, operands))) in self._done:
            return self._done[key][-1]
        sizes = (getattr(variable.aval, "size", 1) for variable in equation.outvars)
        self._spend(1 if name in indexing.VIEWS else sum(sizes))
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self._custom(equation, self._call(body_of(equation), operands), operands)
        if name == "custom_linear_solve":
            consts = equation.params["const_lengths"]
            first = consts.matvec + consts.vecmat
            solve = [*operands[first : first + consts.solve], *operands[sum(consts) :]]
            return self._custom(
                equation, self._call(equation.params["jaxprs"].solve, solve), operands
            )
        if name in CALLS:
            return self._call(body_of(equation), operands)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, operands)
        known = _known(operands)
        if name in _RULES:
            self._spend_on_matrices(linalg.work_of(self.graph, equation, known))
            results = self._origins.apply(name, functools.partial(_by_rule, equation), known)
            self._done[key] = equation, operands, results
            return results
        if name in _ACROSS_BATCH:
            nodes = scalars(self.graph, known[0]).ravel().tolist()
            return [np.array(combine(self.graph, _ACROSS_BATCH[name], nodes, nodes[0]))]
        if name == "maybe_set":
            plain = functools.partial(equation.primitive.impl, **equation.params)
            return self._call(self._trace(equation, plain, _types(equation.invars)), known)
        if name == "call_hi_primitive":
            plain = functools.partial(equation.primitive.to_lojax, **equation.params)
            body = self._trace(equation, plain, _types(equation.invars))
            return self._custom(equation, self._call(body, known), operands)
        return self._on_constants(equation, known)

    def _on_constants(self, equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
        pairs = zip(map(self._origins.signed, operands), equation.invars, strict=True)
        values = [numbers(self.graph, nodes, type_of(atom).dtype) for nodes, atom in pairs]
        dtypes = [np.dtype(kind_of(type_of(variable).dtype)) for variable in equation.outvars]
        name = equation.primitive.name
        if equation.effects or "callback" in name or any(value is None for value in values):
            raise Unsupported(f"it has no rule for the primitive {name}")
        results = eagerly(functools.partial(apply, equation), *values)
        return [constants(self.graph, *pair) for pair in zip(results, dtypes, strict=True)]

    def _trace(
        self,
        equation: JaxprEqn,
        function: Callable[..., object],
        types: Sequence[jax.ShapeDtypeStruct],
    ) -> ClosedJaxpr:
        key = (id(equation), len(types))
        if key not in self._traced:
            self._traced[key] = equation, jax.make_jaxpr(function)(*types)
        return self._traced[key][1]

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        fixed, carried = scan_counts(equation)
        length = equation.params["length"]
        if length > _MOST_TRIPS:
            raise Unsupported(f"a loop of {length} trips is too long to unroll")
        carry, rows = operands[fixed : fixed + carried], _known(operands[fixed + carried :])
        outputs: list[list[Value]] = []
        order = -1 if equation.params["reverse"] else 1
        for k in range(length)[::order]:
            before = self._work
            row = lambda _, table, k=k: [table[k, ...]]
            items = [self._origins.apply("slice", row, [table])[0] for table in rows]
            results = self._call(equation.params["jaxpr"], [*operands[:fixed], *carry, *items])
            carry = results[:carried]
            outputs.append(results[carried:])
            if len(outputs) == 2:
                self._check(self._work + (self._work - before) * (length - 2) // 2)
        if not outputs:
            return [
                *carry,
                *(np.empty(type_of(v).shape, np.int64) for v in equation.outvars[carried:]),
            ]
        return [*carry, *map(self._stacked, zip(*outputs[::order], strict=True))]

    def _stacked(self, rows: Sequence[Value]) -> Value:
        try:
            return self._origins.apply("stack", lambda _, *rows: [np.stack(rows)], _known(rows))[0]
        except Unsupported as failure:
            return failure

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[second:]
        for _ in range(_MOST_TRIPS):
            (test,) = _known(self._call(params["cond_jaxpr"], [*operands[:first], *carry]))
            if test.shape != () or int(test) not in self.graph.values:
                break
            if not self.graph.values[int(test)]:
                return carry
            carry = self._call(params["body_jaxpr"], [*operands[first:second], *carry])
        raise Unsupported("it cannot unroll a while loop, such as an implicit solver's")

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        graph, branches, (index,) = self.graph, equation.params["branches"], _known(operands[:1])
        if int(index) in graph.values:
            return self._call(branches[int(graph.values[int(index)])], operands[1:])
        cases = []
        for k, branch in enumerate(branches):
            taken = formula(graph, lambda i, k=k: i.equals(k), index)
            gated = [self._marked("gate", taken, nodes) for nodes in _known(operands[1:])]
            cases.append(_known(self._call(branch, gated)))
        choose = lambda graph, *arrays: [arithmetic.choose(graph, *arrays)]
        return [
            self._origins.apply("select_n", choose, [index, *results])[0]
            for results in zip(*cases, strict=True)
        ]

    def _marked(self, op: str, first: Nodes, nodes: Nodes) -> Nodes:
        mark = lambda graph, nodes: [applied(graph, op, first, nodes)]
        return self._origins.apply("copy", mark, [nodes])[0]

    def _custom(
        self, equation: JaxprEqn, values: list[Value], operands: list[Value]
    ) -> list[Value]:
        """The values of a call, marked with the call's own rule for its derivative."""
        graph = self.graph
        is_live = lambda node: graph.kinds[node][0] == "f" and node not in graph.values
        known = [nodes for nodes in operands if not isinstance(nodes, Unsupported)]
        holders = (owners(nodes) if graph.sizes else nodes for nodes in known)
        live = [n for nodes in holders for n in dict.fromkeys(nodes.ravel().tolist()) if is_live(n)]
        self.met_rules |= bool(live)
        if not (live and self.follow_rules):
            return values
        results = _known(values)
        try:
            tangents = self._tangents(equation, _known(operands))
        except TooLarge:
            raise
        except (Unsupported, TypeError, NotImplementedError, RuntimeError):
            firsts = (graph.call(Entry(0), n) if n in graph.sizes else n for n in live)
            source = functools.reduce(functools.partial(graph.apply, "opaque"), firsts)
            mark = lambda node: graph.apply("opaque", source, node) if is_live(node) else node
            return [each(graph, mark, nodes) for nodes in results]
        return [
            self._marked("custom", tangents[i], nodes) if i in tangents else nodes
            for i, nodes in enumerate(results)
        ]

    def _tangents(self, equation: JaxprEqn, operands: list[Nodes]) -> dict[int, Nodes]:
        """The tangents of a custom rule's results, in terms of `delta` marks on its arguments."""
        graph, count = self.graph, len(operands)
        floats = lambda atoms: [
            i for i, atom in enumerate(atoms) if type_of(atom).dtype.kind == "f"
        ]
        moved = [i for i in floats(equation.invars) if i >= equation.params.get("num_consts", 0)]
        smooth = floats(equation.outvars)

        def pushed(*arrays: Array) -> list[Array]:
            def call(*free: Array) -> list[Array]:
                chosen = dict(enumerate(arrays[:count])) | dict(zip(moved, free, strict=True))
                results = apply(equation, *chosen.values())
                return [results[i] for i in smooth]

            return jax.jvp(call, tuple(arrays[i] for i in moved), arrays[count:])[1]

        types = _types(equation.invars)
        rule = self._trace(equation, pushed, [*types, *(types[i] for i in moved)])
        arguments = [applied(graph, "stop", nodes) for nodes in operands]
        arguments += [arithmetic.deltas(graph, operands[i]) for i in moved]
        # Only a first derivative is taken, so the rules within a rule play no part.
        self.follow_rules = False
        try:
            return dict(zip(smooth, _known(self._call(rule, arguments)), strict=True))
        finally:
            self.follow_rules = True


def _by_rule(equation: JaxprEqn, graph: Graph, *operands: Nodes) -> list[Nodes]:
    results = _RULES[equation.primitive.name](graph, equation, *operands)
    return list(map(np.asarray, results if isinstance(results, list) else [results]))


def _types(atoms: Sequence[Atom]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(type_of(atom).shape, type_of(atom).dtype) for atom in atoms]


def _known(values: Sequence[Value]) -> list[Nodes]:
    for value in values:
        if isinstance(value, Unsupported):
            raise value
    return list(values)  # type: ignore
