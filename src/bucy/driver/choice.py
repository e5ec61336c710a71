"""How a filter with no `solver` and no `dt` gets its method."""

from typing import TypeVar

_Filter = TypeVar("_Filter")


def candidates(flt: _Filter) -> list[_Filter]:
    """The filters to try in turn. The next is for when a run ends in `Status.MAX_STEPS`."""
    return [flt]
