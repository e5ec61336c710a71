"""A table as aligned text."""

import itertools
from collections.abc import Iterable, Sequence


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[bool]
) -> list[str]:
    """The lines of a table with a rule under its header. A cell may hold several lines.

    `right` says which columns are aligned to the right.
    """
    cells = [[cell.split("\n") for cell in row] for row in (header, *rows)]
    widths = [max(len(line) for row in cells for line in row[i]) for i in range(len(header))]
    cells.insert(1, [["-" * width] for width in widths])
    return [
        "  ".join(
            part.rjust(width) if to_right else part.ljust(width)
            for part, width, to_right in zip(line, widths, right, strict=True)
        ).rstrip()
        for row in cells
        for line in itertools.zip_longest(*row, fillvalue="")
    ]
