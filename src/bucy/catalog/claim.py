"""A statement from a paper, and whether a reproduction confirms it."""

from typing import NamedTuple


class Claim(NamedTuple):
    """Something that a paper states, beside what this run measured."""

    statement: str
    paper: str
    measured: str
    holds: bool | None = None
    """None for a figure that is only shown."""
