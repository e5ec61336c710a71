"""Which values of a move to keep for its reverse, and which to compute again.

Keeping a value costs a store and a load. Computing it again costs one operation, and needs its
arguments. The cheapest choice is a minimum cut.
"""

from collections.abc import Iterable

import numpy as np

from .arrays.routines import Entry, Gather, work_of
from .nodes import Graph

_KEEPING = 12
_COSTS = {"neg": 0, "mul": 1, "div": 6, "sqrt": 8}
"""In halves of an operation. A product usually fuses with a sum."""
_UNCUT = 2**30
_FEWEST = 200
"""A reverse of fewer operations is not worth the search."""


def worth_keeping(graph: Graph, forward: Iterable[int], reverse: Iterable[int]) -> list[int]:
    """Given the results of a move and of its reverse, the nodes that the move should keep."""
    computed = lambda roots: [n for n in graph.ancestors(roots) if graph.args[n]]
    made = {node for node in computed(forward) if not graph.invariant[node]}
    used = computed(reverse)
    shared = [node for node in used if node in made]
    if (len(used) < _FEWEST and not graph.sizes) or not shared:
        return []
    from scipy.sparse import csgraph, csr_array

    # Each node has two vertices: "is available", and next to it "is computed again".
    source, sink = 0, 1
    vertex = {node: 2 * k for k, node in enumerate(shared, 1)}
    edges = {}
    for node in used:
        needer = vertex[node] + 1 if node in vertex else source
        edges |= {(needer, vertex[arg]): _UNCUT for arg in graph.args[node] if arg in vertex}
        if node in vertex:
            edges[vertex[node], needer] = _KEEPING * graph.sizes.get(node, 1)
            edges[needer, sink] = _cost(graph, node)
    size = 2 * len(shared) + 2
    ends = np.array(list(edges), np.int32).T
    capacity = csr_array((np.array(list(edges.values()), np.int32), tuple(ends)), (size, size))
    spare = capacity - csgraph.maximum_flow(capacity, source, sink).flow
    reached = set(
        csgraph.breadth_first_order(spare > 0, source, return_predecessors=False).tolist()
    )
    return [node for node, v in vertex.items() if v in reached and v + 1 not in reached]


def _cost(graph: Graph, node: int) -> int:
    op, size = graph.ops[node], graph.sizes.get(node, 1)
    match routine := graph.routines.get(op):
        case None:
            cost = _COSTS.get(op, 2)
            return cost * size // 2 if node in graph.sizes else cost
        case Entry() | Gather():
            return size
    return min(size + work_of(routine) // 2, _UNCUT // 64)
