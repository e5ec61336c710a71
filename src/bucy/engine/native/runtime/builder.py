"""Structured control flow and untyped memory on top of llvmlite's IR builder.

Every address and count is a 64-bit integer.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

WORD, BYTE, INT32, POINTER = ir.IntType(64), ir.IntType(8), ir.IntType(32), ir.PointerType()
Operand: TypeAlias = "Word | int"


class Word:
    """A 64-bit value with Python's operators. Comparisons are signed."""

    def __init__(self, code: "Code", value: ir.Value):
        self.code, self.value = code, value

    def _binary(self, name: str, other: Operand) -> "Word":
        operation = getattr(self.code.builder, name)
        return Word(self.code, operation(self.value, self.code.word(other).value))

    def _compare(self, op: str, other: Operand) -> ir.Value:
        return self.code.builder.icmp_signed(op, self.value, self.code.word(other).value)

    def __add__(self, other: Operand) -> "Word":
        return self._binary("add", other)

    def __sub__(self, other: Operand) -> "Word":
        return self._binary("sub", other)

    def __mul__(self, other: Operand) -> "Word":
        return self._binary("mul", other)

    def __floordiv__(self, other: Operand) -> "Word":
        return self._binary("udiv", other)

    def __mod__(self, other: Operand) -> "Word":
        return self._binary("urem", other)

    def __and__(self, other: Operand) -> "Word":
        return self._binary("and_", other)

    def __xor__(self, other: Operand) -> "Word":
        return self._binary("xor", other)

    def __lt__(self, other: Operand) -> ir.Value:
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> ir.Value:
        return self._compare(">", other)

    def equals(self, other: Operand) -> ir.Value:
        return self._compare("==", other)

    def differs(self, other: Operand) -> ir.Value:
        return self._compare("!=", other)

    def at_most(self, other: Operand) -> "Word":
        return self.code.choose(self < other, self, other)


class Variable:
    def __init__(self, code: "Code", initial: Operand):
        self.code, self.cell = code, code.entry.alloca(WORD)
        self.set(initial)

    def get(self) -> Word:
        return Word(self.code, self.code.builder.load(self.cell, typ=WORD))

    def set(self, value: Operand) -> None:
        self.code.builder.store(self.code.word(value).value, self.cell)

    def swap(self, other: "Variable") -> None:
        own = self.get()
        self.set(other.get())
        other.set(own)


class Code:
    """The body of a function that takes words and returns one."""

    def __init__(self, module: ir.Module, name: str, count: int, exported: bool = False):
        self.module = module
        self.function = ir.Function(module, ir.FunctionType(WORD, [WORD] * count), name)
        self.function.linkage = "" if exported else "internal"
        self.function.attributes.add("nounwind")
        self.entry = ir.IRBuilder(self.function.append_basic_block())
        self.builder: Any = ir.IRBuilder(self.function.append_basic_block())
        self.entry.position_before(self.entry.branch(self.builder.block))
        self.arguments = [Word(self, argument) for argument in self.function.args]

    def word(self, value: Operand) -> Word:
        return value if isinstance(value, Word) else Word(self, WORD(value))

    def address_of(self, symbol: ir.Value) -> Word:
        return Word(self, self.builder.ptrtoint(symbol, WORD))

    def pointer(self, address: Word) -> ir.Value:
        return self.builder.inttoptr(address.value, POINTER)

    def stack(self, words: int) -> Word:
        return self.address_of(self.entry.alloca(WORD, words))

    def load(self, address: Word, size: int = 8) -> Word:
        value = self.builder.load(self.pointer(address), typ=ir.IntType(8 * size), align=1)
        return Word(self, self.builder.zext(value, WORD))

    def store(self, address: Word, value: Operand, size: int = 8) -> None:
        narrow = self.builder.trunc(self.word(value).value, ir.IntType(8 * size))
        self.builder.store(narrow, self.pointer(address), align=1)

    def store_lanes(self, target: Word, sources: Sequence[Word], size: int) -> None:
        """Gather entries into a vector, so that the load that follows can be forwarded."""
        entry = ir.IntType(8 * size)
        vector = ir.VectorType(entry, len(sources))(ir.Undefined)
        for lane, source in enumerate(sources):
            value = self.builder.load(self.pointer(source), typ=entry, align=1)
            vector = self.builder.insert_element(vector, value, INT32(lane))
        if size >= 4 and len(sources) > 1:
            # Without the fence LLVM stores it in halves.
            floats = ir.VectorType(ir.DoubleType() if size == 8 else ir.FloatType(), len(sources))
            name = f"llvm.arithmetic.fence.v{len(sources)}f{8 * size}"
            fence = self._declared(name, ir.FunctionType(floats, [floats]))
            vector = self.builder.call(fence, [self.builder.bitcast(vector, floats)])
        self.builder.store(vector, self.pointer(target), align=1)

    def copy_bytes(self, target: Word, source: Word, count: int) -> None:
        value = self.builder.load(self.pointer(source), typ=ir.IntType(8 * count), align=1)
        self.builder.store(value, self.pointer(target), align=1)

    def bytes_differ(self, address: Word, pattern: bytes) -> ir.Value:
        """The pattern must read the same in both directions."""
        kind = ir.IntType(8 * len(pattern))
        value = self.builder.load(self.pointer(address), typ=kind, align=1)
        return self.builder.icmp_unsigned("!=", value, kind(int.from_bytes(pattern)))

    def add_atomically(self, address: Word, amount: int) -> Word:
        """Returns the value before."""
        return Word(
            self, self.builder.atomic_rmw("add", self.pointer(address), WORD(amount), "seq_cst")
        )

    def choose(self, condition: ir.Value, a: Operand, b: Operand) -> Word:
        return Word(self, self.builder.select(condition, self.word(a).value, self.word(b).value))

    def call(self, callee: "Code | Word | str", *arguments: Operand) -> Word:
        """Call a function of this module, one at an address, or one of the C library."""
        signature = ir.FunctionType(WORD, [WORD] * len(arguments))
        if isinstance(callee, str):
            target = self._declared(callee, signature)
        elif isinstance(callee, Word):
            target = self.builder.inttoptr(callee.value, signature.as_pointer())
        else:
            target = callee.function
        return Word(self, self.builder.call(target, [self.word(a).value for a in arguments]))

    def call_block(self, name: str, addresses: Sequence[Word]) -> None:
        block = self._declared(name, ir.FunctionType(ir.VoidType(), [POINTER] * len(addresses)))
        self.builder.call(block, [self.pointer(address) for address in addresses])

    def give(self, value: Operand = 0) -> None:
        """Return."""
        self.builder.ret(self.word(value).value)

    def when(self, condition: ir.Value) -> contextlib.AbstractContextManager[object]:
        return self.builder.if_then(condition)

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], ir.Value]) -> Iterator[None]:
        test, body, end = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition(), body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(end)

    @contextlib.contextmanager
    def count(self, stop: Operand, start: Operand = 0) -> Iterator[Word]:
        counter = Variable(self, start)
        with self.repeat(lambda: counter.get() < stop):
            index = counter.get()
            yield index
            counter.set(index + 1)

    def _declared(self, name: str, signature: ir.FunctionType) -> ir.Value:
        return self.module.globals.get(name) or ir.Function(self.module, signature, name)
