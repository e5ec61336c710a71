"""Which tasks share a loop, so that what passes between them stays in registers."""

import collections
from collections.abc import Collection, Mapping

from ...graph.arrays.routines import Entry, Gather, Product, Scatter, size_of
from ...graph.nodes import Graph
from ..schedule import Task


class Fusion:
    """The tasks of a block as steps, each of which leaves one node in memory.

    An elementwise task joins the loop of its users if they all have the same one. A gather is no
    step if its users can read its sources instead.

    Attributes:
        sizes: Those of the arrays. Fusing products into sums may have made an array of a scalar.
        steps: The elementwise tasks of each step's loop, in order.
        views: The gathers that are no steps.
    """

    def __init__(self, graph: Graph, tasks: Mapping[int, Task], roots: Collection[int]):
        self.graph, self.tasks = graph, tasks
        self.sizes = {a: graph.sizes[a] for t in tasks.values() for a in t[1] if a in graph.sizes}
        self.sizes |= {root: graph.sizes[root] for root in roots if root in graph.sizes}
        users: dict[int, set[int]] = collections.defaultdict(set)
        for node, (op, args, _) in tasks.items():
            self.sizes.pop(node, None)
            if op in graph.routines:
                size = size_of(graph.routines[op])
            else:
                size = next((self.sizes[arg] for arg in args if arg in self.sizes), None)
            if size is not None:
                self.sizes[node] = size
            for arg in args:
                users[arg].add(node)
        self.views: set[int] = set()
        loops: dict[int, int] = {}
        for node in reversed(list(tasks)):
            loops[node] = node
            if node in roots or node not in self.sizes:
                continue
            routines = [graph.routines.get(tasks[user][0]) for user in users[node]]
            is_streamed = all(r is None or isinstance(r, Scatter) for r in routines)
            match graph.routines.get(tasks[node][0]):
                case Gather() if is_streamed or self._is_passed_on(node, users[node]):
                    self.views.add(node)
                case None if is_streamed and len(own := {loops[u] for u in users[node]}) == 1:
                    (loops[node],) = own
        self.steps: dict[int, list[tuple[int, Task]]] = {
            node: [] for node in tasks if loops[node] == node and node not in self.views
        }
        for node, task in tasks.items():
            if node in self.sizes and task[0] not in graph.routines:
                self.steps[loops[node]].append((node, task))

    def operands(self, step: int) -> list[int]:
        """What a step reads, each once."""
        own = dict(self.steps[step]) | {step: self.tasks[step]}
        return list(dict.fromkeys(a for task in own.values() for a in task[1] if a not in own))

    def sources(self, node: int) -> list[int]:
        """The nodes in memory that are read for an operand."""
        if node not in self.views:
            return [node]
        return [source for arg in self.tasks[node][1] for source in self.sources(arg)]

    def _is_passed_on(self, gather: int, users: set[int]) -> bool:
        """Whether it only feeds another gather, which does not repeat its entries."""
        routines = [self.graph.routines.get(self.tasks[user][0]) for user in users]
        if len(users) > 1 or isinstance(routines[0], Entry | Product):
            return False
        return self.sizes[next(iter(users))] < 2 * self.sizes[gather]
