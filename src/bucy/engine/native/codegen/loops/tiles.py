"""A dense matrix product, by tiles of the result that stay in registers.

K. Goto and R. A. van de Geijn, "Anatomy of high-performance matrix multiplication", ACM
Transactions on Mathematical Software 34 (2008), article 12. The matrices here fit the cache, so
they are not packed.
"""

import itertools

import numpy as np

from ...graph.arrays.routines import Product
from ..instructions import Writer, scalar_type
from .library import LANES, Library, load_slots, store_slots

_ROWS, _SUMS = 4, 12
"""A tile's most rows, and its most vectors. Twelve leave four registers for the operands."""
_WIDEST = 8
_PARAMETERS = "ptr %fixed, ptr %table, i64 %tiles, i64 %inner, i64 %down, i64 %right, i64 %columns"


def call_product(library: Library, product: Product, kind: str, *slots: int) -> list[str]:
    """The statements that multiply the matrices at the first two slots into the third."""
    (rows, inner, columns, transposed), (a, b, c) = product, slots
    down, right = (1, rows) if transposed else (inner, 1)
    # The last vector of a row may overlap the one before it.
    vectors = np.minimum(np.arange(0, columns, LANES), columns - LANES)
    tiles: dict[tuple[int, int], list[list[int]]] = {}
    for own in _evenly(np.arange(rows), _ROWS):
        for some in _evenly(vectors, min(_SUMS // len(own), _WIDEST)):
            i, j = own[0], some[0]
            tile = [a + i * down, b + j, c + i * columns + j, some[-1] - j]
            tiles.setdefault((len(own), len(some)), []).append(tile)
    calls = []
    for shape, table in tiles.items():
        name = library.function(_PARAMETERS, _tile(*shape, kind))
        counts = ", ".join(f"i64 {count}" for count in (len(table), inner, down, right, columns))
        calls.append(
            f"call void {name}(ptr %fixed, ptr {library.address(np.ravel(table))}, {counts})"
        )
    return calls


def _evenly(items: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(items, -(-len(items) // most))


def _tile(rows: int, vectors: int, kind: str) -> Writer:
    writer = Writer(LANES, 8, "i64")
    emit, lines, vector = writer.emit, writer.lines, writer.type(kind)
    at = lambda start, offset: emit(f"getelementptr i64, ptr {start}, i64 {offset}")
    cells = list(itertools.product(range(rows), range(vectors)))
    lines += ["start:", "br label %tile", "tile:", "%row = phi ptr [%table, %start], [%rows, %end]"]
    lines.append("%left = phi i64 [%tiles, %start], [%fewer, %end]")
    words = [emit(f"getelementptr i32, ptr %row, i64 {k}") for k in range(4)]
    *starts, last = (emit(f"sext i32 {emit(f'load i32, ptr {word}')} to i64") for word in words)
    a, b, c = (at("%fixed", start) for start in starts)
    offsets = [*range(0, LANES * (vectors - 1), LANES), last]
    downs = [emit(f"mul i64 %down, {i}") for i in range(rows)]
    lines += ["br label %term", "term:", "%k = phi i64 [%inner, %tile], [%later, %term]"]
    lines += [
        f"%a = phi ptr [{a}, %tile], [%as, %term]",
        f"%b = phi ptr [{b}, %tile], [%bs, %term]",
    ]
    lines += [
        f"%s{i}.{j} = phi {vector} [zeroinitializer, %tile], [%t{i}.{j}, %term]" for i, j in cells
    ]
    row = [load_slots(writer, at("%b", offset), kind) for offset in offsets]
    for i in range(rows):
        factor = writer.broadcast(emit(f"load {scalar_type(kind)}, ptr {at('%a', downs[i])}"), kind)
        for j in range(vectors):
            total = writer.operation("fma", kind, [factor, row[j], f"%s{i}.{j}"], kind)
            lines.append(f"%t{i}.{j} = bitcast {vector} {total} to {vector}")
    lines += ["%as = getelementptr i64, ptr %a, i64 %right", "%later = sub i64 %k, 1"]
    lines.append("%bs = getelementptr i64, ptr %b, i64 %columns")
    lines += [f"br i1 {emit('icmp ne i64 %later, 0')}, label %term, label %end", "end:"]
    for i, j in cells:
        target = at(at(c, emit(f"mul i64 %columns, {i}")), offsets[j])
        store_slots(writer, target, kind, f"%t{i}.{j}")
    lines += ["%rows = getelementptr i32, ptr %row, i64 4", "%fewer = sub i64 %left, 1"]
    lines += [f"br i1 {emit('icmp ne i64 %fewer, 0')}, label %tile, label %done", "done:"]
    return writer
