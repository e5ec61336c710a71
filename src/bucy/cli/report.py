"""What the commands print and save. Results go to standard output, remarks to standard error."""

import contextlib
import json
import math
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np

from ..data.files.writing import atomic_path, frame_as_text, write_frame

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_WIDEST_CELL = 44
_RESULTS = "bucy.results"


class Claim(NamedTuple):
    """Something that a paper states, beside what this run measured."""

    statement: str
    paper: Any
    measured: Any
    holds: bool | None = None
    """None for a figure that is only shown."""


@contextlib.contextmanager
def results_apart() -> Iterator[None]:
    """Keep standard output for `show`, and send all else that is printed to standard error."""
    click.get_current_context().meta[_RESULTS] = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        yield


def show(result: str | bytes, end_line: bool = True) -> None:
    context = click.get_current_context(silent=True)
    click.echo(result, context.meta.get(_RESULTS) if context else None, nl=end_line)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns. Numbers have four digits and stand to the right, and long text wraps."""
    rows = list(rows)
    numeric = [all(_is_number(row[i]) for row in rows) for i in range(len(header))]
    cells = [[_lines(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(line) for row in cells for line in row[i]) for i in range(len(header))]
    cells.insert(1, [["-" * width] for width in widths])
    for row in cells:
        for level in range(max(map(len, row))):
            parts = (
                (str.rjust if right else str.ljust)("".join(lines[level : level + 1]), width)
                for lines, width, right in zip(row, widths, numeric, strict=True)
            )
            show("  ".join(parts).rstrip())


def print_claims(title: str, claims: Iterable[Sequence[Any]], as_json: bool = False) -> None:
    """A paper's claims beside the measurements. Each is a `Claim`, or a tuple in its order."""
    listed = [Claim(*claim) for claim in claims]
    if as_json:
        print_json({"title": title, "claims": [claim._asdict() for claim in listed]})
        return
    show(f"{title}\n")
    verdicts = ["" if c.holds is None else "yes" if c.holds else "no" for c in listed]
    rows = [(*claim[:3], verdict) for claim, verdict in zip(listed, verdicts, strict=True)]
    print_table(("claim", "paper", "measured", "holds"), rows)


def print_json(fields: Mapping[str, Any]) -> None:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    show(json.dumps({"format_version": 1, **_plain(fields)}, indent=2, allow_nan=False))


def save_figure(figure: "Figure", path: str) -> None:
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=200)
    note_written(path)


def write_table(frame: "pd.DataFrame", path: str | None) -> None:
    """To a file, or as CSV to standard output."""
    if path is None:
        show(frame_as_text(frame).encode(), end_line=False)
    else:
        write_frame(frame, path)
        note_written(path)


def note(remark: str) -> None:
    click.echo(remark, err=True)


def note_written(path: str) -> None:
    note(f"Wrote {path}")


def _is_number(cell: Any) -> bool:
    return np.ndim(cell) == 0 and np.asarray(cell).dtype.kind in "fiu"


def _lines(cell: Any) -> list[str]:
    if _is_number(cell) and np.asarray(cell).dtype.kind == "f":
        return [f"{float(cell):.4g}"]
    return textwrap.wrap("" if cell is None else str(cell), _WIDEST_CELL) or [""]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
