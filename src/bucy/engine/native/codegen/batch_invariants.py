"""The work on an event that is the same for all the runs of a batch, and so is done once.

That is whatever follows from shared times, inputs and parameters, such as a step's length or a
chain's transition matrix. It is lifted out after products are fused, so no bit of a result changes.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

from ..graph.nodes import Graph
from .blocks import Block, Place
from .schedule import Task, arguments


class Lifted(NamedTuple):
    """A block of one lane, which fills slots of the area "common"."""

    name: str
    tasks: dict[int, Task]
    block: Block


class Common:
    """What has been lifted out of a kernel's blocks.

    Attributes:
        names: The lifted blocks.
        size: The slots that they fill.
        event_slots: The slots of "event" that they read, in the first lane.
    """

    def __init__(self, graph: Graph, shared: Container[Place]):
        self.graph, self.size = graph, 0
        self.names: list[str] = []
        self.event_slots: set[int] = set()
        self._alike = {node for node, place in graph.places.items() if place in shared}
        if not self._alike:
            return
        self._alike.update(graph.values, filter(graph.invariant.__getitem__, graph.tables))
        for node, args in enumerate(graph.args):
            if args and graph.invariant[node] and self._alike.issuperset(args):
                self._alike.add(node)

    def lift(
        self, name: str, tasks: Mapping[int, Task], block: Block, homes: Mapping[int, Place]
    ) -> Lifted | None:
        """Those of a block's tasks that are common, if it reads anything of a shared event."""
        if not self._alike:
            return None
        read = {*block.values(), *arguments(tasks.values())}
        given = {node for node in read & self._alike if node not in tasks}
        inputs = {node for node in given if not self.graph.invariant[node]}
        if not inputs:
            return None
        lifted: dict[int, Task] = {}
        for node, task in tasks.items():
            if all(arg in given or arg in lifted for arg in task[1]):
                lifted[node] = task
        others = (task for node, task in tasks.items() if node not in lifted)
        used = {*block.values(), *arguments(others)}
        results = sorted(used & {*inputs, *lifted})
        places = {("common", slot): node for slot, node in enumerate(results, self.size)}
        self.size += len(places)
        self.names.append(f"common_{name}")
        self.event_slots |= {homes[node][1] for node in inputs}
        return Lifted(self.names[-1], lifted, places)
