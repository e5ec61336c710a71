"""Where the values of a block are kept. LLVM chooses worse, and spills copies of loads.

When the registers run out, the value whose next use is furthest leaves them (L. A. Belady, "A study
of replacement algorithms for a virtual-storage computer", IBM Systems Journal 5, 78-101, 1966).
"""

import collections
from collections.abc import Mapping, Sequence

from .blocks import Block, Blocks, Place
from .schedule import Task

STORE_COST = 20
"""A value that needs no store leaves ahead of one whose next use is this many tasks later."""

AREAS = ("fixed", "event", "before", "after", "bar", "new_bar", "common")
"""Every block takes a pointer to each."""
ALIASES = {"flags": "fixed", "sums": "fixed"}


class Storage:
    """The memory of one block, as its tasks are passed in order.

    Attributes:
        homes: The place in memory of each value that has one.
        inputs: The places that the block reads.
        uses: The positions of each value's remaining uses, with the next one last.
        stores: The places at which to store a value as soon as it is computed.
        last_stores: The stores that wait for the end of the block.
        next_slot: The first slot of the area "fixed" that no spill has taken.
    """

    def __init__(
        self, blocks: Blocks, tasks: Sequence[Task], block: Block, homes: Mapping[int, Place]
    ):
        self.homes, self.next_slot = dict(homes), blocks.fixed_size
        self.uses: dict[int, list[int]] = collections.defaultdict(list)
        uses, end = self.uses, len(tasks)
        for position in range(end - 1, -1, -1):
            for arg in tasks[position][1]:
                uses[arg].append(position)
        self.inputs = {homes[node] for node in homes.keys() & {*uses, *block.values()}}
        self.stores: dict[int, list[Place]] = {}
        self.last_stores: Block = {}
        for place, node in block.items():
            # A store waits for the end if the block may still read what it overwrites.
            if place in self.inputs or node in homes or node in blocks.graph.values:
                self.last_stores[place] = node
                uses[node].insert(0, end)
            else:
                self.stores.setdefault(node, []).append(place)
        self.spills: dict[int, int] = {}
        self._spare: list[int] = []

    def spill(self, node: int) -> Place:
        """Give a value a slot of its own, at which the caller stores it."""
        if not self._spare:
            self._spare.append(self.next_slot)
            self.next_slot += 1
        self.spills[node] = slot = self._spare.pop()
        self.homes[node] = place = ("fixed", slot)
        return place

    def release(self, node: int) -> None:
        """Free the slot of a value in `spills` that is never needed again."""
        self._spare.append(self.spills.pop(node))
