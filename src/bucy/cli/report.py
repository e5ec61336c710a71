"""What the commands print and save. Results go to standard output, remarks to standard error."""

import contextlib
import json
import math
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import click
import numpy as np

from ..catalog.claim import Claim
from ..common.text_table import text_table
from ..data.files.writing import atomic_path, frame_as_text, write_frame

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_WIDEST_CELL = 44
_RESULTS = "bucy.results"


@contextlib.contextmanager
def results_apart() -> Iterator[None]:
    """Keep standard output for `show`, and send all else that is printed to standard error."""
    click.get_current_context().meta[_RESULTS] = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        yield


def show(result: str | bytes, end_line: bool = True) -> None:
    context = click.get_current_context(silent=True)
    click.echo(result, context.meta.get(_RESULTS) if context else None, nl=end_line)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns. Numbers have four digits and stand to the right, and long text wraps."""
    rows = list(rows)
    numeric = [all(_is_number(row[i]) for row in rows) for i in range(len(header))]
    for line in text_table(header, ([_text(cell) for cell in row] for row in rows), numeric):
        show(line)


def print_claims(title: str, claims: Sequence[Claim], as_json: bool, **further: object) -> None:
    """A paper's claims beside the measurements. JSON also holds the `further` fields."""
    if as_json:
        print_json({"title": title, "claims": [claim._asdict() for claim in claims], **further})
        return
    show(f"{title}\n")
    verdict = lambda holds: "" if holds is None else "yes" if holds else "no"
    rows = [(*claim[:3], verdict(claim.holds)) for claim in claims]
    print_table(("claim", "paper", "measured", "holds"), rows)


def print_json(fields: Mapping[str, object]) -> None:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    show(json.dumps(_plain({"format_version": 1, **fields}), indent=2, allow_nan=False))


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


def _is_number(cell: object) -> bool:
    array = np.asarray(cell)
    return array.ndim == 0 and array.dtype.kind in "fiu"


def _text(cell: object) -> str:
    array = np.asarray(cell)
    if array.ndim == 0 and array.dtype.kind == "f":
        return f"{float(array):.4g}"
    return textwrap.fill("" if cell is None else str(cell), _WIDEST_CELL)


def _plain(value: object) -> object:
    if to_list := getattr(value, "tolist", None):
        value = to_list()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
