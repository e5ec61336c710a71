"""Numbers for the entries of array nodes, which NumPy can move about as it moves scalar nodes.

So slicing, transposing and joining cost nothing until something is computed from the result, and
constants, zeros above all, stay visible among the entries.
"""

import numpy as np

from ..nodes import FIRST_ENTRY, Graph
from .routines import Entry, Gather, Index, Scatter

Nodes = np.ndarray
"""Each number is a scalar node, or an entry of an array node."""

SHORTEST = 16
"""Fewer entries are computed one by one."""
_MOST_LAYERS = 3
"""Sums of this many terms or fewer are elementwise."""


def entries_of(graph: Graph, node: int, size: int) -> Nodes:
    if node in graph.sizes:
        return np.arange((node + 1) * FIRST_ENTRY, (node + 1) * FIRST_ENTRY + size)
    return np.full(size, node, np.int64)


def owners(nodes: Nodes) -> Nodes:
    """The node that holds each."""
    return np.where(nodes < FIRST_ENTRY, nodes, (nodes >> 32) - 1)


def scalar(graph: Graph, number: int) -> int:
    if number < FIRST_ENTRY:
        return number
    node, offset = number // FIRST_ENTRY - 1, number % FIRST_ENTRY
    if isinstance(gather := graph.routines.get(graph.ops[node]), Gather):
        offset = int(gather.indices[offset])
        for source, size in zip(graph.args[node], gather.sizes, strict=True):
            if offset < size:
                is_array = source in graph.sizes
                return scalar(graph, (source + 1) * FIRST_ENTRY + offset) if is_array else source
            offset -= size
    return graph.call(Entry(offset), node)


def scalars(graph: Graph, nodes: Nodes) -> Nodes:
    """The same values, each as a node of its own."""
    if not graph.sizes or not (is_entry := nodes >= FIRST_ENTRY).any():
        return nodes
    graph.check_size(int(is_entry.sum()))
    nodes = np.array(nodes)
    nodes[is_entry] = [scalar(graph, number) for number in nodes[is_entry].tolist()]
    return nodes


def array_of(graph: Graph, nodes: Nodes) -> int:
    """One node with these entries. It is a scalar if they are all the same."""
    nodes = nodes.ravel()
    first = int(nodes[0])
    if first == nodes[-1] and (nodes == first).all():
        return scalar(graph, first)
    low, high = int(nodes.min()), int(nodes.max())
    if low >= FIRST_ENTRY and low // FIRST_ENTRY == high // FIRST_ENTRY:
        source, indices = low // FIRST_ENTRY - 1, (nodes & (FIRST_ENTRY - 1)).astype(np.int32)
        if graph.sizes[source] == len(nodes) and (nodes[1:] > nodes[:-1]).all():
            return source
        return graph.call(Gather((graph.sizes[source],), indices), source)
    holders = owners(nodes)
    starts = np.flatnonzero(np.concatenate([[True], holders[1:] != holders[:-1]]))
    sources, places = np.unique(holders[starts], return_inverse=True)
    sizes = tuple(graph.sizes.get(source, 1) for source in sources.tolist())
    shifts = np.cumsum((0, *sizes[:-1]))
    shifts -= [(s + 1) * FIRST_ENTRY if s in graph.sizes else s for s in sources.tolist()]
    indices = nodes + np.repeat(shifts[places], np.diff(starts, append=len(nodes)))
    return graph.call(Gather(sizes, indices.astype(np.int32)), *sources.tolist())


def filled(graph: Graph, node: int, size: int) -> int:
    """An array, even if the node is a scalar."""
    if node in graph.sizes:
        return node
    return graph.call(Gather((1,), np.zeros(size, np.int32)), node)


def side_by_side(graph: Graph, nodes: Nodes) -> Nodes:
    """The same values, in consecutive places, for a loop that reads each many times."""
    steps = np.diff(nodes.ravel())
    if nodes.flat[0] >= FIRST_ENTRY and (steps == 1).all():
        return nodes
    return entries_of(graph, array_of(graph, nodes), nodes.size).reshape(nodes.shape)


def summed(graph: Graph, terms: Nodes, targets: Index, size: int) -> Nodes:
    """`zeros(size).at[targets].add(terms)`, for at least one term."""
    zero = graph.constant(0, graph.kind(terms[0]))
    totals, present = np.full(size, zero, np.int64), terms != zero
    if not present.all():
        terms, targets = terms[present], targets[present]
    counts = np.bincount(targets, minlength=size)
    if (most := counts.max()) <= 1:
        totals[targets] = terms
    elif len(terms) < SHORTEST:
        for target, term in zip(targets.tolist(), scalars(graph, terms).tolist(), strict=True):
            totals[target] = graph.apply("add", int(totals[target]), term)
    elif most <= _MOST_LAYERS:
        order, firsts = np.argsort(targets, kind="stable"), np.cumsum(counts) - counts
        for layer in range(most):
            (reached,) = (counts > layer).nonzero()
            more = terms[order[firsts[reached] + layer]]
            totals[reached] = _added(graph, totals[reached], more) if layer else more
    else:
        reached = counts > 0
        count, compact = int(reached.sum()), (np.cumsum(reached) - 1)[targets]
        total = graph.call(Scatter(count, compact.astype(np.int32)), array_of(graph, terms))
        totals[reached] = entries_of(graph, total, count)
    return totals


def _added(graph: Graph, a: Nodes, b: Nodes) -> Nodes:
    return entries_of(graph, graph.apply("add", array_of(graph, a), array_of(graph, b)), len(a))
