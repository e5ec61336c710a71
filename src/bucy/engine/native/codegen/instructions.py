"""One node of a graph as LLVM's textual IR, for a given number of lanes."""

import struct
from collections.abc import Iterable, Sequence

import numpy as np

from ..graph.folding import Number
from ..graph.nodes import BOOL

_FLOAT_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTEGER_BINARY = frozenset("add sub mul and or xor".split())
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"} | {n: n for n in ("sqrt", "floor", "ceil", "rint")}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


def scalar_type(kind: str) -> str:
    return {"f8": "double", "f4": "float", BOOL: "i1"}.get(kind) or f"i{8 * int(kind[1])}"


class Writer:
    """Collects the lines of function bodies, and the declarations that they need.

    Every method that computes returns the name of its value.

    Args:
        mask: The integer type in which the blocks pass flags among themselves. A select takes such
            a lane of ones as it is. The runtime and JAX want a byte instead.
    """

    def __init__(self, lanes: int, slot_bytes: int, mask: str):
        self.lanes, self.slot_bytes, self.mask = lanes, slot_bytes, mask
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._count = 0
        self._tables: set[str] = set()

    def type(self, kind: str) -> str:
        return scalar_type(kind) if self.lanes == 1 else f"<{self.lanes} x {scalar_type(kind)}>"

    def emit(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def constant(self, value: Number, kind: str) -> str:
        text = "0x" + struct.pack(">d", value).hex() if kind[0] == "f" else str(int(value))
        return text if self.lanes == 1 else f"splat ({scalar_type(kind)} {text})"

    def constant_in_memory(self, value: Number, kind: str) -> str:
        """An operand that costs no instruction, where a broadcast would cost one."""
        name, vector = f"@{kind}.{value.tobytes().hex()}", self.type(kind)
        self.declarations.add(f"{name} = private constant {vector} {self.constant(value, kind)}")
        return self.emit(f"load volatile {vector}, ptr {name}")

    def broadcast(self, scalar: str, kind: str) -> str:
        vector, first = self.type(kind), f"{self.type('i4')} zeroinitializer"
        value = self.emit(f"insertelement {vector} poison, {scalar_type(kind)} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {value}, {vector} poison, {first}")

    def load(self, area: str, slot: int, kind: str, is_private: bool) -> str:
        stored = kind if kind != BOOL else self.mask if is_private else "u1"
        vector, address = self.type(stored), self._address(area, slot)
        # Volatile, or LLVM would merge it with an earlier load, and spill the value in between.
        if area == "common" and self.lanes > 1:
            value = self.emit(f"load volatile {scalar_type(stored)}, ptr {address}")
            value = self.broadcast(value, stored)
        else:
            value = self.emit(f"load volatile {vector}, ptr {address}")
        if kind != BOOL:
            return value
        return self._test("lt" if is_private else "ne", stored, value, "zeroinitializer")

    def store(self, area: str, slot: int, kind: str, value: str, is_private: bool) -> None:
        if kind == BOOL:
            kind, cast = (self.mask, "sext") if is_private else ("u1", "zext")
            value = self.emit(f"{cast} {self.type(BOOL)} {value} to {self.type(kind)}")
        self.lines.append(f"store {self.type(kind)} {value}, ptr {self._address(area, slot)}")

    def slot_entries(self, first: int, index: str, kind: str) -> list[str]:
        """For each lane, the address of its own part of the slot `first + index` of "fixed"."""
        start, slot = self._address("fixed", first), f"[{self.slot_bytes} x i8]"
        return [
            self.emit(f"getelementptr {slot}, ptr {start}, i64 {row}, i64 {lane * int(kind[1])}")
            for lane, row in enumerate(self._each_lane(index, "i8"))
        ]

    def constant_entries(
        self, name: str, values: Iterable[Number], index: str, kind: str
    ) -> list[str]:
        """For each lane, the address of an entry of a constant table."""
        if name not in self._tables:
            self._tables.add(name)
            data = np.fromiter(values, kind).tobytes()
            text = "\\" + data.hex("\\")
            self.declarations.add(
                f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
            )
        entry = f"getelementptr {scalar_type(kind)}, ptr {name}"
        return [self.emit(f"{entry}, i64 {row}") for row in self._each_lane(index, "i8")]

    def gather(self, addresses: Sequence[str], kind: str) -> str:
        return self._joined(
            [self.emit(f"load {scalar_type(kind)}, ptr {a}") for a in addresses], kind
        )

    def accumulate(self, addresses: Sequence[str], kind: str, term: str) -> str:
        total = self.emit(f"fadd {self.type(kind)} {self.gather(addresses, kind)}, {term}")
        for address, value in zip(addresses, self._each_lane(total, kind), strict=True):
            self.lines.append(f"store {scalar_type(kind)} {value}, ptr {address}")
        return total

    def operation(self, op: str, kind: str, args: Sequence[str], source: str) -> str:
        """`kind` is the type of the result, and `source` that of the first argument."""
        vector = self.type(kind)
        if kind[0] == "f" and op in _FLOAT_BINARY:
            return self.emit(f"{_FLOAT_BINARY[op]} {vector} {args[0]}, {args[1]}")
        if op in _FLOAT_TESTS:
            return self._test(op, source, *args)
        if op == "select":
            return self._select(kind, *args)
        if op in ("sin_if", "cos_if"):
            return self._seldom(op[:3], kind, *args)
        if op == "convert":
            return self._convert(args[0], source, kind)
        if op == "bitcast":
            return self.emit(f"bitcast {self.type(source)} {args[0]} to {vector}")
        if op in ("max", "min"):
            return self._extreme(op, kind, *args)
        if kind[0] != "f":
            return self._integer(op, kind, *args)
        if op == "neg":
            return self.emit(f"fneg {vector} {args[0]}")
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{self._suffix(kind)}"
            return self._call(name, vector, vector, args)
        return self._library("fmod" if op == "rem" else op, kind, args)

    def _address(self, area: str, slot: int) -> str:
        offset = slot * (8 if area == "common" else self.slot_bytes)
        return self.emit(f"getelementptr inbounds i8, ptr %{area}, i64 {offset}")

    def _suffix(self, kind: str) -> str:
        name = f"{'f' if kind[0] == 'f' else 'i'}{8 * int(kind[1])}"
        return name if self.lanes == 1 else f"v{self.lanes}{name}"

    def _call(self, name: str, result: str, operand: str, args: Sequence[str]) -> str:
        self.declarations.add(f"declare {result} @{name}({', '.join([operand] * len(args))})")
        return self.emit(f"call {result} @{name}({', '.join(f'{operand} {arg}' for arg in args)})")

    def _library(self, name: str, kind: str, args: Sequence[str]) -> str:
        """A function of the C library, lane by lane."""
        name, scalar = name + "f" * (kind == "f4"), scalar_type(kind)
        lanes = zip(*(self._each_lane(arg, kind) for arg in args), strict=True)
        return self._joined([self._call(name, scalar, scalar, parts) for parts in lanes], kind)

    def _each_lane(self, value: str, kind: str) -> list[str]:
        if self.lanes == 1:
            return [value]
        whole = f"{self.type(kind)} {value}"
        return [self.emit(f"extractelement {whole}, i32 {lane}") for lane in range(self.lanes)]

    def _joined(self, values: Sequence[str], kind: str) -> str:
        if self.lanes == 1:
            return values[0]
        result, scalar, vector = "poison", scalar_type(kind), self.type(kind)
        for lane, value in enumerate(values):
            result = self.emit(f"insertelement {vector} {result}, {scalar} {value}, i32 {lane}")
        return result

    def _seldom(self, name: str, kind: str, condition: str, x: str, usual: str) -> str:
        """`name(x)` where the condition holds, else `usual`. The call is skipped if it can be."""
        some, label = condition, f"seldom{self._count}"
        if self.lanes > 1:
            bits = self.emit(f"bitcast {self.type(BOOL)} {condition} to i{self.lanes}")
            some = self.emit(f"icmp ne i{self.lanes} {bits}, 0")
        weights = '!prof !{!"branch_weights", i32 1, i32 100000}'
        self.lines += [f"br label %{label}.test", f"{label}.test:"]
        self.lines += [f"br i1 {some}, label %{label}, label %{label}.end, {weights}", f"{label}:"]
        value = self._select(kind, condition, self._library(name, kind, [x]), usual)
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        return self.emit(f"phi {self.type(kind)} [{usual}, %{label}.test], [{value}, %{label}]")

    def _test(self, op: str, kind: str, a: str, b: str) -> str:
        if kind[0] == "f":
            return self.emit(f"fcmp {_FLOAT_TESTS[op]} {self.type(kind)} {a}, {b}")
        sign = "" if op in ("eq", "ne") else "s" if kind[0] == "i" else "u"
        return self.emit(f"icmp {sign}{op} {self.type(kind)} {a}, {b}")

    def _select(self, kind: str, condition: str, a: str, b: str) -> str:
        vector = self.type(kind)
        return self.emit(f"select {self.type(BOOL)} {condition}, {vector} {a}, {vector} {b}")

    def _extreme(self, op: str, kind: str, a: str, b: str) -> str:
        # This is one instruction, and passes on a NaN in `a`. A constant `b` needs nothing more.
        value = self._select(
            kind, self._test("lt", kind, *((a, b) if op == "max" else (b, a))), b, a
        )
        if kind[0] != "f" or not (b.startswith("%") or "0x7ff8" in b or "0xfff8" in b):
            return value
        return self._select(kind, self._test("ne", kind, b, b), b, value)

    def _convert(self, value: str, source: str, kind: str) -> str:
        old, new = self.type(source), self.type(kind)
        if old == new:
            return value
        if source[0] == "f" and kind[0] != "f":
            name = f"llvm.fpto{'s' if kind[0] == 'i' else 'u'}i.sat"
            return self._call(
                f"{name}.{self._suffix(kind)}.{self._suffix(source)}", new, old, [value]
            )
        wider = source == BOOL or kind[1] > source[1]
        if source[0] == "f":
            cast = "fpext" if wider else "fptrunc"
        elif kind[0] == "f":
            cast = "sitofp" if source[0] == "i" else "uitofp"
        else:
            cast = "trunc" if not wider else "sext" if source[0] == "i" else "zext"
        return self.emit(f"{cast} {old} {value} to {new}")

    def _integer(self, op: str, kind: str, a: str, b: str = "") -> str:
        """What LLVM leaves undefined, or traps on, gets the result that XLA defines."""
        vector, number = self.type(kind), lambda value: self.constant(value, kind)
        if op in _INTEGER_BINARY:
            return self.emit(f"{op} {vector} {a}, {b}")
        if op in ("neg", "abs"):
            negated = self.emit(f"sub {vector} {number(0)}, {a}")
            if op == "neg":
                return negated
            return self._select(kind, self._test("lt", kind, a, number(0)), negated, a)
        if op in ("shl", "lshr", "ashr"):
            last = number(8 * int(kind[1]) - 1)
            fits = self._test("le", f"u{kind[1]}", b, last)
            shifted = self.emit(f"{op} {vector} {a}, {self._select(kind, fits, b, last)}")
            return shifted if op == "ashr" else self._select(kind, fits, shifted, number(0))
        by_zero = self._test("eq", kind, b, number(0))
        divisor = self._select(kind, by_zero, number(1), b)
        if kind[0] == "i":
            lowest = self._test("eq", kind, a, number(-(2 ** (8 * int(kind[1]) - 1))))
            flips = self._test("eq", kind, b, number(-1))
            overflows = self.emit(f"and {self.type(BOOL)} {lowest}, {flips}")
            divisor = self._select(kind, overflows, number(1), divisor)
        value = self.emit(f"{'s' if kind[0] == 'i' else 'u'}{op} {vector} {a}, {divisor}")
        return self._select(kind, by_zero, number(-1) if op == "div" else a, value)
