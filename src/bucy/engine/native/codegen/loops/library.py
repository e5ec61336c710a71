"""The functions and the tables that the loops of one kernel share."""

import numpy as np

from ...graph.arrays.products import NARROWEST
from ...graph.nodes import BOOL
from ..instructions import Writer

LANES = NARROWEST


class Library:
    """Each distinct function, and each distinct table, is written once."""

    def __init__(self):
        self.declarations: set[str] = set()
        self._functions: dict[tuple[str, str], str] = {}
        self._tables: dict[bytes, int] = {}
        self._words = 0

    def function(self, parameters: str, body: Writer) -> str:
        """The name of a function."""
        self.declarations |= body.declarations
        key = (parameters, "\n".join(body.lines))
        return self._functions.setdefault(key, f"@loop{len(self._functions)}")

    def table(self, words: np.ndarray) -> int:
        """Where some 32-bit integers start in `@tables`."""
        data = words.astype(np.int32).tobytes()
        if data not in self._tables:
            self._tables[data] = self._words
            self._words += len(words)
        return self._tables[data]

    def address(self, words: np.ndarray) -> str:
        return f"getelementptr (i32, ptr @tables, i64 {self.table(words)})"

    def definitions(self) -> list[str]:
        data = b"".join(self._tables) + bytes(4)
        text = "\\" + data.hex("\\")
        ones = ", ".join(["i64 -1"] * LANES + ["i64 0"] * LANES)
        return [
            *(
                f"define hidden void {name}({parameters}) #0 {{\n{body}\nret void\n}}"
                for (parameters, body), name in self._functions.items()
            ),
            f'@tables = private constant [{len(data)} x i8] c"{text}", align 8',
            f"@ones = private constant [{2 * LANES} x i64] [{ones}], align 64",
        ]


def load_slots(writer: Writer, address: str, kind: str) -> str:
    """A vector from consecutive slots, each of which has its value in its first bytes."""
    if kind[1] == "8":
        return writer.emit(f"load {writer.type(kind)}, ptr {address}, align 8")
    words, bits = writer.type("i8"), BOOL if kind == BOOL else f"i{kind[1]}"
    value = writer.emit(f"load {words}, ptr {address}, align 8")
    value = writer.emit(f"trunc {words} {value} to {writer.type(bits)}")
    return writer.operation("bitcast", kind, [value], bits)


def store_slots(writer: Writer, address: str, kind: str, value: str) -> None:
    if kind[1] != "8":
        bits, cast = (BOOL, "sext") if kind == BOOL else (f"i{kind[1]}", "zext")
        value, kind = writer.operation("bitcast", bits, [value], kind), "i8"
        value = writer.emit(f"{cast} {writer.type(bits)} {value} to {writer.type(kind)}")
    writer.lines.append(f"store {writer.type(kind)} {value}, ptr {address}, align 8")
