"""Drops the entries of arrays that no result needs, such as one triangle of a covariance."""

from collections.abc import Sequence

import numpy as np

from ..nodes import FIRST_ENTRY, Graph
from .entries import Nodes, array_of, scalar
from .routines import Entry, Gather, Product, Scatter


def pruned(graph: Graph, roots: Sequence[int]) -> list[int]:
    """Nodes with the values of the roots."""
    order = graph.ancestors(roots)
    needed = _needed(graph, order, roots)
    new: dict[int, int] = {}

    def picked(old: int, offsets: np.ndarray) -> Nodes:
        """The new numbers of some entries of an old node."""
        if new[old] not in graph.sizes:
            return np.full(len(offsets), new[old])
        is_whole = graph.sizes[new[old]] == graph.sizes[old]
        places = offsets if is_whole else (np.cumsum(needed[old]) - 1)[offsets]
        return (new[old] + 1) * FIRST_ENTRY + places.astype(np.int64)

    def part(old: int, mask: np.ndarray) -> int:
        if new[old] not in graph.sizes or graph.sizes[new[old]] == mask.sum():
            return new[old]
        return array_of(graph, picked(old, np.flatnonzero(mask)))

    for node in order:
        op, args, mask = graph.ops[node], graph.args[node], needed.get(node)
        if mask is None:
            continue
        match routine := graph.routines.get(op):
            case _ if not args:
                new[node] = node
            case Entry():
                new[node] = scalar(graph, int(picked(args[0], np.array([routine.offset]))[0]))
            case Gather():
                numbers = [np.zeros(size, np.int64) for size in routine.sizes]
                for arg, own in zip(args, numbers, strict=True):
                    if arg in new:
                        own[:] = picked(arg, np.arange(len(own)))
                new[node] = array_of(graph, np.concatenate(numbers)[routine.indices[mask]])
            case Scatter():
                kept, places = mask[routine.targets], np.cumsum(mask, dtype=np.int32) - 1
                shorter = Scatter(int(mask.sum()), places[routine.targets[kept]])
                new[node] = graph.call(shorter, part(args[0], kept))
            case Product():
                new[node] = graph.apply(op, *(new[arg] for arg in args))
            case _:
                new[node] = _again(graph, node, [part(arg, mask) for arg in args])
    return [new[root] for root in roots]


def _needed(graph: Graph, order: Sequence[int], roots: Sequence[int]) -> dict[int, np.ndarray]:
    """For each node that is needed at all, which of its entries are."""
    needed: dict[int, np.ndarray] = {}
    whole = np.ones(1, bool)

    def need(node: int, mask: np.ndarray) -> None:
        if node not in graph.sizes:
            needed[node] = whole
        else:
            needed[node] = needed.get(node, np.zeros(graph.sizes[node], bool)) | mask

    for root in roots:
        need(root, whole)
    for node in reversed(order):
        if node not in needed:
            continue
        args, mask = graph.args[node], needed[node]
        match routine := graph.routines.get(graph.ops[node]):
            case Entry():
                masks = [np.arange(graph.sizes[args[0]]) == routine.offset]
            case Gather():
                read = np.zeros(sum(routine.sizes), bool)
                read[routine.indices[mask]] = True
                masks = np.split(read, np.cumsum(routine.sizes)[:-1])
            case Scatter():
                masks = [mask[routine.targets]]
            case Product():
                masks = [whole, whole]
            case _:
                masks = [mask] * len(args)
        for arg, own in zip(args, masks, strict=True):
            if routine is None or own.any():
                need(arg, own)
    return needed


def _again(graph: Graph, node: int, args: list[int]) -> int:
    if tuple(args) == graph.args[node]:
        return node
    return graph.like(node, args)
