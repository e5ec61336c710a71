"""Which values of a block stay in registers. LLVM chooses worse, and spills copies of loads."""

from collections.abc import Container, Iterable, Sequence

from .host import host
from .schedule import Task

_SCRATCH = 2
"""Registers left to LLVM, for constants and for the operands that are just being loaded."""
_STORE_COST = 20
"""A value that needs no store leaves ahead of one whose next use is this many tasks later."""


class Registers:
    """`names` are the IR's names of the values in registers. `kept` are used after all tasks."""

    def __init__(self, tasks: Sequence[Task], kept: Iterable[int], value_bytes: int):
        self.room = (host().registers - _SCRATCH) // -(-value_bytes // host().register_bytes)
        self.names: dict[int, str] = {}
        # The positions of each value's uses, with the next one last.
        self._uses = {node: [len(tasks)] for node in kept}
        for position, task in reversed(list(enumerate(tasks))):
            for arg in set(task.args):
                self._uses.setdefault(arg, []).append(position)

    def finish(self, node: int, task: Task) -> list[int]:
        """Pass a task, and return the values that are never needed again."""
        args = dict.fromkeys(task.args)
        for arg in args:
            self._uses[arg].pop()
        dead = [value for value in (*args, node) if not self._uses.get(value)]
        for value in dead:
            self.names.pop(value, None)
        return dead

    def least_needed(self, in_memory: Container[int]) -> int:
        """Belady's rule: the value whose next use is furthest."""
        distance = lambda node: self._uses[node][-1] + _STORE_COST * (node in in_memory)
        return max(self.names, key=distance)
