"""Blocks as LLVM functions."""

from collections.abc import Container
from typing import NamedTuple

from .assembly import Assembler, can_assemble
from .batch_invariants import Common
from .blocks import Blocks, Place
from .instructions import Writer
from .loops.sequence import Sequences
from .scalar_code import Function, float_bytes
from .schedule import schedule


class Emitted(NamedTuple):
    text: str
    slot_bytes: int
    fixed_size: int
    """The slots of "fixed", with those that hold the values for which there is no register."""
    event_slots: set[int]
    """The slots of "event" that are read in every lane."""
    common: Common


def emit(blocks: Blocks, lanes: int, shared: Container[Place]) -> Emitted:
    """`shared` are the places of the arguments that are the same for all runs."""
    graph, common = blocks.graph, Common(blocks.graph, shared)
    if graph.has_loops:
        sequences = Sequences(blocks)
        return Emitted(sequences.text, 8, sequences.fixed_size, sequences.event_slots, common)
    width, slot_bytes = float_bytes(blocks), 8 * lanes
    wide, single = (Writer(count, slot_bytes, f"i{width}") for count in (lanes, 1))
    assembler = Assembler(blocks, lanes, width) if can_assemble(lanes, width) else None
    size, event_slots = blocks.fixed_size, set()
    for name, block in blocks.blocks.items():
        homes = blocks.homes(name)
        tasks = schedule(graph, block.values(), homes)
        if lifted := common.lift(name, tasks, block, homes):
            function = Function(blocks, single, lifted.tasks, lifted.block, homes)
            function.write(lifted.name, None)
            size = max(size, function.storage.next_slot)
            tasks = {node: task for node, task in tasks.items() if node not in lifted.tasks}
            homes = homes | {node: place for place, node in lifted.block.items()}
        function = Function(blocks, wide, tasks, block, homes)
        function.write(name, assembler)
        size = max(size, function.storage.next_slot)
        event_slots |= {slot for area, slot in function.storage.inputs if area == "event"}
    lines = [*wide.lines, *single.lines, *sorted(wide.declarations | single.declarations)]
    lines += [assembler.constants()] if assembler else []
    return Emitted("\n".join(lines), slot_bytes, size, event_slots, common)
