"""Rewrites nodes as they are to be computed: no marks, and elementary functions written out."""

from collections.abc import Sequence

from ..graph.adjoint import MARKS
from ..graph.nodes import Graph
from ..graph.scalar import Scalar
from .elementary import expansions, sum_of_logs
from .host import host

_MOST_LOGS = 256


class Plain:
    def __init__(self, graph: Graph):
        self.graph, self.expansions = graph, expansions(host().has_fma)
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
        args = tuple([done[arg] for arg in old])
        widened = lambda arg: Scalar(graph, arg).convert("f8")
        if op == "add" and old[0] in logs and old[1] in logs:
            if len(terms := logs[old[0]] + logs[old[1]]) <= _MOST_LOGS:
                logs[node] = terms
                return sum_of_logs(list(map(widened, terms))).convert(kind).node
        if op in self.expansions and args[0] not in graph.values:
            if op == "log":
                logs[node] = args
            return self.expansions[op](widened(args[0])).convert(kind).node
        if args == old:
            return node
        if op in ("convert", "bitcast"):
            return graph.cast(op, args[0], kind)
        return graph.apply(op, *args)

    def _unvisited(self, roots: Sequence[int]) -> list[int]:
        found, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node not in found and node not in self.done:
                found.add(node)
                args = self.graph.args[node]
                pending += args[-1:] if self.graph.ops[node] in MARKS else args
        return sorted(found)
