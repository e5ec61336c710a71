"""Long stretches of plain arithmetic as x86-64 assembly, for processors with AVX2.

The tasks are already in order, and each is one instruction. LLVM's instruction selection would
find the same instructions, and take most of the time of compiling a large step to do so. Its
assembler is some fifty times as fast. The results are the same to the last bit.

A register holds a float, an integer of the same width, or a flag in its sign bit.
"""

import collections
import re
from collections.abc import Sequence

import numpy as np

from ..graph.nodes import BOOL
from .blocks import Blocks, Place
from .host import host
from .registers import ALIASES, AREAS, STORE_COST, Storage
from .schedule import Task

_POINTERS = {area: f"r{k}" for k, area in enumerate((*AREAS, "constants"), 8)}
_NEAR = ("rax", "rbx", "rcx", "rdx", "rsi", "rdi")
"""Each points into the 256 bytes that the next instructions use most."""
_ADDRESS = re.compile(r"(\d+)\((%r\d+)\)")
_LOOK_AHEAD, _REPAYS = 96, 3
"""Instructions between moves of those pointers, and the uses that repay a move."""
_REGISTERS = 15
"""The sixteenth is for use within one task."""
_FREE = 2**40
"""The next use of a register that holds nothing."""

# In AT&T's order, with the result last. S is the suffix of arithmetic, P that of an instruction on
# a whole register, I that of one on integers, and T the spare register.
_BITWISE = {op: f"v{op}<P> {{1}},{{0}},{{d}}" for op in ("and", "or", "xor")}
_MOVES = {"select": "vblendv<P> {0},{1},{2},{d}", "bitcast": "vmova<P> {0},{d}"}
_ON_FLOATS = {
    **_MOVES,
    **{op: f"v{op}<S> {{1}},{{0}},{{d}}" for op in ("add", "sub", "mul", "div")},
    **{op: f"vcmp{op}<S> {{1}},{{0}},{{d}}" for op in ("lt", "le", "eq")},
    **{
        op: f"vcmpunord<S> {{1}},{{1}},<T>;v{op}<S> {{0}},{{1}},{{d}};vor<P> <T>,{{d}},{{d}}"
        for op in ("max", "min")
    },
    **{
        op: f"vround<P> $${mode},{{0}},{{d}}"
        for op, mode in (("rint", 8), ("floor", 9), ("ceil", 10))
    },
    "ne": "vcmpneq<S> {1},{0},{d}",
    "sqrt": "vsqrt<P> {0},{d}",
    "neg": "vxor<P> <SIGN>,{0},{d}",
    "abs": "vand<P> <MAGNITUDE>,{0},{d}",
    "fma": "",
}
_ON_INTEGERS = {
    **_MOVES,
    **_BITWISE,
    **{op: f"vp{op}<I> {{1}},{{0}},{{d}}" for op in ("add", "sub")},
    "shl": "vpsllv<I> {1},{0},{d}",
    "lshr": "vpsrlv<I> {1},{0},{d}",
}
_FROM_MEMORY = {"fma": 0, "add": 0, "mul": 0} | dict.fromkeys("sub div lt le eq ne".split(), 1)
"""The first argument that an instruction may read from memory. It may read only one."""
_FUSED = {
    (False, False): "vfmadd",
    (True, False): "vfnmadd",
    (False, True): "vfmsub",
    (True, True): "vfnmsub",
}


def can_assemble(lanes: int, float_bytes: int) -> bool:
    return host().has_avx2 and (lanes == 1 or lanes * float_bytes == 32)


def _shortened(lines: list[str]) -> list[str]:
    """The same with offsets of one byte, in place of four, wherever that pays.

    A step is larger than the instruction cache, so its speed follows its length in bytes.
    """
    near: dict[tuple[str, int], str] = {}
    results = []
    for start in range(0, len(lines), _LOOK_AHEAD):
        # The parts are by turns plain text, an offset and its pointer.
        parts = _ADDRESS.split(";".join(lines[start : start + _LOOK_AHEAD]))
        offsets = list(map(int, parts[1::3]))
        windows = list(zip(parts[2::3], [offset >> 8 for offset in offsets], strict=True))
        gains = collections.Counter(windows)
        gains.subtract(dict.fromkeys(gains.keys() - near.keys(), _REPAYS))
        chosen = [window for window, gain in gains.most_common(len(_NEAR)) if gain > 0]
        for window in chosen:
            if window not in near:
                free = [register for register in _NEAR if register not in near.values()]
                near[window] = (
                    free[0] if free else near.pop(next(w for w in near if w not in chosen))
                )
                results.append(f"leaq {256 * window[1] + 128}({window[0]}),%{near[window]}")
        parts[1::3] = [
            f"{offset % 256 - 128}(%{near[window]})" if window in near else f"{offset}({window[0]})"
            for offset, window in zip(offsets, windows, strict=True)
        ]
        del parts[2::3]
        results.append("".join(parts))
    return results


class Assembler:
    """Writes stretches of tasks as inline assembly, each with all its values in memory at its ends.

    Args:
        width: The bytes of the kernel's floats.
    """

    def __init__(self, blocks: Blocks, lanes: int, width: int):
        self.blocks, self.graph, self.lanes, self.width = blocks, blocks.graph, lanes, width
        self.names = [f"%{'x' if lanes == 1 else 'y'}mm{k}" for k in range(_REGISTERS + 1)]
        letter, self.integer = ("d", "q") if width == 8 else ("s", "d")
        self.packed = f"p{letter}"
        self.suffix = f"s{letter}" if lanes == 1 else self.packed
        self.move = f"vmov{self.suffix}" if lanes == 1 else f"vmovu{self.packed}"
        self._pool: dict[bytes, str] = {}
        sign = 1 << (8 * width - 1)
        fields = {"S": self.suffix, "P": self.packed, "I": self.integer, "T": self.names[-1]}
        fields["SIGN"] = self._pooled(sign.to_bytes(width, "little"))
        fields["MAGNITUDE"] = self._pooled((sign - 1).to_bytes(width, "little"))
        self.templates: dict[tuple[str, str], str] = {}
        """By the operation and the type of its last argument."""
        tables = {f"f{width}": _ON_FLOATS, f"u{width}": _ON_INTEGERS, f"i{width}": _ON_INTEGERS}
        for kind, table in (tables | {BOOL: _BITWISE}).items():
            for op, text in table.items():
                for field, value in fields.items():
                    text = text.replace(f"<{field}>", value)
                self.templates[op, kind] = text

    def takes(self, tasks: Sequence[tuple[int, Task]], storage: Storage) -> list[bool]:
        """Whether it can write each task. The runtime's flags are bytes, which it cannot store."""
        kinds, templates, is_private = self.graph.kinds, self.templates, self.blocks.is_private
        as_bytes = {
            node
            for node, places in storage.stores.items()
            if kinds[node] == BOOL and not all(map(is_private, places))
        }
        return [
            (op, kinds[args[-1]]) in templates and node not in as_bytes
            for node, (op, args, _) in tasks
        ]

    def write(self, tasks: Sequence[tuple[int, Task]], storage: Storage) -> str:
        """One statement of LLVM's IR."""
        lines = self._instructions(tasks, storage)
        text = ";".join(_shortened(lines) if self.lanes == 1 else lines)
        inputs = [f"{{{register}}}" for register in _POINTERS.values()]
        changed = [f"~{{{name[1:]}}}" for name in self.names] + [f"~{{{r}}}" for r in _NEAR]
        areas = ", ".join(f"ptr %{area}" for area in AREAS)
        constraints = ",".join([*inputs, *changed, "~{memory}"])
        return f'call void asm sideeffect "{text}", "{constraints}"({areas}, ptr @constants)'

    def constants(self) -> str:
        """The definition of what the statements read."""
        # An instruction on a whole register reads past a single number.
        data = b"".join(entry * self.lanes for entry in self._pool) + bytes(16)
        text = "".join(f"\\{byte:02x}" for byte in data)
        return f'@constants = private constant [{len(data)} x i8] c"{text}", align 32'

    def _instructions(self, tasks: Sequence[tuple[int, Task]], storage: Storage) -> list[str]:
        # This loop runs for every operation of a large step, so it makes few calls.
        kinds, values, names = self.graph.kinds, self.graph.values, self.names
        uses, homes, stores, spills = storage.uses, storage.homes, storage.stores, storage.spills
        lines: list[str] = []
        held: dict[int, int] = {}
        holders, distances = [-1] * _REGISTERS, [_FREE] * _REGISTERS
        operands: dict[int, str] = {}

        def vacated(register: int) -> int:
            node = holders[register]
            if held.get(node) == register:
                del held[node]
                if node not in homes and node not in values:
                    address = self._address(storage.spill(node))
                    lines.append(f"{self.move} {names[register]},{address}")
            return register

        for node, (op, args, negated) in tasks:
            missing = []
            for arg in args:
                uses[arg].pop()
                if arg in held:
                    distances[held[arg]] = -1
                else:
                    missing.append(arg)
            unloaded = None
            if missing:
                furthest = max(distances) - STORE_COST
                for arg in missing:
                    if arg not in operands:
                        operands[arg] = self._operand(arg, homes)
                    distance = uses[arg][-1] if uses[arg] else _FREE
                    if distance >= furthest and operands[arg] and args.count(arg) == 1:
                        if args.index(arg) >= _FROM_MEMORY.get(op, 3) and kinds[arg][0] == "f":
                            unloaded, furthest = arg, distance
                for arg in missing:
                    if arg != unloaded and arg not in held:
                        held[arg] = register = vacated(distances.index(max(distances)))
                        holders[register], distances[register] = arg, -1
                        if operands[arg]:
                            lines.append(f"{self.move} {operands[arg]},{names[register]}")
                        else:
                            lines.append(self._widened(homes[arg], names[register]))
            texts = [operands[arg] if arg == unloaded else names[held[arg]] for arg in args]
            register, dead = None, []
            for arg in args:
                if not uses[arg]:
                    dead.append(arg)
                    if arg in held:
                        register = held.pop(arg)
                        distances[register] = _FREE
                elif arg in held:
                    is_stored = arg in homes or arg in values
                    distances[held[arg]] = uses[arg][-1] + STORE_COST * is_stored
            if register is None:
                register = vacated(distances.index(max(distances)))
            # Only now, or the spill above could overwrite an operand that is still to be read.
            for arg in dead:
                if arg in spills:
                    storage.release(arg)
            result = names[register]
            if op == "fma":
                lines.append(self._fused(_FUSED[negated], result, *texts))
            else:
                if args[0] == unloaded:
                    texts.reverse()
                lines.append(self.templates[op, kinds[args[-1]]].format(*texts, d=result))
            for place in stores.get(node, ()):
                lines.append(f"{self.move} {result},{self._address(place)}")
                homes[node] = place
            if uses[node]:
                held[node], holders[register] = register, node
                distances[register] = uses[node][-1] + STORE_COST * (node in homes)
            else:
                distances[register] = _FREE
        for register in range(_REGISTERS):
            vacated(register)
        return lines if self.lanes == 1 else [*lines, "vzeroupper"]

    def _fused(self, name: str, result: str, a: str, b: str, c: str) -> str:
        """The instruction overwrites one operand, and its digits say which."""
        copy = ""
        if result not in (a, b, c):
            source = a if a[0] != "%" else b if b[0] != "%" else c
            copy = f"{'vmovaps' if source[0] == '%' else self.move} {source},{result};"
            a, b, c = (result if text == source else text for text in (a, b, c))
        if result == c:
            first, second = (b, a) if a[0] == "%" else (a, b)
            return f"{copy}{name}231{self.suffix} {first},{second},{result}"
        other = b if result == a else a
        if c[0] == "%":
            return f"{copy}{name}132{self.suffix} {other},{c},{result}"
        return f"{copy}{name}213{self.suffix} {c},{other},{result}"

    def _operand(self, node: int, homes: dict[int, Place]) -> str:
        """A value's address, if it lies there just as it would in a register, or else nothing."""
        kind = self.graph.kinds[node]
        if node in self.graph.values:
            value = self.graph.values[node]
            bits = np.array(-int(value), f"i{self.width}") if kind == BOOL else value
            return self._pooled(bits.tobytes())
        place = homes[node]
        if place[0] == "common" and self.lanes > 1:
            return ""
        return "" if kind == BOOL and not self.blocks.is_private(place) else self._address(place)

    def _widened(self, place: Place, register: str) -> str:
        address = self._address(place)
        if place[0] == "common":
            return f"vbroadcasts{self.packed[1]} {address},{register}"
        shift = f"vpsll{self.integer} $${8 * self.width - 1},{register},{register}"
        return f"vpmovzxb{self.integer} {address},{register};{shift}"

    def _address(self, place: Place) -> str:
        area, slot = place
        offset = 8 * slot if area == "common" else 8 * slot * self.lanes
        return f"{offset}(%{_POINTERS[ALIASES.get(area, area)]})"

    def _pooled(self, entry: bytes) -> str:
        if entry not in self._pool:
            offset = len(self._pool) * self.width * self.lanes
            self._pool[entry] = f"{offset}(%{_POINTERS['constants']})"
        return self._pool[entry]
