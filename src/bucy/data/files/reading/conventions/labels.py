"""Columns of labels, which divide a table's rows into experiments."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...writing import unguard_text
from ..blocks import Table, describe_blocks, restart_advice
from ..cells import Column, text_of
from ..headers import TIME
from ..titles import words

_EXPERIMENT_WORDS = frozenset(
    "id batch run experiment exp expt subject subj patient animal mouse reactor bioreactor vessel "
    "fermenter flask well lot condition treatment group strain series occ occasion".split()
)
_REPLICATE_WORDS = frozenset("rep repl replicate repeat trial injection duplicate aliquot".split())
_COLUMNS_JUDGED = 32


def is_label_title(title: str) -> bool:
    return bool((_EXPERIMENT_WORDS | _REPLICATE_WORDS).intersection(words(title)))


def filled_down(texts: list[str]) -> list[str]:
    """Merged cells, and people, write a label once for all the rows below it."""
    written = [text for text in texts if text]
    if not texts[0] or len(set(written)) < len(written):
        return texts
    return list(itertools.accumulate(texts, lambda above, text: text or above))


def group_rows(columns: Sequence[Column], size: int) -> dict[str, np.ndarray]:
    """The rows of each experiment, in order of first appearance."""
    if not columns:
        return {"": np.arange(size)}
    labels = [_labels(column) for column in columns]
    for column, texts in zip(columns, labels, strict=True):
        if "" in texts:
            index = texts.index("")
            raise column.error(
                index,
                "the row belongs to no experiment. Fill the cell in, or pass "
                f"skip_rows=[{column.rows[index]}].",
            )
    groups: dict[str, list[int]] = {}
    for index, parts in enumerate(zip(*labels, strict=True)):
        groups.setdefault(", ".join(parts), []).append(index)
    return {label: np.array(rows) for label, rows in groups.items()}


def check_restarts(table: Table, t: np.ndarray, series: np.ndarray) -> None:
    """Raise or warn if rows of several runs would be read as one record.

    `series` is the same for the rows of one experiment and, in a long table, one name.
    """
    order = np.argsort(series, kind="stable")
    follows = np.diff(series[order]) == 0
    back = follows & (np.diff(t[order]) < 0)
    new_block = back & (np.diff(table.block_of[order]) != 0)
    time = table.columns[TIME]
    for row in order[1:][new_block]:
        block = table.blocks[table.block_of[row]]
        if block.has_header:
            advice = restart_advice(table.blocks, block)
            raise time.error(row, f"the header is repeated and the time starts again. {advice}")
    if advice := split_advice(table, t, series):
        table.notes.append(
            f"{time.source}: rows of several labels are read as one record. {advice}"
        )
    elif back.any() and (new_block == back).all():
        table.notes.append(
            f"{time.where(order[1:][new_block][0])}: the time starts again, and the rows are read "
            f"as replicates. {describe_blocks(table.blocks)}"
        )


def split_advice(table: Table, t: np.ndarray, series: np.ndarray) -> str:
    """What to pass, if a column that is not used as labels tells runs apart; or else ""."""
    match, order = table.match, np.argsort(series, kind="stable")
    steps = np.diff(t[order])[np.diff(series[order]) == 0]
    is_plain = (steps > 0).all() or (steps < 0).all()
    # An input that is constant in each run, such as its temperature, labels the runs too.
    inputs = [p for key, p in match.places.items() if key in table.inputs and match.titles[p]]
    places = [*match.spare, *inputs]
    named = [
        place for place in places if _EXPERIMENT_WORDS.intersection(words(match.titles[place]))
    ]
    others = [] if is_plain else [place for place in places if place not in named]
    for column in table.other_columns([*named, *others][:_COLUMNS_JUDGED]):
        codes = np.unique(_labels(column), return_inverse=True)[1]
        if _tells_runs_apart(column.name, codes, t, series):
            titles = [c.title for key, c in table.columns.items() if key.role == "split"]
            split = f"[{', '.join([*titles, column.title])}]" if titles else column.title
            return (
                f"The time starts again as column {column.title} changes. If it names separate "
                f"experiments, pass split={split}."
            )
    return ""


def _labels(column: Column) -> list[str]:
    return filled_down([unguard_text(text_of(cell)) for cell in column.cells])


def _tells_runs_apart(title: str, codes: np.ndarray, t: np.ndarray, series: np.ndarray) -> bool:
    order = np.argsort(series, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    return any(_overlap_as_runs(words(title), codes[rows], t[rows]) for rows in parts[:1000])


def _overlap_as_runs(title: list[str], codes: np.ndarray, t: np.ndarray) -> bool:
    codes = np.unique(codes, return_inverse=True)[1]
    count = codes.max() + 1
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, codes, t)
    np.maximum.at(last, codes, t)
    by_start = np.lexsort((-last, first))
    overlap = (first[by_start][1:] < np.maximum.accumulate(last[by_start])[:-1]).any()
    if overlap and _EXPERIMENT_WORDS.intersection(title):
        return True
    if not overlap or 2 * (last > first).sum() < count:
        return False
    steps, changes = np.diff(t), np.diff(codes) != 0
    if (steps >= 0).all() or (steps <= 0).all():
        # Runs that were measured side by side have each label once at each time.
        shared = 4 * np.unique(t).size <= 3 * t.size and (last > first).all()
        once = len(set(zip(codes, t, strict=True))) == t.size
        return bool(shared and once and not _REPLICATE_WORDS.intersection(title))
    within = steps[~changes]
    return bool(changes.sum() < t.size / 2 and ((within >= 0).all() or (within <= 0).all()))
