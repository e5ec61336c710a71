"""Readings that are known only to be beyond a limit: cells such as "<0.01", and NONMEM's flags."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from ..cells import Column, text_of
from ..numbers import is_blank, rough_number, split_limit

FLAGS = ("CENS", "BLQ", "BQL")
LIMITS = ("LLOQ", "LOQ")


def split_censoring(
    column: Column, events: Mapping[str, Column], is_missing: Callable[[str], bool]
) -> tuple[Column, np.ndarray]:
    """The column with each limit as a plain number, and -1 or 1 where a reading is beyond it."""
    cells, sides = column.cells.copy(), np.zeros(column.rows.size)
    for row, cell in enumerate(cells):
        if (found := split_limit(cell)) and not is_missing(text_of(cell)):
            sides[row], cells[row] = found
    limits = next((events[item] for item in LIMITS if item in events), None)
    for item in (item for item in FLAGS if item in events):
        for row, cell in enumerate(events[item].cells):
            if is_blank(cell) or rough_number(cell) == 0 or is_blank(cells[row]) or sides[row]:
                continue
            if rough_number(cell) not in ((1, -1) if item == "CENS" else (1,)):
                above = ", or -1 for one above it" * (item == "CENS")
                raise events[item].error(
                    row, f"{item} must be 0, or 1 for a value below its limit{above}."
                )
            if "LIMIT" in events and not is_blank(events["LIMIT"].cells[row]):
                raise events["LIMIT"].error(
                    row, "LIMIT censors to an interval, which is not supported. Remove the column."
                )
            # CENS has the limit in DV, and the sign opposite to a record's.
            sides[row] = -np.sign(rough_number(cell) or 0)
            if item != "CENS" and limits is not None and not is_blank(limits.cells[row]):
                cells[row] = limits.cells[row]
            elif item != "CENS" and rough_number(cells[row]) == 0:
                raise column.error(
                    row, "the value is censored, so put its limit here, or in a column LLOQ."
                )
    return dataclasses.replace(column, cells=cells), sides
