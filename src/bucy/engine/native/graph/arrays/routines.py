"""The operations on arrays that are not elementwise. The adjoint of each is made of the others.

An array is flat. An argument that is a scalar stands for an array of equal entries.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Index = Int[np.ndarray, " entries"]


class Entry(NamedTuple):
    """The scalar `a[offset]`."""

    offset: int


class Gather(NamedTuple):
    """`concatenate(arguments)[index]`, for arguments of these sizes."""

    sizes: tuple[int, ...]
    indices: Index

    def sources(self) -> tuple[Index, Index]:
        """For each entry, the position of its argument, and its offset in that."""
        if len(self.sizes) == 1:
            return np.zeros_like(self.indices), self.indices
        starts = np.cumsum((0, *self.sizes))
        places = np.repeat(np.arange(len(self.sizes)), self.sizes)[self.indices]
        return places, self.indices - starts[places]


class Scatter(NamedTuple):
    """`zeros(size).at[targets].add(a)`."""

    size: int
    targets: Index


class Product(NamedTuple):
    """`a @ b`, for matrices that are stored by rows. If `transposed`, `a` is stored by columns."""

    rows: int
    inner: int
    columns: int
    transposed: bool


Routine = Entry | Gather | Scatter | Product


def size_of(routine: Routine) -> int | None:
    """The entries of the result, or None for a scalar."""
    match routine:
        case Gather():
            return len(routine.indices)
        case Scatter():
            return routine.size
        case Product():
            return routine.rows * routine.columns
    return None


def work_of(routine: Routine) -> int:
    """The scalar operations that it stands for."""
    match routine:
        case Scatter():
            return len(routine.targets)
        case Product():
            return 2 * routine.rows * routine.inner * routine.columns
    return 0
