"""The operations of a block, with products fused into sums, in an order that spills little."""

import collections
from collections.abc import Container, Iterable
from typing import NamedTuple

from ..graph.nodes import Graph

_MOST_REPEATS = 6
"""A product that goes into this many sums or fewer is cheaper to repeat than to store."""


class Task(NamedTuple):
    """A value to compute. For "fma", `negated` says so of the product and of the addend."""

    op: str
    args: tuple[int, ...]
    negated: tuple[bool, bool] = (False, False)


def schedule(graph: Graph, roots: Iterable[int], given: Container[int]) -> dict[int, Task]:
    """The tasks that give the roots, in order. Only the roots are sure to keep their values."""
    roots = sorted(set(roots))
    tasks, pending = {}, list(roots)
    while pending:
        node = pending.pop()
        if node not in tasks and node not in given and node not in graph.values:
            tasks[node] = Task(graph.ops[node], graph.args[node])
            pending += graph.args[node]
    tasks = dict(sorted(tasks.items()))
    _fuse(graph, tasks, roots)
    return _ordered(tasks, roots)


def _fuse(graph: Graph, tasks: dict[int, Task], roots: list[int]) -> None:
    uses, summed = collections.Counter(roots), collections.Counter()
    sums = [n for n, t in tasks.items() if t.op in ("add", "sub") and graph.kinds[n][0] == "f"]
    uses.update(arg for task in tasks.values() for arg in task.args)
    summed.update(arg for node in sums for arg in tasks[node].args)

    def is_fusable(node: int) -> bool:
        is_product = node in tasks and tasks[node].op == "mul"
        return is_product and uses[node] == summed[node] <= _MOST_REPEATS

    # Each private sum of products, as its nodes from the first product on.
    chains: dict[int, list[int]] = {}
    for node in sums:
        op, args, _ = tasks[node]
        sides = [side for side in (1, 0) if is_fusable(args[side])]
        if sides:
            side = min(sides, key=lambda side: uses[args[side]])
            other, signs = args[1 - side], (op == "sub" and side == 1, op == "sub" and side == 0)
            tasks[node] = Task("fma", (*tasks[args[side]].args, other), signs)
            if uses[other] == 1 and (other in chains or is_fusable(other)):
                chains[node] = [*chains.pop(other, [other]), node]
            continue
        side = next((s for s in (1, 0) if args[s] in chains and uses[args[s]] == 1), None)
        if side is not None:
            signs = (op == "sub" and side == 1, op == "sub" and side == 0)
            _start_chain_with(tasks, chains.pop(args[side]), node, args[1 - side], signs)
    for node, (op, args, _) in tasks.items():
        if op == "neg" and uses[args[0]] == 1 and args[0] in tasks and tasks[args[0]].op == "fma":
            _, operands, (product, addend) = tasks[args[0]]
            tasks[node] = Task("fma", operands, (not product, not addend))


def _start_chain_with(
    tasks: dict[int, Task], chain: list[int], result: int, start: int, negated: tuple[bool, bool]
) -> None:
    """Add `start` first rather than last, so that the chain's first product fuses too."""
    flip, products = negated[0], []
    for node in reversed(chain):
        products.append((tasks[node].args[:2], flip != tasks[node].negated[0]))
        flip = flip != tasks[node].negated[1]
    total, minus_total = start, negated[1]
    for node, (factors, minus) in zip([*chain[:-1], result], reversed(products), strict=True):
        tasks[node] = Task("fma", (*factors, total), (minus, minus_total))
        total, minus_total = node, False


def _ordered(tasks: dict[int, Task], roots: list[int]) -> dict[int, Task]:
    """Depth first, but a task that frees a register is done as soon as it can be."""
    needed = _depth_first(tasks, roots)
    users = collections.defaultdict(list)
    for node in needed:
        for arg in set(tasks[node].args):
            users[arg].append(node)
    left = {arg: len(nodes) for arg, nodes in users.items()}
    ordered: dict[int, Task] = {}
    for demanded in needed:
        pending = [demanded]
        while pending:
            node = pending.pop()
            if node in ordered:
                continue
            ordered[node] = tasks[node]
            args = set(tasks[node].args)
            for arg in args:
                left[arg] -= 1
            for fresh in (*args, node):
                if left.get(fresh) == 1:
                    user = next(user for user in users[fresh] if user not in ordered)
                    if all(arg in ordered or arg not in tasks for arg in tasks[user].args):
                        pending.append(user)
    return ordered


def _depth_first(tasks: dict[int, Task], roots: list[int]) -> list[int]:
    order, seen = [], set()
    stack = [(node, False) for node in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node in tasks and node not in seen:
            seen.add(node)
            op, args, _ = tasks[node]
            # The factors come before the running sum, which then stays in its register.
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(args if op == "fma" else sorted(args))]
    return order
