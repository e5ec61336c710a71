"""Rewrites nodes as they are to be computed: no marks, and elementary functions written out."""

from collections.abc import Sequence

from ..graph.adjoint import MARKS
from ..graph.nodes import Graph
from ..graph.scalar import Scalar, where
from ..graph.strict import StrictGraph
from .elementary import expansions, sum_of_logs
from .gamma import polygamma
from .host import host

_MOST_LOGS = 256
_ODD = ("sin", "tanh", "expm1")
"""The functions that keep the sign of a zero, where their series do not."""


class Lowering:
    def __init__(self, graph: Graph):
        self.graph, self.expansions = graph, expansions(host().has_fma)
        self.strict = StrictGraph(graph)
        self.done: dict[int, int] = {}
        self.logs: dict[int, tuple[int, ...]] = {}
        """For each node that is a sum of logarithms, their arguments."""

    def __call__(self, roots: Sequence[int]) -> list[int]:
        for node in self._unvisited(roots):
            self.done[node] = self._rewritten(node)
        return [self.done[root] for root in roots]

    def _rewritten(self, node: int) -> int:
        graph, done, logs = self.graph, self.done, self.logs
        op, old, kind = graph.ops[node], graph.args[node], graph.kinds[node]
        if op in MARKS:
            return done[old[-1]]
        if op == "polygamma":
            value = polygamma(Scalar(graph, old[0]).convert("f8"), int(graph.values[old[1]]))
            return self([value.convert(kind).node])[0]
        args = tuple(map(done.__getitem__, old))
        if args == old and op not in self.expansions:
            return node
        is_signed = node in graph.signed
        widened = lambda arg: Scalar(graph, arg).convert("f8")
        if op == "add" and old[0] in logs and old[1] in logs:
            if len(terms := logs[old[0]] + logs[old[1]]) <= _MOST_LOGS:
                logs[node] = terms
                return sum_of_logs(list(map(widened, terms))).convert(kind).node
        if op in self.expansions and args[0] not in graph.values:
            if op == "log":
                logs[node] = args
            value, x = self.expansions[op](widened(args[0])).convert(kind), Scalar(graph, args[0])
            return (where(x.equals(0), x, value) if is_signed and op in _ODD else value).node
        if op in ("convert", "bitcast"):
            return graph.cast(op, args[0], kind)
        made = (self.strict if is_signed else graph).apply(op, *args)
        # A signed maximum comes back with a mark for its derivative, which is no instruction.
        return graph.args[made][-1] if graph.ops[made] in MARKS else made

    def _unvisited(self, roots: Sequence[int]) -> list[int]:
        found, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node not in found and node not in self.done:
                found.add(node)
                args = self.graph.args[node]
                pending += args[-1:] if self.graph.ops[node] in MARKS else args
        return sorted(found)
