"""The operations of a block, with products fused into sums, in an order that spills little."""

import collections
import itertools
from collections.abc import Container, Iterable

from ..graph.nodes import Graph

_MOST_REPEATS = 6
"""A product that goes into this many sums or fewer is cheaper to repeat than to store."""

Signs = tuple[bool, bool]
Task = tuple[str, tuple[int, ...], Signs]
"""An operation, its arguments, and for "fma" whether the product and the addend are negated.

It is a plain tuple because a large step has hundreds of thousands of them.
"""
_POSITIVE = (False, False)


def schedule(graph: Graph, roots: Iterable[int], given: Container[int]) -> dict[int, Task]:
    """The tasks that give the roots, in order. Only the roots are sure to keep their values."""
    roots, ops, args = sorted(set(roots)), graph.ops, graph.args
    tasks: dict[int, Task] = {
        node: (ops[node], args[node], _POSITIVE)
        for node in graph.ancestors(roots, given)
        if args[node]
    }
    _fuse(graph, tasks, roots)
    return _ordered(tasks, roots)


def arguments(tasks: Iterable[Task]) -> Iterable[int]:
    """Every argument of every task, with repeats."""
    return itertools.chain.from_iterable([task[1] for task in tasks])


def _fuse(graph: Graph, tasks: dict[int, Task], roots: list[int]) -> None:
    ops, kinds = graph.ops, graph.kinds
    sums = [n for n in tasks if ops[n] in ("add", "sub") and kinds[n][0] == "f"]
    uses = collections.Counter(itertools.chain(roots, arguments(tasks.values())))
    summed = collections.Counter(arguments(map(tasks.__getitem__, sums)))
    fusable = {
        node
        for node, count in summed.items()
        if ops[node] == "mul" and uses[node] == count <= _MOST_REPEATS and node in tasks
    }
    # Each private sum of products, as its nodes from the first product on.
    chains: dict[int, list[int]] = {}
    for node in sums:
        op, (a, b), _ = tasks[node]
        minus = op == "sub"
        if a == b:
            # Fused, a product less itself would be its rounding error, and not zero.
            continue
        if b in fusable and not (a in fusable and uses[a] < uses[b]):
            tasks[node], other = ("fma", (*tasks[b][1], a), (minus, False)), a
        elif a in fusable:
            tasks[node], other = ("fma", (*tasks[a][1], b), (False, minus)), b
        else:
            if node in graph.signed:
                continue
            if b in chains and uses[b] == 1:
                _start_chain_with(tasks, chains.pop(b), node, a, (minus, False))
            elif a in chains and uses[a] == 1:
                _start_chain_with(tasks, chains.pop(a), node, b, (False, minus))
            continue
        if uses[other] == 1 and (other in chains or other in fusable) and node not in graph.signed:
            chains[node] = chain = chains.pop(other, None) or [other]
            chain.append(node)
    for node in [node for node in tasks if ops[node] == "neg" and node not in graph.signed]:
        (arg,) = tasks[node][1]
        if uses[arg] == 1 and arg in tasks and tasks[arg][0] == "fma":
            _, operands, (product, addend) = tasks[arg]
            tasks[node] = ("fma", operands, (not product, not addend))


def _start_chain_with(
    tasks: dict[int, Task], chain: list[int], result: int, start: int, negated: Signs
) -> None:
    """Add `start` first rather than last, so that the chain's first product fuses too."""
    flip, products = negated[0], []
    for node in reversed(chain):
        _, args, (minus_product, minus_addend) = tasks[node]
        products.append((args[:2], flip != minus_product))
        flip = flip != minus_addend
    total, minus_total = start, negated[1]
    for node, (factors, minus) in zip([*chain[:-1], result], reversed(products), strict=True):
        tasks[node] = ("fma", (*factors, total), (minus, minus_total))
        total, minus_total = node, False


def _ordered(tasks: dict[int, Task], roots: list[int]) -> dict[int, Task]:
    """Depth first, but a task that frees a register is done as soon as it can be."""
    needed = _depth_first(tasks, roots)
    size = max(needed, default=0) + 1
    # The count and the sum of the users that a value still has: the last is then the sum.
    left, users, waiting = [0] * size, [0] * size, bytearray(size)
    for node, args in needed.items():
        waiting[node] = True
        for arg in args:
            left[arg] += 1
            users[arg] += node
    ordered: dict[int, Task] = {}
    is_waiting = waiting.__getitem__
    for demanded in needed:
        pending = [demanded]
        while pending:
            node = pending.pop()
            if not waiting[node]:
                continue
            ordered[node], waiting[node] = tasks[node], False
            for arg in needed[node]:
                left[arg] -= 1
                users[arg] -= node
                if left[arg] == 1 and not any(map(is_waiting, needed[users[arg]])):
                    pending.append(users[arg])
            if left[node] == 1 and not any(map(is_waiting, needed[users[node]])):
                pending.append(users[node])
    return ordered


def _depth_first(tasks: dict[int, Task], roots: list[int]) -> dict[int, set[int]]:
    """The tasks that the roots need, each after its arguments, with the set of those."""
    order, unseen = {}, tasks.copy()
    stack = roots[::-1]
    while stack:
        node = stack.pop()
        if node < 0:
            order[~node] = set(tasks[~node][1])
        elif node in unseen:
            op, args, _ = unseen.pop(node)
            # The factors come before the running sum, which then stays in its register.
            stack.append(~node)
            stack += args[::-1] if op == "fma" else sorted(args, reverse=True)
    return order
