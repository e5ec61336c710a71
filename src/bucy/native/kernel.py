"""The compiled form of a program."""

from typing import NamedTuple

from .program import Program


class Unsupported(Exception):
    """The kernel cannot run this program. The message says why."""


class Level(NamedTuple):
    """One `vmap` around a call."""

    size: int
    mapped: tuple[bool, ...]
    """Which arguments have its axis."""


class Kernel:
    def __init__(self, program: Program, demanded: bool):
        raise Unsupported("it is not built yet")
