"""The reverse of the routines on arrays."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from ..nodes import Graph
from ..tensors import applied
from .entries import Nodes, array_of, entries_of, summed
from .products import product
from .routines import Entry, Gather, Index, Product, Scatter


class Terms(NamedTuple):
    """What some entries of a node's adjoint receive."""

    values: Nodes
    offsets: Index


def whole(graph: Graph, term: int, size: int, node: int) -> Terms:
    """What an argument receives from an elementwise operation on `size` entries."""
    offsets = np.arange(size) if node in graph.sizes else np.zeros(size, np.int64)
    return Terms(entries_of(graph, term, size), offsets)


def pulled(
    graph: Graph, node: int, adjoint: int, active: Container[int]
) -> Iterator[tuple[int, Terms]]:
    """What each active argument of a routine receives."""
    args, bar = graph.args[node], entries_of(graph, adjoint, graph.sizes.get(node, 1))
    spread = lambda arg, offsets: offsets if arg in graph.sizes else np.zeros_like(offsets)
    match routine := graph.routines[graph.ops[node]]:
        case Entry():
            yield args[0], Terms(bar, np.array([routine.offset]))
        case Gather():
            places, offsets = routine.sources()
            order = np.argsort(places, kind="stable")
            groups = np.split(order, np.cumsum(np.bincount(places, minlength=len(args)))[:-1])
            for arg, own in zip(args, groups, strict=True):
                if arg in active:
                    yield arg, Terms(bar[own], spread(arg, offsets[own]))
        case Scatter():
            offsets = spread(args[0], np.arange(len(routine.targets)))
            yield args[0], Terms(bar[routine.targets], offsets)
        case Product(rows, inner, columns, transposed):
            a, b = entries_of(graph, args[0], rows * inner), args[1]
            a = a.reshape(inner, rows).T if transposed else a.reshape(rows, inner)
            b, bar = entries_of(graph, b, inner * columns), bar.reshape(rows, columns)
            b = b.reshape(inner, columns)
            sides = [(b, bar.T) if transposed else (bar, b.T), (a.T, bar)]
            for arg, (left, right) in zip(args, sides, strict=True):
                if arg in active:
                    values = product(graph, left, right).ravel()
                    yield arg, Terms(values, spread(arg, np.arange(len(values))))


def total(graph: Graph, received: list[Terms], size: int) -> int:
    """The adjoint of a node with `size` entries."""
    singles = [terms for terms in received if len(terms.values) == 1]
    groups = [terms for terms in received if len(terms.values) > 1]
    if singles:
        groups.append(Terms(*map(np.concatenate, zip(*singles, strict=True))))
    # The shortest come first, so that a long one is passed over only once.
    groups.sort(key=lambda terms: len(terms.values))
    sums = [summed(graph, *terms, size) for terms in groups]
    zero = graph.constant(0, graph.kind(sums[0][0]))
    result = sums[0]
    for more in sums[1:]:
        if min((result != zero).sum(), (more != zero).sum()) * 2 > size:
            node = graph.apply("add", array_of(graph, result), array_of(graph, more))
            result = entries_of(graph, node, size)
        else:
            result = applied(graph, "add", result, more)
    return array_of(graph, result)
