"""How many runs go through a kernel together."""

from typing import NamedTuple

from .host import host

_SHORT_STEP = 2000


class Lanes(NamedTuple):
    """A group of runs is some `vectors`, each of `width` lanes. A slot holds them in turn."""

    width: int
    vectors: int = 1

    @property
    def runs(self) -> int:
        return self.width * self.vectors

    @property
    def vector_bytes(self) -> int:
        return 8 * self.width

    @property
    def slot_bytes(self) -> int:
        return 8 * self.runs


def lanes_for(runs: int, operations: int, float_bytes: int, taping: bool) -> Lanes:
    if runs == 1:
        return Lanes(1)
    width = host().vector_bytes // float_bytes
    # A wider tape would fall out of the processor's cache.
    if taping or runs < 8 * width:
        return Lanes(width)
    # A short step waits on its own results, so a second register's work comes nearly free. A long
    # one waits on the decoding of its instructions, which a second pass over them is spared.
    return Lanes(2 * width) if operations < _SHORT_STEP else Lanes(width, 2)
